//! `outlast show`: an instance, why it is where it is, and what can be done about it.

use anyhow::Result;
use clap::Args;
use outlast_client::{Backlog, Client, HistoryEvent, Instance, Status, Timestamp, WorkKind};
use outlast_server::view;
use serde::Serialize;

use crate::{
    advice::Findings,
    effects,
    output::{Exit, Format, Table, note, print, print_json, spinner},
    phrase::{self, brief, moment, relative},
    store::StoreArgs,
    timeline::{self, Line, OpenStep},
    top::OVERDUE,
};

const PAYLOAD_CHARACTERS: usize = 400;
const MOST_STEPS: usize = 10;
const MOST_SUGGESTIONS: usize = 3;

#[derive(Args)]
pub(crate) struct Show {
    /// The instance
    id: String,
    /// Do not shorten long inputs and outputs
    #[arg(long)]
    full: bool,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    format: Format,
}

impl Show {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.store.client().await?;
        let instance = find(&client, &self.id).await?;
        let letters = crate::dead_letter::Excerpt::read(&client, &instance.id).await;
        if self.format.json {
            return print_json(&letters.beside(json(&instance)));
        }
        let spinner = spinner("Reading its history");
        let history = client.history(&self.id).await;
        drop(spinner);
        // The rest matters most when the history is the very thing that is damaged.
        let history =
            history.inspect_err(|error| note(format_args!("warning: cannot read its steps: {error}"))).ok();
        let lines = timeline::lines(history.as_deref().unwrap_or_default());
        let open = if instance.status.is_ended() { Vec::new() } else { timeline::open_steps(&lines) };
        let culprit = culprit(&instance, &lines);

        let mut table = Table::new(&[]);
        state(&mut table, &instance);
        table.field("Failed step", culprit.map(step));
        table.field("Waiting for", history.as_ref().and_then(|_| waits(&instance, &open)));
        let warn = |error: &_| note(format_args!("warning: cannot read its effects: {error}"));
        let effects =
            if history.is_some() { client.effects(&self.id).await.inspect_err(warn).ok() } else { None };
        if let Some(effects) = &effects {
            effects::add_to(&mut table, &client, &instance, effects, &lines).await;
        }
        if matches!(instance.status, Status::Pending | Status::Running) {
            // It is only a hint, so a store that cannot give it is no reason to fail.
            let backlog = client.counts().await.map(|counts| counts.backlog).unwrap_or_default();
            table.field("Backlog", Some(unserved(&instance, &open, &backlog)));
        }
        letters.add_to(&mut table);
        facts(&mut table, &instance, if self.full { usize::MAX } else { PAYLOAD_CHARACTERS });
        let findings =
            Findings { instance: &instance, effects: effects.as_ref(), lines: &lines, open: &open, culprit };
        let advice = findings.advice(&client).await;
        print(format_args!("{}\n\n{advice}", table.render()))
    }
}

/// If there is none with the id, the error names some whose ids start with it.
pub(crate) async fn find(client: &Client, id: &str) -> Result<Instance> {
    if let Some(instance) = client.get(id).await? {
        return Ok(instance);
    }
    let alike = client.list().id_prefix(id).page_size(MOST_SUGGESTIONS).await.map(|page| page.instances);
    let alike: Vec<_> = alike
        .iter()
        .flatten()
        .filter(|other| other.id != id)
        .map(|other| format!("{:?}", other.id))
        .collect();
    let hint =
        if alike.is_empty() { String::new() } else { format!(". Did you mean {}?", alike.join(" or ")) };
    Err(Exit::NotFound.because(format_args!("no instance has the id {id:?}{hint}")))
}

pub(crate) fn json(instance: &Instance) -> impl Serialize {
    view::Instance::from(instance)
}

/// The question to ask about an instance that no worker has taken.
pub(crate) fn wanted_worker(instance: &Instance) -> String {
    let code = phrase::versioned(&format!("{:?}", instance.name), instance.version.as_deref());
    format!("Is a worker running that has {code} and serves the task queue {:?}?", instance.terms.queue())
}

fn state(table: &mut Table, instance: &Instance) {
    table.field("Instance", Some(&instance.id));
    table.field("Name", Some(phrase::versioned(&instance.name, instance.version.as_deref())));
    table.field("Status", Some(instance.status));
    table.field("Reason", instance.stall_reason.as_ref());
    if let Some(failure) = &instance.failure {
        table.field("Failure", Some(format!("{}: {}", failure.kind(), failure.message())));
        for cause in failure.causes() {
            table.field("Caused by", Some(cause));
        }
        table.field("Stack trace", failure.stack_trace());
    }
}

