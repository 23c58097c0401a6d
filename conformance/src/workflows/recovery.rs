//! Where cancellation, rewinds and reruns meet replay and the children of an instance.

use std::time::Duration;

use outlast_client::{HistoryEvent, Status};
use outlast_core::backend::{Scan, Section};
use outlast_worker::{Context, Event, Failure, Orchestration, RetryPolicy, Worker};

use super::cast::{ECHO, GO, WAIT, WORK, cast, count_events};
use crate::{rig::Rig, samples::id};
