//! What an orchestration can read of itself, of the time and of chance. All of it is the same on every replay.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::Context;
use crate::{ExecutionId, InstanceId, Parent, ScheduledRun, Timestamp};

impl Context {
    /// The time when the current turn began. It is the same on every replay, and never runs backwards.
    pub fn now(&self) -> Timestamp {
        self.state().now
    }

    /// A new UUID that is the same on every replay. It follows from the execution's id, so it is no secret.
    pub fn uuid(&self) -> Uuid {
        let mut state = self.state();
        state.draws += 1;
        Uuid::new_v5(&Uuid::from_u128(state.seed.bits()), &state.draws.to_be_bytes())
    }

    /// 64 random bits that are the same on every replay. Seed a generator with them for other
    /// distributions. They are no secret either.
    pub fn random(&self) -> u64 {
        // The bits that a UUID fixes lie at different places in its halves.
        let (high, low) = self.uuid().as_u64_pair();
        high ^ low
    }

    /// The instance's id.
    pub fn instance_id(&self) -> &InstanceId {
        &self.shared.identity.instance
    }

    /// The execution's id, which changes with each continue-as-new, retry and restart of the instance.
    pub fn execution_id(&self) -> ExecutionId {
        self.shared.identity.execution
    }

    /// The id of the instance's first execution.
    pub fn first_execution_id(&self) -> ExecutionId {
        self.execution_id().numbered(self.state().first_number)
    }

    /// The id of the execution before this one, if there was one.
    pub fn previous_execution_id(&self) -> Option<ExecutionId> {
        let execution = self.execution_id();
        (execution != self.first_execution_id()).then(|| execution.numbered(execution.number() - 1))
    }

    /// Which attempt of the instance's retry policy this is, from 1.
    pub fn attempt(&self) -> u32 {
        self.shared.identity.terms.attempt()
    }

    /// The instance's task queue.
    pub fn queue(&self) -> &str {
        self.shared.identity.terms.queue()
    }

    /// The memo that the instance was started with, or inherited.
    pub fn memo(&self) -> &BTreeMap<String, String> {
        self.shared.identity.terms.memo()
    }

    /// The headers that the instance was started with, or inherited.
    pub fn headers(&self) -> &BTreeMap<String, String> {
        self.shared.identity.terms.headers()
    }

    /// How many events the history had when the current turn began.
    pub fn history_len(&self) -> u64 {
        self.state().history.events
    }

    /// How many bytes they took.
    pub fn history_bytes(&self) -> u64 {
        self.state().history.bytes
    }

    /// Whether the history has reached 10,000 events or 16 MiB. That is far below its limit, and about where
    /// a replay begins to take noticeable time.
    pub fn should_continue_as_new(&self) -> bool {
        // Histories depend on the answer, so these figures can never change.
        self.history_len() >= 10_000 || self.history_bytes() >= 16 << 20
    }

    /// Which run of the code this is. It changes wherever steps that may have run before are taken afresh.
    pub(crate) fn branch(&self) -> (ExecutionId, Option<u64>) {
        let state = self.state();
        (state.seed, state.fork)
    }

    pub(crate) fn follows_current_rules(&self) -> bool {
        self.state().follows_current_rules()
    }

    /// The orchestration's name.
    pub fn name(&self) -> &str {
        &self.shared.identity.name
    }

    /// The version of this execution.
    pub fn version(&self) -> Option<&str> {
        self.shared.identity.version.as_deref()
    }

    /// The step that started this instance, if it is a sub-orchestration.
    pub fn parent(&self) -> Option<&Parent> {
        self.shared.identity.parent.as_ref().filter(|parent| !parent.instance.is_of_schedule())
    }

    /// If a schedule started this instance: the time that it is for, and how the runs before it ended.
    pub fn scheduled(&self) -> Option<ScheduledRun> {
        self.state().scheduled.as_deref().cloned()
    }

    /// Whether this code has run before. Use it to keep logs quiet, and never to choose a step.
    pub fn is_replaying(&self) -> bool {
        self.state().replaying
    }
}
