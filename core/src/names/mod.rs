//! Typed names, which tie a caller to its callee at compile time and carry the options of a call.

/// Deriving these would ask the same of the type parameters, which are only markers.
macro_rules! clone_and_debug {
    ($($name:ident<$($param:ident),*> { $($field:ident),* })*) => {$(
        impl<$($param),*> Clone for $name<$($param),*> {
            fn clone(&self) -> Self {
                Self { $($field: self.$field.clone()),* }
            }
        }

        impl<$($param),*> std::fmt::Debug for $name<$($param),*> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_tuple(stringify!($name))$(.field(&self.$field))*.finish()
            }
        }
    )*};
}

mod activity;
mod entity;
mod event;
mod orchestration;
mod priority;
mod query;

pub use activity::Activity;
pub use entity::{Addressed, Entity, EntityId, Operation, Target};
pub use event::{Event, TimedEvent};
pub use orchestration::{ANY_VERSION, Orchestration, StartOptions};
pub use priority::Priority;
pub use query::Query;
