//! Routes, which decide the workers that an item can go to.
//!
//! A route is `app ␟ task queue ␟ name ␟ version ␟ lane`, joined by the unit separator, which no name can
//! hold. An empty app or task queue is the default one. A worker asks for the routes that start with the
//! first three fields. The engine's own work has the route `␟engine`, and every worker takes it.

use crate::backend::Route;

const SEPARATOR: char = '\u{1f}';
const ENGINE: &str = "\u{1f}engine";

/// The route of work that needs no user's code: finishing a commit, a purge or a sweep.
pub fn engine() -> Route {
    Route::new(ENGINE)
}

/// Whether this is the [`engine`]'s route.
pub fn is_engine(route: &Route) -> bool {
    route.as_str() == ENGINE
}

/// What all routes for `name` start with.
pub fn prefix(name: &str) -> String {
    format!("{SEPARATOR}{SEPARATOR}{name}{SEPARATOR}")
}

/// The name in a route that has the default app and task queue.
pub fn name(route: &Route) -> Option<&str> {
    route.as_str().strip_prefix([SEPARATOR])?.strip_prefix([SEPARATOR])?.split(SEPARATOR).next()
}

pub(crate) fn to(name: &str, version: Option<&str>) -> Route {
    let version = version.unwrap_or_default();
    Route::new(format!("{SEPARATOR}{SEPARATOR}{name}{SEPARATOR}{version}{SEPARATOR}"))
}
