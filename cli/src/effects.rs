//! What `outlast show` says of an instance's effects: what was undone, what is owed, and what was left standing.

use std::collections::HashSet;

use outlast_client::{Client, Effects, Error, HistoryEvent, Instance, Status, StepRef};

use crate::{
    output::{Table, note, safe},
    phrase::{self, brief},
    plan,
    timeline::{self, Line},
};

const MOST_STEPS: usize = 20;
/// How many of the children that gave no result are looked at.
const MOST_CHILDREN: usize = 100;
const ENDING_CHARACTERS: usize = 120;

/// Adds the rows. Those that need other histories are left out, with a warning, if these cannot be read.
pub(crate) async fn add_to(
    table: &mut Table,
    client: &Client,
    instance: &Instance,
    effects: &Effects,
    lines: &[Line<'_>],
) {
    let steps = |steps: &[StepRef]| plan::steps(&instance.id, steps, MOST_STEPS);
    table.field("Compensated", steps(&effects.compensated));
    table.field("Still owed", Some(effects.owed.iter().map(safe).collect::<Vec<_>>().join("\n")));
    if instance.awaits_keys || (instance.status.is_ended() && instance.status != Status::Completed) {
        table.field("Not undone", steps(&effects.standing));
        table.field("May have run", steps(&effects.unconfirmed));
    }
    match left_by_children(client, lines).await {
        Ok(left) => {
            table.field("Stopped children did", steps(&left.standing));
            table.field("They may have run", steps(&left.unconfirmed));
        }
        Err(error) => note(format_args!("warning: cannot read what its children did: {error}")),
    }
    match previous_execution(client, instance).await {
        Ok(words) => table.field("Before this", words),
        Err(error) => note(format_args!("warning: cannot read its previous execution: {error}")),
    }
}

/// What stands or may stand of the children that were cancelled or terminated. An SDK's code cannot undo it.
async fn left_by_children(client: &Client, lines: &[Line<'_>]) -> Result<Effects, Error> {
    let is_result = |line: &&Line| matches!(line.event, HistoryEvent::ChildCompleted { .. });
    let completed: HashSet<_> = lines.iter().filter(is_result).map(|line| line.step).collect();
    let mut seen = HashSet::new();
    let children = lines.iter().filter(|line| !completed.contains(&line.step)).filter_map(Line::child);
    let children: Vec<_> = children.filter(|child| seen.insert(*child)).collect();
    let mut left = Effects::default();
    for child in children.iter().take(MOST_CHILDREN) {
        let status = client.get(child).await?.map(|child| child.status);
        if matches!(status, Some(Status::Cancelled | Status::Terminated)) {
            let effects = client.effects(child).await?;
            left.standing.extend(effects.standing);
            left.unconfirmed.extend(effects.unconfirmed);
        }
    }
    if children.len() > MOST_CHILDREN {
        note(format_args!(
            "warning: {} children gave no result, and only the first {MOST_CHILDREN} were looked at",
            children.len()
        ));
    }
    Ok(left)
}

/// How the execution before the current one ended, which tells a retry from a restart or a continue-as-new.
async fn previous_execution(client: &Client, instance: &Instance) -> Result<Option<String>, Error> {
    let Some(number) = instance.execution.number().checked_sub(1) else { return Ok(None) };
    let history = client.history(&instance.id).execution(number).await?;
    let lines = timeline::lines(&history);
    let is_ending = |line: &&Line| {
        use HistoryEvent as E;
        matches!(
            line.event,
            E::Completed { .. }
                | E::Failed { .. }
                | E::Aborted { .. }
                | E::Terminated { .. }
                | E::ContinuedAsNew { .. }
        )
    };
    let ending = lines.iter().filter(|line| !line.is_undone).rfind(is_ending).or(lines.last());
    Ok(ending.map(|line| {
        let (what, detail) = line.words();
        let detail =
            if detail.is_empty() { detail } else { format!(": {}", brief(&detail, ENDING_CHARACTERS)) };
        safe(format_args!("execution {number} {what} at {} UTC{detail}", phrase::time(line.at)))
    }))
}
