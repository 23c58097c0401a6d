//! Every metric. A label holds a name from the code or one of a few words, and never an id.

use std::{collections::BTreeSet, time::Duration};

use metrics::{Unit, counter, describe_counter, describe_histogram, histogram};
use parking_lot::RwLock;

const MOST_NAMES: usize = 1000;
static NAMES: Names = Names::new();

/// The names that labels have held. A server's callers choose them, and a recorder keeps a series for ever.
struct Names(RwLock<BTreeSet<&'static str>>);

impl Names {
    const fn new() -> Self {
        Self(RwLock::new(BTreeSet::new()))
    }

    fn label(&self, name: &str) -> &'static str {
        if let Some(known) = self.0.read().get(name) {
            return known;
        }
        let mut names = self.0.write();
        if names.len() < MOST_NAMES && !names.contains(name) {
            names.insert(name.to_owned().leak());
        }
        names.get(name).unwrap_or(&"(other)")
    }
}

/// Gives the recorder each metric's unit and meaning.
pub fn describe() {
    let counters = [
        ("outlast_starts_total", "Instances started"),
        ("outlast_endings_total", "Executions closed"),
        ("outlast_stalls_total", "Tries of an instance that stalled"),
        ("outlast_dead_letters_total", "Events and signals that could not be delivered, and were kept"),
        ("outlast_chunks_total", "Writes by the holder of an instance"),
        ("outlast_lost_leases_total", "Leases that were lost while their work was under way"),
        ("outlast_cache_lookups_total", "Looks for the warm machine of an instance that has run before"),
    ];
    let histograms = [
        ("outlast_step_seconds", "From the turn that takes a step to the turn that records its outcome"),
        ("outlast_turn_seconds", "Running a turn and committing it"),
        ("outlast_activity_seconds", "One run of an activity"),
        ("outlast_queue_wait_seconds", "How long a queue's oldest item had been due at a claim"),
    ];
    for (name, meaning) in counters {
        describe_counter!(name, Unit::Count, meaning);
    }
    for (name, meaning) in histograms {
        describe_histogram!(name, Unit::Seconds, meaning);
    }
}

pub(crate) fn started(orchestration: &str) {
    counter!("outlast_starts_total", "orchestration" => NAMES.label(orchestration)).increment(1);
}

pub(super) fn ended(orchestration: &str, outcome: &'static str) {
    counter!("outlast_endings_total", "orchestration" => NAMES.label(orchestration), "outcome" => outcome)
        .increment(1);
}

/// The name is empty if the record cannot be read.
pub fn stalled(orchestration: &str) {
    counter!("outlast_stalls_total", "orchestration" => NAMES.label(orchestration)).increment(1);
}

pub(crate) fn dead_letter(cause: &'static str) {
    counter!("outlast_dead_letters_total", "cause" => cause).increment(1);
}

pub(crate) fn chunk() {
    counter!("outlast_chunks_total").increment(1);
}

/// `kind` is `instance` or `activity`.
pub fn lost_lease(kind: &'static str) {
    counter!("outlast_lost_leases_total", "kind" => kind).increment(1);
}

/// A worker looked for a warm machine.
pub fn cache_lookup(is_hit: bool) {
    counter!("outlast_cache_lookups_total", "result" => if is_hit { "hit" } else { "miss" }).increment(1);
}

pub(super) fn step(orchestration: &str, kind: &'static str, took: Duration) {
    histogram!("outlast_step_seconds", "orchestration" => NAMES.label(orchestration), "kind" => kind)
        .record(took);
}

/// A turn is committed.
pub fn turn(orchestration: &str, took: Duration) {
    histogram!("outlast_turn_seconds", "orchestration" => NAMES.label(orchestration)).record(took);
}

/// A run of an activity has ended.
pub fn activity(name: &str, outcome: &'static str, took: Duration) {
    histogram!("outlast_activity_seconds", "activity" => NAMES.label(name), "outcome" => outcome)
        .record(took);
}

/// `kind` is `instance` or `activity`.
pub fn queue_wait(kind: &'static str, queue: &str, name: &str, waited: Duration) {
    histogram!("outlast_queue_wait_seconds", "kind" => kind, "queue" => NAMES.label(queue), "name" => NAMES.label(name))
        .record(waited);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_past_the_bound_share_a_label() {
        let names = Names::new();
        (0..MOST_NAMES).map(|n| n.to_string()).for_each(|name| assert_eq!(names.label(&name), name));
        assert_eq!((names.label("late"), names.label("7")), ("(other)", "7"));
    }
}
