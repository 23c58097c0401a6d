//! The orchestration and the activity that run a program on the engine, and check what they see on the way.

use std::{sync::Arc, time::Duration};

use outlast_client::HistoryEvent;
use outlast_core::backend::Environment;
use outlast_worker::{
    Activity, ActivityContext, Context, Either, Event, Failure, Orchestration, Result, RetryPolicy, Step,
    Timestamp,
};
use serde::{Deserialize, Serialize};

use crate::{
    model::{ATTEMPTS, FAILED},
    program::{Op, Program, Work},
    world::{Faults, World},
};

const RETRY: RetryPolicy = RetryPolicy::attempts(ATTEMPTS).backoff(Duration::from_millis(20), 2.0);
const YEAR: Duration = Duration::from_secs(365 * 86_400);

pub(crate) const RUN: Orchestration<Input, Output> = Orchestration::new("run");
pub(crate) const WORK: Activity<Request, Reply> = Activity::new("work");
pub(crate) const FROM_CLIENT: Event<(u64, String)> = Event::new("From-Client");

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Input {
    program: Program,
    /// Where to go on after continue-as-new, and with what.
    next: usize,
    so_far: Output,
    clock: Timestamp,
    /// Events to send to the parent first: their name and number.
    letters: (String, u64),
    padding: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Output {
    pub(crate) values: Vec<u64>,
    /// A digest of all that chance decided. Every replay must arrive at the same one.
    seen: u64,
    pub(crate) padding: String,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Request {
    /// Unique to this call.
    call: String,
    execution: String,
    seen: u64,
    /// When the last timer before it was due.
    not_before: Timestamp,
    work: (u64, u64, u32),
    padding: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Reply {
    call: String,
    value: u64,
    /// Differs on each run of the activity.
    nonce: u64,
    padding: String,
}

pub(crate) fn padding(bytes: usize) -> String {
    "0123456789abcdefghijklmnopqrstuvwxyz-".repeat(bytes / 37)
}

impl Input {
    pub(crate) fn new(program: Program) -> Self {
        Self { padding: padding(program.padding), program, ..Self::default() }
    }
}

struct Run {
    world: Arc<World>,
    ctx: Context,
    at: usize,
    output: Output,
    not_before: Timestamp,
}

pub(crate) async fn run(world: Arc<World>, ctx: Context, input: Input) -> Result<Output> {
    let (id, bytes) = (ctx.instance_id(), input.program.padding);
    world.check(input.padding == padding(bytes), format_args!("{id} got a damaged input"));
    for n in 0..input.letters.1 {
        let parent = ctx.parent().ok_or("a child has no parent")?;
        ctx.send(&parent.instance, Event::named(&input.letters.0), (n, padding(bytes)))?;
    }
    let (output, mut clock) = (input.so_far.clone(), input.clock);
    let mut run = Run { world: world.clone(), ctx: ctx.clone(), at: 0, output, not_before: Timestamp::EPOCH };
    for (at, op) in input.program.ops.iter().enumerate().skip(input.next) {
        world.check(ctx.now() >= clock, format_args!("the clock of {id} ran backwards"));
        (run.at, clock) = (at, ctx.now());
        run.see(ctx.random() ^ clock.as_millis().unsigned_abs());
        if matches!(op, Op::ContinueAsNew) {
            let next = Input {
                next: at + 1,
                so_far: run.output,
                clock,
                letters: Default::default(),
                ..input.clone()
            };
            return ctx.continue_as_new(next).await;
        }
        run.step(op).await?;
    }
    if input.program.fails {
        return Err(Failure::new("Planned", format!("{:?}", run.output.values)));
    }
    Ok(Output { padding: padding(bytes), ..run.output })
}

impl Run {
    async fn step(&mut self, op: &Op) -> Result<()> {
        let ctx = self.ctx.clone();
        match *op {
            Op::Call(work) => {
                let reply = self.call(work, 0).await;
                self.take(reply, 0);
            }
            Op::Fan(work, width) => {
                let replies = ctx.all_settled((0..width).map(|n| self.call(work, n))).await;
                (0..).zip(replies).for_each(|(n, reply)| self.take(reply, n));
            }
            Op::Abandon(work) => drop(self.call(work, 0)),
            Op::Race(work, millis) => {
                let winner = ctx.race(self.call(work, 0), ctx.sleep(Duration::from_millis(millis))).await;
                self.see(matches!(winner, Either::Left(_)).into());
            }
            Op::Sleep(millis) => {
                self.not_before = ctx.now() + Duration::from_millis(millis);
                ctx.sleep_until(self.not_before).await?;
                self.woke();
            }
            Op::Receive { timeout: true } => {
                self.receive(ctx.wait(FROM_CLIENT.timeout(YEAR)).await?.ok_or("a year passed")?)
            }
            Op::Receive { timeout: false } => self.receive(ctx.wait(Event::new("from-client")).await?),
            Op::TimeOut(millis) => {
                self.not_before = ctx.now() + Duration::from_millis(millis);
                let came =
                    ctx.wait(Event::<u64>::new("never").timeout(Duration::from_millis(millis))).await?;
                self.woke();
                self.output.values.push(came.unwrap_or(FAILED));
            }
            Op::Children(ref programs, letters) => self.children(programs, letters).await?,
            Op::RetriedChild => {
                let child = RUN.id(self.name(0)).retry(RetryPolicy::attempts(2));
                let outcome =
                    ctx.call(child, Input::new(Program { fails: true, ..Program::default() })).await;
                self.expect_failure(outcome, "Planned");
            }
            Op::TakenId { own } => {
                let id = if own { ctx.instance_id().to_string() } else { self.name(0) };
                if !own {
                    let waits = Program { ops: vec![Op::Receive { timeout: true }], ..Program::default() };
                    drop(ctx.call(RUN.id(&id), Input::new(waits)));
                }
                let outcome =
                    ctx.call(RUN.id(id), Input::new(Program { padding: 2000, ..Program::default() })).await;
                self.expect_failure(outcome, Failure::ID_TAKEN);
            }
            Op::SendToNobody => ctx.send("nobody", FROM_CLIENT, (0, padding(self.at * 500)))?,
            Op::SetStatus(status) => ctx.set_custom_status(&status)?,
            Op::ContinueAsNew => {}
        }
        Ok(())
    }

    async fn children(&mut self, programs: &[Program], letters: u64) -> Result<()> {
        let start = |(n, program): (u64, &Program)| {
            self.ctx.call(RUN, Input { letters: (self.name(n), letters), ..Input::new(program.clone()) })
        };
        let children: Vec<_> = (0..).zip(programs).map(start).collect();
        for (n, child) in (0..).zip(children) {
            for _ in 0..letters {
                let letter = self.ctx.wait(Event::named(self.name(n))).await?;
                self.receive(letter);
            }
            match child.await {
                Ok(output) => {
                    self.see(output.seen);
                    self.output.values.extend(output.values);
                }
                // Its parent was terminated or replaced first, or this is a fault that the model will show.
                Err(failure) if failure.kind() != "Planned" => return Err(failure),
                Err(_) => self.output.values.push(FAILED),
            }
        }
        Ok(())
    }

    fn name(&self, n: u64) -> String {
        format!("{}/{}/{n}", self.ctx.execution_id(), self.at)
    }

    fn call(&self, work: Work, n: u64) -> Step<Result<Reply>> {
        let request = Request {
            call: self.name(n),
            execution: self.ctx.execution_id().to_string(),
            seen: self.output.seen,
            not_before: self.not_before,
            work: (work.value + n, work.millis, work.failures),
            padding: padding(work.padding),
        };
        self.ctx.call(WORK.retry(RETRY), request)
    }

    fn take(&mut self, reply: Result<Reply>, n: u64) {
        let Ok(reply) = reply else { return self.expect_failure(reply, "Planned") };
        self.world.check(
            reply.call == self.name(n),
            format_args!("{} got the result of {}", self.name(n), reply.call),
        );
        self.see(reply.nonce);
        self.receive((reply.value, reply.padding));
    }

    fn receive(&mut self, (value, padded): (u64, String)) {
        self.world
            .check(padded == padding(padded.len()), format_args!("{} got a damaged payload", self.name(0)));
        self.output.values.push(value);
    }

    fn expect_failure<T>(&mut self, outcome: Result<T>, kind: &str) {
        let failure = outcome.err();
        let is_expected =
            failure.as_ref().is_some_and(|failure| [kind, Failure::TERMINATED].contains(&failure.kind()));
        self.world
            .check(is_expected, format_args!("{} should fail as {kind}, and got {failure:?}", self.name(0)));
        self.output.values.push(FAILED);
    }

    fn woke(&self) {
        let is_due = self.world.clock.now() >= self.not_before && self.ctx.now() >= self.not_before;
        self.world.check(is_due, format_args!("the timer of {} fired early", self.name(0)));
    }

    fn see(&mut self, value: u64) {
        self.output.seen = (self.output.seen ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(23);
    }
}

pub(crate) async fn work(world: Arc<World>, ctx: ActivityContext, request: Request) -> Result<Reply> {
    let (call, attempt, (value, millis, failures)) = (&request.call, ctx.attempt(), request.work);
    world.count("activity runs");
    world.log(format_args!("attempt {attempt} of {call} runs for {}", ctx.instance_id()));
    let (seen, is_first) = {
        let mut notes = world.notes.lock();
        (
            *notes.calls.entry(call.clone()).or_insert(request.seen),
            notes.attempts.insert((call.clone(), attempt)),
        )
    };
    world.check(seen == request.seen, format_args!("{call} was scheduled by two histories that differ"));
    world.check(
        is_first || world.faults != Faults::default(),
        format_args!("{call} ran twice, and nothing had failed"),
    );
    check_against_history(&world, &ctx, &request).await?;

    if millis > 1000 {
        ctx.heartbeat(&value).await?;
    }
    tokio::time::sleep(Duration::from_millis(millis)).await;
    if attempt <= failures {
        return Err(Failure::new("Planned", padding(request.padding.len())));
    }
    Ok(Reply { call: request.call, value, nonce: world.dice.roll(0..=u64::MAX), padding: request.padding })
}

/// An activity runs only after its step is committed, and never after its outcome is.
async fn check_against_history(world: &World, ctx: &ActivityContext, request: &Request) -> Result<()> {
    let Some(instance) = world.oracle.get(ctx.instance_id()).await? else { return Ok(()) };
    if instance.execution.to_string() != request.execution {
        return Ok(());
    }
    let (mut scheduled, call) = (None, &request.call);
    let quoted = format!("\"{call}\"");
    for event in world.oracle.history(ctx.instance_id()).await? {
        match event {
            HistoryEvent::ActivityScheduled { step, input, attempt, .. }
                if attempt == ctx.attempt() && input.text().is_some_and(|text| text.contains(&quoted)) =>
            {
                world.check(
                    input.decode::<Request>()? == *request,
                    format_args!("{call} got another input than its history has"),
                );
                scheduled = Some(step);
            }
            HistoryEvent::ActivityCompleted { step, .. } | HistoryEvent::ActivityFailed { step, .. } => {
                world.check(
                    scheduled != Some(step),
                    format_args!("{call} ran again after its outcome was recorded"),
                );
            }
            _ => {}
        }
    }
    world.check(scheduled.is_some(), format_args!("{call} ran before its step was committed"));
    Ok(())
}
