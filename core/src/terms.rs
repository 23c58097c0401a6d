//! The options that an instance was started with, and keeps for all its life.

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

use crate::{
    Invalid, Priority,
    format::{codec::or_default, route::DEFAULT_QUEUE},
    limits,
    retry::StoredPolicy,
};

/// What becomes of a sub-orchestration that is still running when its parent ends.
/// Continue-as-new is no end.
///
/// A child that is called without one gets [`CancelIfAbandoned`](Self::CancelIfAbandoned), unless the call is shielded or
/// a compensation. `ParentEnd::default()` is [`RunOn`](Self::RunOn), which an instance with no parent has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
#[non_exhaustive]
pub enum ParentEnd {
    /// It runs on.
    #[default]
    #[n(0)]
    RunOn,
    /// It is asked to cancel.
    #[n(1)]
    Cancel,
    /// It is terminated.
    #[n(2)]
    Terminate,
    /// It is asked to cancel if its parent is terminated, times out, is cancelled, is replaced, or fails and is
    /// retried. If its parent fails for good, it runs on only if it has begun. If its parent completes, it runs on.
    #[n(3)]
    CancelIfAbandoned,
}

impl ParentEnd {
    /// As one word, in snake case.
    pub fn name(self) -> &'static str {
        match self {
            Self::RunOn => "run_on",
            Self::Cancel => "cancel",
            Self::Terminate => "terminate",
            Self::CancelIfAbandoned => "cancel_if_abandoned",
        }
    }
}

/// The options that an instance was started with. It is cheap to clone.
#[derive(Clone, Default)]
pub struct Terms(Option<Arc<Fields>>);

#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Fields {
    #[n(0)]
    pub(crate) headers: BTreeMap<String, String>,
    #[cbor(n(1), with = "or_default", has_nil)]
    pub(crate) memo: BTreeMap<String, String>,
    #[n(2)]
    pub(crate) queue: Option<String>,
    #[n(3)]
    pub(crate) timeout: Option<Duration>,
    #[cbor(n(4), with = "or_default", has_nil)]
    pub(crate) on_parent_end: ParentEnd,
    /// How many attempts have failed before this one.
    #[cbor(n(5), with = "or_default", has_nil)]
    pub(crate) failed_attempts: u32,
    #[n(6)]
    pub(crate) retry: Option<StoredPolicy>,
    #[n(7)]
    pub(crate) priority: Option<Priority>,
    /// Whether its parent has awaited its start, so that it has begun even while it is pending.
    #[cbor(n(8), with = "or_default", has_nil)]
    pub(crate) counts_as_started: bool,
}

static NONE: Fields = Fields {
    headers: BTreeMap::new(),
    memo: BTreeMap::new(),
    queue: None,
    timeout: None,
    on_parent_end: ParentEnd::RunOn,
    failed_attempts: 0,
    retry: None,
    priority: None,
    counts_as_started: false,
};

impl Terms {
    pub(crate) const NONE: Self = Self(None);

    /// The task queue.
    pub fn queue(&self) -> &str {
        self.fields().queue.as_deref().unwrap_or(DEFAULT_QUEUE)
    }

    /// The priority.
    pub fn priority(&self) -> Priority {
        self.fields().priority.unwrap_or_default()
    }

    /// The memo.
    pub fn memo(&self) -> &BTreeMap<String, String> {
        &self.fields().memo
    }

    /// The headers.
    pub fn headers(&self) -> &BTreeMap<String, String> {
        &self.fields().headers
    }

    /// How long the instance may take.
    pub fn timeout(&self) -> Option<Duration> {
        self.fields().timeout
    }

    /// What becomes of it when its parent ends.
    pub fn on_parent_end(&self) -> ParentEnd {
        self.fields().on_parent_end
    }

    /// Which attempt of its retry policy this is, from 1.
    pub fn attempt(&self) -> u32 {
        self.fields().failed_attempts.saturating_add(1)
    }

    pub(crate) fn fields(&self) -> &Fields {
        self.0.as_deref().unwrap_or(&NONE)
    }

    pub(crate) fn edit(&mut self) -> &mut Fields {
        Arc::make_mut(self.0.get_or_insert_default())
    }

    pub(crate) fn at_attempt(mut self, attempt: u32) -> Self {
        if attempt != self.attempt() {
            self.edit().failed_attempts = attempt.saturating_sub(1);
        }
        self
    }

    /// Fills in what a child or an activity gets from its caller: the queue, the priority, the memo and the headers.
    pub(crate) fn inheriting(mut self, caller: &Self) -> Self {
        let Some(caller) = &caller.0 else { return self };
        let own = self.edit();
        own.queue = own.queue.take().or_else(|| caller.queue.clone());
        own.priority = own.priority.or(caller.priority);
        for (own, theirs) in [(&mut own.memo, &caller.memo), (&mut own.headers, &caller.headers)] {
            let overrides = std::mem::replace(own, theirs.clone());
            own.extend(overrides);
        }
        self
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        let Some(fields) = &self.0 else { return Ok(()) };
        limits::check_name("the task queue", self.queue())?;
        limits::check_notes("the memo", &fields.memo)?;
        limits::check_notes("the headers", &fields.headers)?;
        limits::check_timeout("the instance's `timeout`", fields.timeout)
    }
}

impl PartialEq for Terms {
    fn eq(&self, other: &Self) -> bool {
        self.fields() == other.fields()
    }
}

impl Eq for Terms {}

/// Headers often hold credentials, so only their names are shown.
impl fmt::Debug for Terms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Terms")
            .field("queue", &self.queue())
            .field("priority", &self.priority())
            .field("memo", self.memo())
            .field("headers", &self.headers().keys())
            .field("timeout", &self.timeout())
            .field("attempt", &self.attempt())
            .finish_non_exhaustive()
    }
}

impl<C> Encode<C> for Terms {
    fn encode<W: encode::Write>(&self, e: &mut Encoder<W>, _: &mut C) -> Result<(), encode::Error<W::Error>> {
        e.encode(self.0.as_deref().filter(|fields| **fields != NONE))?.ok()
    }

    fn is_nil(&self) -> bool {
        self.0.as_deref().is_none_or(|fields| *fields == NONE)
    }
}

impl<'b, C> Decode<'b, C> for Terms {
    fn decode(d: &mut Decoder<'b>, _: &mut C) -> Result<Self, decode::Error> {
        Ok(Self(d.decode::<Option<Fields>>()?.map(Arc::new)))
    }

    fn nil() -> Option<Self> {
        Some(Self::NONE)
    }
}
