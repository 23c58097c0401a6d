//! Where to cut a history for a rewind, and when to refuse one. It is pure.
//!
//! A plain rewind cuts after the last step that must stay, so it forgets nothing. A rewind to a step can forget
//! later ones, and needs force if they had an effect.

use std::collections::{BTreeSet, HashSet};

use super::{
    Calls, Hazard, HistoryEvent, Role, StepRef, Timeline, Undone,
    calls::{Call, Undo},
};
use crate::InstanceId;

/// How many single events all the rewinds of an execution can take back. The record lists them.
pub(crate) const MOST_TAKEN_BACK: usize = 4096;

/// What is known of an execution that has ended.
pub(crate) struct Evidence<'a> {
    pub(crate) instance: &'a InstanceId,
    pub(crate) timeline: Timeline<'a>,
    pub(crate) calls: Calls<'a>,
    /// The activities that a worker is running now, by step.
    pub(crate) running: HashSet<u32>,
    /// Whether outcomes that came after the end were kept. The first release dropped them.
    pub(crate) keeps_outcomes: bool,
}

/// Where a rewind cuts.
#[derive(Debug, Default)]
pub(crate) struct Cut {
    /// The place of the first event of the stretch to undo.
    pub(crate) place: usize,
    /// Single events before that to undo too.
    pub(super) earlier: Vec<u64>,
    /// Whether the place lies among the actions of one run of the code.
    pub(super) continues_run: bool,
    /// For a rewind to a step, the place of that step.
    pub(super) chosen: Option<usize>,
    /// The steps before the cut that run again as new calls, whatever their outcomes.
    pub(super) anew: BTreeSet<u32>,
}

impl Cut {
    /// What it undoes of a history of this length.
    pub(crate) fn undone(&self, length: usize) -> Undone {
        let earlier = Some(self.earlier.clone()).filter(|earlier| !earlier.is_empty());
        Undone { start: self.place as u64, end: length as u64, earlier }
    }
}

impl<'a> Evidence<'a> {
    pub(crate) fn new(instance: &'a InstanceId, history: &'a [HistoryEvent]) -> Self {
        let timeline = Timeline::new(history);
        Self {
            instance,
            calls: Calls::new(&timeline),
            timeline,
            running: HashSet::new(),
            keeps_outcomes: true,
        }
    }

    /// Takes each call with no outcome to be running, as it may be when the rewind comes.
    pub(crate) fn with_open_calls_running(mut self) -> Self {
        self.running = self.calls.iter().filter(|call| !call.has_outcome()).map(Call::last_step).collect();
        self
    }

    /// The cut of a plain rewind. With `force`, the ending runs again even after a saga has been undone.
    pub(crate) fn plain_cut(&self, force: bool) -> Result<Cut, Hazard> {
        let mut cut = self.cut_tail();
        if let Some((_, HistoryEvent::Failed { independent: Some(events), .. })) = self.timeline.ending() {
            cut.earlier = events.iter().copied().filter(|&event| event < cut.place as u64).collect();
        }
        let is_failed = matches!(self.timeline.ending(), Some((_, HistoryEvent::Failed { .. })));
        let retries =
            !cut.earlier.is_empty() || self.calls.iter().any(|call| call.failed_at >= Some(cut.place));
        match self.calls.undos.last().and_then(|undo| self.first_step_of(undo)) {
            Some(first) if is_failed && !force && !retries && self.calls.owed().next().is_none() => {
                Err(Hazard::Compensated(first))
            }
            _ => Ok(cut),
        }
    }

    /// The cut before the failures that no step follows, or else before the ending.
    pub(crate) fn cut_tail(&self) -> Cut {
        let at = |place| Cut { place, ..Cut::default() };
        let ending = match self.timeline.ending() {
            Some((place, HistoryEvent::Failed { .. })) => place,
            other => return at(other.map_or(self.timeline.history.len(), |(place, _)| place)),
        };
        let fixed = self.last_fixed();
        let is_in_tail = |&place: &usize| Some(place) > fixed && place < ending;
        if let Some(failed) = self.calls.iter().filter_map(|call| call.failed_at).filter(is_in_tail).min() {
            // An SDK counts the attempts that it replays, so the earlier ones must go too.
            let of_sdk = self.calls.iter().filter(|call| call.event.imprint().is_some());
            return at(of_sdk
                .flat_map(|call| call.failures.iter().copied())
                .filter(is_in_tail)
                .fold(failed, usize::min));
        }
        let last = |is_it: fn(&HistoryEvent) -> bool| {
            self.timeline
                .events()
                .rfind(|&(place, event)| place < ending && is_it(event))
                .map(|(place, _)| place)
        };
        let fixed = fixed.max(last(|event| matches!(event, HistoryEvent::StepCancelled { .. })));
        match (last(HistoryEvent::runs_code), fixed) {
            (run, Some(action)) if run < fixed => Cut { continues_run: true, ..at(action + 1) },
            (run, _) => at(run.unwrap_or(ending)),
        }
    }

    /// The place of the last action that a plain rewind must keep.
    fn last_fixed(&self) -> Option<usize> {
        let calls = self.calls.iter().map(|call| call.place);
        let mut fixed = calls.chain(self.calls.fired.iter().map(|timer| timer.created_at)).max();
        // The result of a later attempt can stand in for the attempt or the pause that is open at the cut, so that
        // attempt need not stay. But an SDK's pause is a timer like any other, which no result can end.
        let mut retried: Vec<_> = self.calls.iter().filter(|call| !call.later_attempts.is_empty()).collect();
        retried.sort_unstable_by_key(|call| call.failures.first().copied());
        for call in retried {
            let is_pausing_sdk = call.event.imprint().is_some() && call.failures.first().copied() < fixed;
            let stays = self.is_running(call) || (is_pausing_sdk && call.completed_at.is_some());
            let attempts = call.later_attempts.iter().filter(|attempt| stays || !attempt.follows_pause);
            fixed = fixed.max(attempts.map(|attempt| attempt.place).max());
        }
        fixed
    }

