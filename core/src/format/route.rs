//! Routes, which decide the workers that an item can go to.
//!
//! A route is `app ␟ task queue ␟ name ␟ version ␟ lane`, joined by the unit separator, which no name can
//! hold. An empty app or task queue is the default one. A worker asks for the routes that start with the
//! first three fields. The engine's own work has the route `␟engine`, and every worker takes it.

use crate::backend::Route;

/// The task queue of whatever names none.
pub const DEFAULT_QUEUE: &str = "default";
const SEPARATOR: char = '\u{1f}';
const ENGINE: &str = "\u{1f}engine";
const QUERY_LANE: &str = "query";

/// The fields of a route that has the default app.
#[derive(Clone, Copy, Debug)]
pub struct Address<'a> {
    /// The task queue.
    pub queue: &'a str,
    /// The orchestration or the activity.
    pub name: &'a str,
    /// The orchestration's version.
    pub version: Option<&'a str>,
    /// Whether its tasks are queries for the orchestration, not calls of an activity.
    pub is_query: bool,
}

/// The route of work that needs no user's code: finishing a commit, a purge, a sweep, a timeout or a schedule.
pub fn engine() -> Route {
    Route::new(ENGINE)
}

/// Whether this is the [`engine`]'s route.
pub fn is_engine(route: &Route) -> bool {
    route.as_str() == ENGINE
}

/// What all routes for `name` in `queue` start with.
pub fn prefix(queue: &str, name: &str) -> String {
    let queue = if queue == DEFAULT_QUEUE { "" } else { queue };
    format!("{SEPARATOR}{queue}{SEPARATOR}{name}{SEPARATOR}")
}

impl<'a> Address<'a> {
    /// Takes a route apart, unless it is the engine's, another app's or of an unknown lane.
    pub fn of(route: &'a Route) -> Option<Self> {
        let mut fields = route.as_str().strip_prefix(SEPARATOR)?.split(SEPARATOR);
        let (queue, name, version, lane) = (fields.next()?, fields.next()?, fields.next()?, fields.next()?);
        (lane.is_empty() || lane == QUERY_LANE).then_some(Self {
            queue: if queue.is_empty() { DEFAULT_QUEUE } else { queue },
            name,
            version: Some(version).filter(|version| !version.is_empty()),
            is_query: lane == QUERY_LANE,
        })
    }

    pub(crate) fn route(self) -> Route {
        let queue = if self.queue == DEFAULT_QUEUE { "" } else { self.queue };
        let lane = if self.is_query { QUERY_LANE } else { "" };
        Route::new(["", queue, self.name, self.version.unwrap_or_default(), lane].join("\u{1f}"))
    }
}
