//! Changes a schedule's times, policies and runs in place, so that it keeps its counts and its open runs.

use super::{Owner, Steered, schedule::unusable};
use crate::{
    HistoryEvent, Invalid, ParentEnd, Payload, Schedule, Timestamp,
    backend::TaskStart,
    format::{Sweep, keys},
    history::HistoryReader,
    names::StartOptions,
    retry::StoredPolicy,
    schedule::Ledger,
    store::Fault,
};

/// All that a user says of a schedule, checked.
#[derive(Clone, Debug)]
pub struct ScheduleChange {
    schedule: Schedule,
    options: StartOptions,
    input: Payload,
}

impl ScheduleChange {
    /// Checks a schedule whose runs are to have these options and this input.
    pub fn new(
        schedule: Schedule,
        mut options: StartOptions,
        input: Payload,
        now: Timestamp,
    ) -> Result<Self, Invalid> {
        Ledger::first_time(&schedule, now)?;
        check_run_options(&options)?;
        if let Some(policy) = options.retry.take() {
            options.terms.edit().retry = Some(StoredPolicy::new(policy));
        }
        Ok(Self { schedule, options, input })
    }

    /// `model`, the start that runs copy, with the new options and input.
    fn applied_to(&self, mut model: HistoryEvent) -> HistoryEvent {
        if let HistoryEvent::Started { name, version, input, terms, tags, .. } = &mut model {
            let options = self.options.clone();
            (*name, *version) = (options.name.into_owned(), options.version.map(String::from));
            (*input, *terms, *tags) = (self.input.clone(), options.terms, options.tags);
        }
        model
    }
}

pub(super) fn check_run_options(options: &StartOptions) -> Result<(), Invalid> {
    let unfit = [
        ("id", options.check()?.is_some()),
        ("start_at", options.start_at.is_some()),
        ("on_parent_end", options.terms.on_parent_end() != ParentEnd::RunOn),
    ];
    let Some((field, _)) = unfit.into_iter().find(|(_, is_set)| *is_set) else { return Ok(()) };
    let problem = "cannot be set for the runs of a schedule";
    Err(Invalid::malformed(format!("the orchestration's `{field}`"), problem))
}

impl Owner {
    /// A change that changes nothing writes nothing.
    ///
    /// The outcomes of open runs are addressed to the schedule's execution, so that must stay. A new model is
    /// therefore appended to its history, and the pages before the model are swept.
    pub(super) async fn change_schedule(
        &mut self,
        mut ledger: Ledger,
        change: &ScheduleChange,
        at: Timestamp,
    ) -> Result<Steered, Fault> {
        let execution = self.record.execution;
        let read = HistoryReader::new(&self.store, &self.id, execution, &self.record.log, ledger.model).one();
        let old_model = match read.await {
            Ok(model) => model,
            // Another change may have swept it since the record was read.
            Err(fault) => return self.check_unchanged().await.and(Err(fault)),
        };
        let model = change.applied_to(old_model.clone());
        ledger.change(change.schedule.clone(), at).map_err(unusable)?;
        if model == old_model {
            return self.save_ledger(&ledger, at).await;
        }
        ledger.model = self.record.log.end();
        let mut next = self.with_ledger(&ledger, at);
        next.name = change.options.name.to_string();
        next.version = change.options.version.as_deref().map(str::to_owned);
        let (pages, _) = self.paginate(&mut next, &[model]);
        let sweep = ledger.model.page.checked_sub(1).map(|last| {
            Sweep::new((keys::history(execution, 0), keys::history(execution, last))).task(TaskStart::At(0))
        });
        let ops = self.stage(pages, sweep.into_iter().collect()).await?;
        self.write(Some(next), ops, false).await.map(|()| Steered::Done)
    }
}
