//! Turns and activities whose code is a *guest*: it runs in another process, behind the sidecar.
//!
//! Nothing is written until the guest answers. What it was asked is summed up in a [`Ticket`], from which any
//! process can read the same turn again, and commit the answer under the same lease.

mod answer;
pub mod roster;
mod script;
mod task;
mod ticket;
mod turn;

pub use answer::{Action, Answer, End, Unfit};
pub use script::Script;
pub use task::TaskTicket;
pub use ticket::{Ticket, TurnTicket};
pub use turn::GuestTurn;

pub use crate::{
    failure::Frame,
    history::{Imprint, Purpose, Remarks, Trace},
};
