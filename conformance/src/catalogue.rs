//! Turns each level's one list of cases into a backend's tests, and into the table that runs them.
//!
//! A level is a module of this crate with a macro that hands its list to another macro, as `contract` has.
//! To add one, give it a line in [`suite!`](crate::suite) and an arm in [`find`]. A level that repeats
//! another's cases under other conditions reuses that one's list.

use futures_util::{FutureExt, future::BoxFuture};

use outlast_core::backend::WriteLimits;

use crate::{rig::Rig, store::Store};

/// Makes every case a `#[test]`, in modules called `contract`, `workflows` and `chunked`.
///
/// `open` is an async function or a closure, `Fn(Hub) -> impl Future<Output = Result<impl Backend, impl
/// Display>> + Send`. The tests bring their own runtime. To test several configurations, call the macro in
/// a module for each. The [crate's guide](crate) has an example.
#[macro_export]
macro_rules! suite {
    ($open:expr $(,)?) => {
        #[cfg(test)]
        fn outlast_conformance_suite() -> $crate::Suite {
            $crate::Suite::new($open)
        }

        $crate::__contract_cases! { [$crate::__tests] contract }
        $crate::__workflow_cases! { [$crate::__tests] workflows }
        $crate::__workflow_cases! { [$crate::__tests] chunked }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __tests {
    ($level:ident $($topic:ident { $($case:ident,)* })*) => {
        #[cfg(test)]
        mod $level {$(
            mod $topic {$(
                #[test]
                fn $case() {
                    let name = concat!(stringify!($level), "::", stringify!($topic), "::", stringify!($case));
                    if let Err(broken) = super::super::outlast_conformance_suite().run(name) {
                        panic!("{broken}");
                    }
                }
            )*}
        )*}
    };
}

/// A case. It fails by panicking.
pub(crate) type Case<S> = fn(S) -> BoxFuture<'static, ()>;

macro_rules! table {
    ($module:ident $($topic:ident { $($case:ident,)* })*) => {
        &[$($((
            concat!(stringify!($topic), "::", stringify!($case)),
            |store| crate::$module::$topic::$case(store).boxed(),
        ),)*)*]
    };
}

const CONTRACT: &[(&str, Case<Store>)] = crate::__contract_cases! { [table] contract };
const WORKFLOWS: &[(&str, Case<Rig>)] = crate::__workflow_cases! { [table] workflows };

/// Starts a case on a connection.
pub(crate) type Start = Box<dyn FnOnce(Store) -> BoxFuture<'static, ()> + Send>;

pub(crate) fn find(name: &str) -> Option<Start> {
    let (level, name) = name.split_once("::")?;
    let on_rig = |lowered: Option<WriteLimits>| -> Option<Start> {
        let case = lookup(WORKFLOWS, name)?;
        Some(Box::new(move |store| case(Rig::new(store, lowered))))
    };
    match level {
        "contract" => Some(Box::new(lookup(CONTRACT, name)?)),
        "workflows" => on_rig(None),
        "chunked" => on_rig(Some(WriteLimits::new(4, 4 << 10, 4 << 10).ok()?)),
        _ => None,
    }
}

fn lookup<S>(cases: &[(&str, Case<S>)], name: &str) -> Option<Case<S>> {
    cases.iter().find(|(listed, _)| *listed == name).map(|(_, case)| *case)
}
