//! What an entity's operation can do, and the running of one.

use std::{
    fmt,
    marker::PhantomData,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, OnceLock},
};

use outlast_core::{
    Failure, InstanceId, Invalid, Orchestration, Payload, Result, Target, Timestamp, Uuid,
    engine::{
        Addressed,
        entity::{Outcome, entity_parts},
        guest::Action,
        panic_text,
    },
};
use serde::{Serialize, de::DeserializeOwned};

/// An operation, with its types erased. The outer error is a fault of the release, which stalls the entity.
pub(crate) type Operator = Arc<dyn Fn(Run, &Payload) -> Result<Ran> + Send + Sync>;

/// What an operation returned. If it failed, what it has done goes with the run that it was given.
pub(crate) type Ran = Result<(Run, Payload)>;

/// One run of an operation.
pub(crate) struct Run {
    id: InstanceId,
    now: Timestamp,
    /// What the ids of the instances that it starts follow from.
    random: u128,
    state: Payload,
    actions: Vec<Action>,
    has_written: bool,
}

impl Run {
    pub(crate) fn new(id: InstanceId, now: Timestamp, random: u128, state: Payload) -> Self {
        Self { id, now, random, state, actions: Vec::new(), has_written: false }
    }

    /// Whether it has neither set nor deleted the state, and has sent nothing.
    pub(crate) fn is_read_only(&self) -> bool {
        !self.has_written && self.actions.is_empty()
    }

    /// Adds how an operation has ended to the outcome of its batch.
    pub(crate) fn record(ran: Ran, outcome: &mut Outcome) {
        outcome.results.push(ran.map(|(run, output)| {
            outcome.state = run.state;
            outcome.actions.extend(run.actions);
            output
        }));
    }
}

/// An operation's way to its entity, whose state is an `S`.
///
/// What the operation does here takes effect all at once, if it returns `Ok`. Its code may run more than once, and
/// only one run counts, so it should do nothing else. Work outside belongs in an orchestration that it starts.
pub struct EntityContext<S> {
    run: Run,
    /// Why the state could not be read. It stalls the entity, whatever the code makes of the error.
    unreadable: OnceLock<Invalid>,
    state: PhantomData<fn(S) -> S>,
}

impl<S> EntityContext<S> {
    /// The entity's id.
    pub fn id(&self) -> &InstanceId {
        &self.run.id
    }

    /// Its key.
    pub fn key(&self) -> &str {
        entity_parts(&self.run.id).unwrap_or_default().1
    }

    /// The time. For an operation that was scheduled, it is not before the time asked for.
    pub fn now(&self) -> Timestamp {
        self.run.now
    }

    /// A copy of the state, if there is one. If that is not an `S`, this fails, the operation does not count, and
    /// the entity stalls until a release can read it.
    pub fn get(&self) -> Result<Option<S>>
    where
        S: DeserializeOwned,
    {
        let Run { id, state, .. } = &self.run;
        let read = state.text().map(|_| state.decode_as(format_args!("the state of {id:?}"))).transpose();
        read.map_err(|invalid| self.unreadable.get_or_init(|| invalid).clone().into())
    }

    /// Replaces the state. It fails if that breaks the limits of a payload.
    pub fn set(&mut self, state: &S) -> Result<()>
    where
        S: Serialize,
    {
        self.run.state = Payload::encode(format_args!("the state of {:?}", self.run.id), state)?;
        self.run.has_written = true;
        Ok(())
    }

    /// Deletes the state. The entity then counts as missing, until an operation sets another.
    pub fn delete(&mut self) {
        (self.run.state, self.run.has_written) = (Payload::default(), true);
    }

    /// Sends an operation to an entity, which may be this one. It fails only if an argument breaks a limit.
    pub fn signal<I: Serialize, O>(&mut self, target: Target<I, O>, input: I) -> Result<()> {
        let Addressed { entity, operation, input, at } = target.with(&input)?;
        self.run.actions.push(Action::Signal { entity: entity.to_string(), operation, input, at });
        Ok(())
    }

    /// Starts an instance that has no parent, and gives its id. Nothing is started if the id is taken.
    pub fn start<I: Serialize, O>(
        &mut self,
        orchestration: Orchestration<I, O>,
        input: I,
    ) -> Result<InstanceId> {
        let mut options = Box::new(orchestration.into_options());
        let drawn = || Uuid::from_u128(self.run.random.wrapping_add(self.run.actions.len() as u128));
        let id = options.check()?.unwrap_or_else(|| InstanceId::generated(drawn().to_string()));
        let input = Payload::encode(format_args!("the input of orchestration {:?}", options.name), &input)?;
        options.id = Some(id.to_string());
        self.run.actions.push(Action::Child { options, input });
        Ok(id)
    }
}

impl<S> fmt::Debug for EntityContext<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("EntityContext").field(&self.run.id).finish()
    }
}

/// `label` names the operation in its failures.
pub(crate) fn erase<S, I: DeserializeOwned, O: Serialize>(
    label: String,
    function: impl Fn(&mut EntityContext<S>, I) -> Result<O> + Send + Sync + 'static,
) -> Operator {
    Arc::new(move |run, input| {
        let attempt = || {
            let mut context = EntityContext { run, unreadable: OnceLock::new(), state: PhantomData };
            let output = function(&mut context, input.decode_as(format_args!("the input of {label}"))?);
            if let Some(invalid) = context.unreadable.take() {
                return Err(invalid.into());
            }
            let encode = |output| Ok(Payload::encode(format_args!("the result of {label}"), &output)?);
            Ok(output.and_then(encode).map(|output| (context.run, output)))
        };
        catch_unwind(AssertUnwindSafe(attempt)).unwrap_or_else(|panic| {
            Err(Failure::new(Failure::PANIC, format!("{label} panicked: {}", panic_text(&*panic))))
        })
    })
}
