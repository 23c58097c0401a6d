//! What a rewind or a restart would do, in words and in JSON, and the choice of idempotency keys.

use anyhow::Result;
use clap::ValueEnum;
use outlast_client::{Plan, StepRef};
use outlast_server::view;
use serde::Serialize;

use crate::output::{Format, Table, safe};

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Keys {
    /// The effects of the last attempt all stand, so each step gets the key that it had
    Same,
    /// They were all undone, so every step gets a new key
    New,
}

#[derive(Serialize)]
struct DryRun<'a> {
    id: &'a str,
    #[serde(flatten)]
    plan: view::Plan,
    dry_run: bool,
}

impl From<Keys> for outlast_client::Keys {
    fn from(keys: Keys) -> Self {
        match keys {
            Keys::Same => Self::Same,
            Keys::New => Self::New,
        }
    }
}

/// Prints the result of a dry run. `done` is what would become of the instance, such as `rewound`.
pub(crate) fn print(format: Format, id: &str, done: &str, plan: &Plan) -> Result<()> {
    format.print(&DryRun { id, plan: plan.into(), dry_run: true }, || {
        format!("{}\n{}", safe(format_args!("{id}: would be {done}")), table(id, plan, usize::MAX))
    })
}

/// The plan for the instance `id`, with at most `most` steps in each list.
pub(crate) fn table(id: &str, plan: &Plan, most: usize) -> String {
    let mut table = Table::new(&[]);
    for (label, listed) in [("Runs again", &plan.again), ("Kept", &plan.kept), ("Forgotten", &plan.forgotten)]
    {
        table.field(label, Some(steps(id, listed, most).unwrap_or_else(|| "no step".to_owned())));
    }
    table.render()
}

/// A line for each of the first `most` steps, if there are any. Those of another instance than `id` name theirs.
pub(crate) fn steps(id: &str, steps: &[StepRef], most: usize) -> Option<String> {
    let line = |StepRef { instance, step, kind, name, .. }: &StepRef| {
        let owner = if instance.as_str() == id { String::new() } else { format!(" of {instance}") };
        safe(format!("step {step}{owner}, {} {name}", kind.name()).trim_end())
    };
    let mut lines: Vec<_> = steps.iter().take(most).map(line).collect();
    lines.extend((steps.len() > most).then(|| format!("… and {} more", steps.len() - most)));
    (!lines.is_empty()).then(|| lines.join("\n"))
}