fn facts(table: &mut Table, instance: &Instance, most: usize) {
    for (label, payload) in
        [("Custom status", &instance.custom_status), ("Input", &instance.input), ("Output", &instance.output)]
    {
        let text = phrase::payload(payload).map(|text| (text, brief(text, most)));
        table.field(
            label,
            text.map(|(whole, shown)| match shown == whole {
                true => shown,
                false => format!("{shown} ({} bytes: --full shows them all)", whole.len()),
            }),
        );
    }
    let terms = &instance.terms;
    table.field("Started", Some(moment(instance.created_at)));
    table.field("Changed", instance.ended_at.is_none().then(|| moment(instance.updated_at)));
    table.field("Ended", instance.ended_at.map(moment));
    table.field("Fails after", terms.timeout().map(phrase::length));
    table.field("Task queue", Some(terms.queue()));
    table.field("Attempt", Some(terms.attempt()).filter(|attempt| *attempt > 1));
    table.field("Execution", Some(instance.execution.number()).filter(|number| *number > 0));
    table.field(
        "Parent",
        instance.parent.as_ref().map(|parent| format!("{} (step {})", parent.instance, parent.step)),
    );
    let is_bound = instance.parent.is_some() && !instance.status.is_ended();
    table.field("If that ends", is_bound.then(|| terms.on_parent_end().name().replace('_', " ")));
    table.field("Schedule", instance.schedule.as_ref());
    table.field("Tags", phrase::pairs(&instance.tags));
    table.field("Memo", phrase::pairs(terms.memo()));
}

/// The beginning of the step whose failure the instance ended with. Later ones may be compensations. Code can
/// wrap a failure in its own, so this goes by the text, and no command that changes anything is advised by it.
fn culprit<'a>(instance: &Instance, lines: &'a [Line<'a>]) -> Option<&'a Line<'a>> {
    let ending = instance.failure.as_ref()?.to_string();
    let is_cause = |line: &&Line| {
        line.failure().is_some_and(|failure| {
            instance.failure.as_ref() == Some(failure)
                || (!failure.message().is_empty() && ending.contains(failure.message()))
        })
    };
    let failed = lines.iter().filter(|line| !line.is_undone).rfind(is_cause)?;
    lines.iter().rfind(|line| line.event.new_step() == failed.step)
}

fn step(line: &Line) -> String {
    let child = line.child().map(|child| format!(" as {child}")).unwrap_or_default();
    format!("step {}, {}{child}", line.step.unwrap_or_default(), line.subject)
}

fn waits(instance: &Instance, open: &[OpenStep]) -> Option<String> {
    let mut waits = Vec::new();
    for OpenStep { line, last_failure } in open.iter().take(MOST_STEPS) {
        waits.push(match line.event {
            HistoryEvent::TimerCreated { fire_at, .. } => {
                format!("{}, due {}", step(line), relative(*fire_at))
            }
            HistoryEvent::LockRequested { .. } => {
                format!("{} on {}, requested {}", step(line), line.words().1, relative(line.at))
            }
            _ => format!("{}, scheduled {}", step(line), relative(line.at)),
        });
        let words = last_failure.map(Line::words);
        waits.extend(words.map(|(what, why)| format!("  {what}: {}", brief(&why, PAYLOAD_CHARACTERS))));
    }
    if open.len() > MOST_STEPS {
        waits.push(format!("… and {} more", open.len() - MOST_STEPS));
    }
    match (instance.status, instance.start_at.filter(|at| *at > Timestamp::now())) {
        _ if !waits.is_empty() => Some(waits.join("\n")),
        (Status::Pending | Status::Running, Some(at)) => Some(format!("its start, at {}", moment(at))),
        (Status::Pending, None) => Some(format!("a worker. {}", wanted_worker(instance))),
        // A wait for an event is not recorded, unless it has a timeout.
        (Status::Running, None) => {
            Some("an event, or a worker to take its next turn: it has no open step".to_owned())
        }
        _ => None,
    }
}

/// The queues that it may be waiting in, if they are not moving.
fn unserved(instance: &Instance, open: &[OpenStep], backlog: &[Backlog]) -> String {
    let own_queue = instance.terms.queue();
    let is_needed = |backlog: &&Backlog| match backlog.kind {
        WorkKind::Orchestration => backlog.name == instance.name && backlog.queue == own_queue,
        kind => open.iter().any(|open| match (kind, open.line.event) {
            (WorkKind::Activity, HistoryEvent::ActivityScheduled { name, queue, .. }) => {
                backlog.name == *name && backlog.queue == queue.as_deref().unwrap_or(own_queue)
            }
            (WorkKind::Entity, HistoryEvent::EntityCalled { entity, .. }) => {
                entity.starts_with(&format!("@{}@", backlog.name))
            }
            _ => false,
        }),
    };
    let overdue = backlog.iter().filter(|backlog| backlog.waited >= OVERDUE).filter(is_needed);
    let words = overdue.map(|Backlog { kind, name, queue, waited, .. }| {
        format!(
            "{kind} {name} has waited {} for a worker in the task queue {queue:?}",
            phrase::length(*waited)
        )
    });
    words.collect::<Vec<_>>().join("\n")
}
