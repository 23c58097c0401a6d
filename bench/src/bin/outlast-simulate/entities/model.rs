//! What the logs may hold, worked out from the plans alone.

use std::collections::BTreeMap;

use super::{
    code::Places,
    plan::{Step, Then, Way},
};

/// A client or an instance, once it has ended.
pub(super) struct Writer {
    pub(super) steps: Vec<Step>,
    /// Whether it was left to take all its steps.
    pub(super) is_whole: bool,
    pub(super) places: Places,
}

pub(super) fn check(logs: &[Vec<String>], writers: &[Writer]) -> Result<(), String> {
    let mut found = BTreeMap::new();
    for (log, notes) in (0_u64..).zip(logs) {
        for (place, text) in notes.iter().enumerate() {
            if found.insert(text.as_str(), (log, place)).is_some() {
                return Err(format!("{text} took effect twice"));
            }
        }
    }
    for writer in writers {
        let (mut lacking, mut last) = (None, BTreeMap::new());
        // What an execution has scheduled is its own, so it can come due under that execution's lock.
        let mut scheduled = Vec::new();
        for step in &writer.steps {
            let mut in_section = BTreeMap::new();
            for note in step.notes().iter().filter(|note| !note.is_spoilt) {
                let text = &note.text;
                let Some((log, place)) = found.remove(text.as_str()) else {
                    lacking = lacking.or(Some(text));
                    continue;
                };
                scheduled.extend((note.way == Way::Later).then_some((log, place)));
                let is_unbroken =
                    |before: usize| (before + 1..place).all(|at| scheduled.contains(&(log, at)));
                // One that was cut short has sent all its notes up to some point, and none after.
                if let Some(lacking) = lacking {
                    return Err(format!("{lacking} is lost, and {text} is not"));
                } else if log != note.log
                    || writer.places.iter().any(|(own, told)| own == text && *told != place)
                {
                    return Err(format!("{text} is not where it was sent, or where its caller was told"));
                } else if note.way != Way::Later
                    && last.insert((log, note.way == Way::Pipe), place) > Some(place)
                {
                    return Err(format!("{text} overtook an earlier note of its sender"));
                } else if in_section.insert(log, place).is_some_and(|before| !is_unbroken(before)) {
                    return Err(format!("another note came before {text}, under its lock"));
                }
            }
            if matches!(step, Step::Section(.., Then::Continue)) {
                scheduled.clear();
            }
        }
        if let Some(lacking) = lacking.filter(|_| writer.is_whole) {
            return Err(format!("{lacking} is lost"));
        }
    }
    found.pop_first().map_or(Ok(()), |(text, _)| Err(format!("{text} failed, and took effect")))
}
