//! The crate as a user's tests would use it.

mod again;
mod determinism;
mod events;
mod fakes;
mod files;
mod growth;
mod pinned;
mod replay;
mod retention;
mod schedules;
mod time;
mod trouble;

use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);
