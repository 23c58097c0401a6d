//! The commands that `outlast show` advises. One that runs anything again is advised only after its dry run.

use outlast_client::{
    Client, Effects, Error, Hazard, HistoryEvent, Instance, Plan, Status, StepKind, TimerOrigin,
};

use crate::{
    output::Table,
    phrase::{self, argument},
    plan,
    timeline::{Line, OpenStep},
};

/// How many steps the reason for a command names.
const MOST_NAMED: usize = 3;

/// What `show` has found out about an instance.
pub(crate) struct Findings<'a> {
    pub(crate) instance: &'a Instance,
    /// It has none if its history cannot be read.
    pub(crate) effects: Option<&'a Effects>,
    pub(crate) lines: &'a [Line<'a>],
    pub(crate) open: &'a [OpenStep<'a>],
    /// The step whose failure it ended with.
    pub(crate) culprit: Option<&'a Line<'a>>,
}

/// Commands to paste, each with its reason as a shell's comment.
struct Advice(Table);

impl Advice {
    /// Flags come before the id, which may begin with `--`.
    fn add(&mut self, command: &str, id: &str, reason: &str) {
        self.add_line(&format!("{command} {}", argument(id)), reason);
    }

    fn add_line(&mut self, line: &str, reason: &str) {
        self.0.row([format!("outlast {line}"), format!("# {reason}")]);
    }
}

impl Findings<'_> {
    pub(crate) async fn advice(&self, client: &Client) -> String {
        let Self { instance, open, culprit, .. } = *self;
        let (id, mut advice) = (&instance.id, Advice(Table::new(&[])));
        let child = culprit.into_iter().chain(open.iter().map(|open| open.line)).find_map(Line::child);
        if let Some(child) = child
            && exists(client, child).await
        {
            advice.add("show", child, "look at its child");
        }
        match instance.status {
            Status::Failed => self.after_failure(client, &mut advice).await,
            Status::Stalled if instance.awaits_keys => {
                advice.add("resume --keys same", id, "only if the effects of the last attempt all stand");
                advice.add("resume --keys new", id, "only if they were all undone");
            }
            Status::Stalled => {
                advice.add("resume", id, "once the code is mended or rolled back, try again now")
            }
            Status::Suspended => advice.add("resume", id, "let it go on"),
            Status::Pending => advice.add_line("top", "see what else waits for a worker"),
            Status::Running => self.while_running(&mut advice),
            _ => {}
        }
        advice.add("history", id, "see every step");
        if let Some(previous) = instance.execution.number().checked_sub(1) {
            advice.add(&format!("history --execution {previous}"), id, "see the execution before this one");
        }
        advice.0.render()
    }

    fn while_running(&self, advice: &mut Advice) {
        let awaited = self.open.iter().find_map(|open| match open.line.event {
            HistoryEvent::TimerCreated { origin: TimerOrigin::EventTimeout { name, .. }, .. } => Some(name),
            _ => None,
        });
        if awaited.is_some() || self.open.is_empty() {
            let event = awaited.map_or("EVENT".to_owned(), |name| phrase::quoted(name));
            let raise = format!("raise --input JSON {} {event}", argument(&self.instance.id));
            advice.add_line(&raise, "send the event that it waits for");
        }
        advice.add_line("top", "see whether workers are taking its work");
    }

    async fn after_failure(&self, client: &Client, advice: &mut Advice) {
        let (id, Some(effects)) = (&self.instance.id, self.effects) else { return };
        // The parent may have acted on the failure, as with a refund, and a dry run of the child cannot see that.
        if let Some(parent) = self.instance.parent.as_ref().filter(|_| effects.owed.is_empty())
            && exists(client, &parent.instance).await
        {
            return advice.add("show", &parent.instance, "see what its parent has made of the failure");
        }
        match client.rewind(id).dry_run().await {
            Ok(plan) if !effects.owed.is_empty() => {
                advice.add(
                    "rewind",
                    id,
                    &format!("once the cause is mended, go on undoing{}", again(id, &plan)),
                );
            }
            // A timer that has fired is set again for its old time, so that changes nothing.
            Ok(plan) if plan.again.iter().all(|step| step.kind == StepKind::Timer) => {
                advice.add("rewind", id, "once the code is mended, run its ending again and keep every step");
                if let Some(step) = self.last_setback() {
                    rewind_to(client, advice, id, step).await;
                }
            }
            Ok(plan) => {
                advice.add("rewind", id, &format!("once the cause is mended, go on{}", again(id, &plan)))
            }
            Err(Error::Unsafe { hazard: Hazard::Compensated(first), .. }) => {
                rewind_to(client, advice, &first.instance, first.step).await;
            }
            Err(_) => {}
        }
        // Only an activity that honours its idempotency key is safe to send again, and the engine cannot tell which do.
        let Effects { standing, unconfirmed, owed, .. } = effects;
        if standing.is_empty()
            && unconfirmed.is_empty()
            && owed.is_empty()
            && client.restart(id).dry_run().await.is_ok()
        {
            advice.add("restart", id, "or run it from its start, since no effect of it stands");
        }
    }

    /// The last step that failed, or whose time ran out.
    fn last_setback(&self) -> Option<u32> {
        let is_setback =
            |line: &&Line| line.failure().is_some() || matches!(line.event, HistoryEvent::TimerFired { .. });
        self.lines.iter().filter(|line| !line.is_undone).rfind(is_setback)?.step
    }
}

/// Advises a rewind to `step`, unless it would need force.
async fn rewind_to(client: &Client, advice: &mut Advice, id: &str, step: u32) {
    if let Ok(plan) = client.rewind(id).step(step).dry_run().await {
        let reason = format!("once the cause is mended, go back to that step{}", again(id, &plan));
        advice.add(&format!("rewind --step {step}"), id, &reason);
    }
}

/// The end of a reason, which names what would run again.
fn again(id: &str, plan: &Plan) -> String {
    let steps = plan::steps(id, &plan.again, MOST_NAMED);
    steps.map(|steps| format!(". Runs again: {}", steps.replace('\n', "; "))).unwrap_or_default()
}

async fn exists(client: &Client, id: &str) -> bool {
    client.get(id).await.is_ok_and(|found| found.is_some())
}