    /// For each failed call before `cut` to which the code did not react with a step, the events that a rewind would
    /// take back to retry it. The latest failure comes first. Only a replay can tell whether later steps need them.
    pub(crate) fn unanswered_failures(&self, cut: usize) -> Vec<Vec<u64>> {
        let is_candidate = |call: &&Call<'_>| {
            call.completed_at.is_none() && call.compensation().is_none() && !self.calls.is_undone(call)
        };
        let live = &self.timeline.live;
        let events_of = |call: &Call<'_>| {
            let failed = call.failed_at.filter(|&failed| failed < cut)?;
            let own = call.failures.iter().chain(&call.own_events).copied().filter(|&place| place > failed);
            let mut places: BTreeSet<_> = own.chain([failed]).collect();
            for &(place, event) in &live[live.partition_point(|&(place, _)| place <= failed)..] {
                match (event, event.role()) {
                    (HistoryEvent::SideEffect { .. }, _) => _ = places.insert(place),
                    (HistoryEvent::RulesAdopted { .. }, _) => {}
                    (_, Role::Input | Role::Note) => break,
                    _ if places.contains(&place) => {}
                    (_, Role::Action | Role::Marker) => return None,
                }
            }
            Some(places.into_iter().map(|place| place as u64).collect::<Vec<_>>())
        };
        let mut failures: Vec<_> = self.calls.iter().filter(is_candidate).filter_map(events_of).collect();
        failures.sort_unstable_by(|a, b| b.cmp(a));
        failures
    }

    /// The cut of a rewind to `step`, or `None` if the execution has waited for no such step.
    pub(crate) fn cut_at(&self, step: u32, force: bool) -> Option<Result<Cut, Hazard>> {
        let step = self.calls.of_step(step).map_or(step, |call| call.step);
        let (chosen, event) = self.timeline.events().find(|(_, event)| event.new_step() == Some(step))?;
        StepRef::of(self.instance, event)?;
        let cut = Cut { place: self.timeline.after_taking(step)?, chosen: Some(chosen), ..Cut::default() };
        Some(self.check(cut, force))
    }

    fn check(&self, mut cut: Cut, force: bool) -> Result<Cut, Hazard> {
        let stray = self.stray_compensations();
        if !force && !stray.is_empty() {
            return Err(Hazard::KeysInDoubt(stray));
        }
        let (mut undone, mut cancelled_out) = (HashSet::new(), HashSet::new());
        for undo in self.calls.undos.iter().filter(|undo| undo.place >= cut.place) {
            let kept = undo.steps.first().and_then(|&first| self.timeline.after_taking(first));
            if let Some(first) =
                self.first_step_of(undo).filter(|_| kept.is_some_and(|kept| kept < cut.place))
            {
                return Err(Hazard::Compensated(first));
            }
            undone.extend(undo.steps.iter().copied());
            cancelled_out.extend((undo.is_exact && self.calls.is_settled(undo)).then_some(undo.number));
        }
        let exact = self.calls.undos.iter().filter(|undo| cancelled_out.contains(&undo.number));
        let without_effect: HashSet<_> = exact.flat_map(|undo| undo.steps).collect();
        // Even a step that failed may have had its effect, which only its key or its compensation makes harmless.
        let unsettled =
            self.calls.undos.iter().filter(|undo| undo.place >= cut.place && !self.calls.is_settled(undo));
        let still_owed: HashSet<_> = unsettled.flat_map(|undo| undo.steps).collect();
        let mut lost = Vec::new();
        for call in self.calls.iter() {
            let is_repeated = cut.chosen == Some(call.place) && call.completed_at.is_some();
            if call.place < cut.place && (is_repeated || undone.contains(&call.step)) {
                cut.anew.insert(call.step);
            }
            let is_cancelled_out = without_effect.contains(&call.step)
                || call.compensation().is_some_and(|compensation| cancelled_out.contains(&compensation.undo));
            let is_forgotten = call.place >= cut.place || cut.anew.contains(&call.step);
            // A later attempt that is still running would report under a step that no longer counts.
            let loses_attempt = self.is_running(call)
                && call.later_attempts.last().is_some_and(|last| last.place >= cut.place);
            let may_have_effect = self.may_have_effect(call) || still_owed.contains(&call.step);
            if loses_attempt || (is_forgotten && !is_cancelled_out && may_have_effect) {
                lost.extend(StepRef::of(self.instance, call.event));
            }
        }
        if force || lost.is_empty() { Ok(cut) } else { Err(Hazard::Forgets(lost)) }
    }

    fn first_step_of(&self, undo: &Undo<'_>) -> Option<StepRef> {
        StepRef::of(self.instance, self.calls.of_step(*undo.steps.first()?)?.event)
    }

    /// Whether its outcome is still to come, with nothing sent again.
    pub(super) fn is_running(&self, call: &Call<'_>) -> bool {
        let is_operation = matches!(call.event, HistoryEvent::EntityCalled { .. });
        !call.has_outcome()
            && (self.running.contains(&call.last_step()) || (is_operation && self.keeps_outcomes))
    }

    /// A child that has not completed may have taken steps of its own.
    fn may_have_effect(&self, call: &Call<'_>) -> bool {
        call.has_changed_something()
            || call.is_child()
            || self.is_running(call)
            || (!call.has_outcome() && !self.keeps_outcomes)
    }
}
