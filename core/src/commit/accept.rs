//! An operator accepts that the code now gives the recorded steps other inputs.

use super::Owner;
use crate::{
    HistoryEvent, Timestamp,
    history::{HistoryReader, Position},
    store::Fault,
};

impl Owner {
    /// Records the acceptance for the steps so far, and resumes the instance in the same write. Returns false if
    /// there is nothing to record. An SDK replays its own steps, so the engine compares none of their inputs.
    pub(super) async fn accept_inputs(&mut self, at: Timestamp) -> Result<bool, Fault> {
        if self.record.is_guest {
            return Ok(false);
        }
        // A duty may begin another execution, whose steps are then the ones to accept.
        self.settle(true).await?;
        let (record, mut last_step) = (&self.record, 0);
        let mut reader =
            HistoryReader::new(&self.store, &self.id, record.execution, &record.log, Position::default());
        while !reader.is_finished() {
            let events = reader.next_batch().await?;
            last_step = events.iter().filter_map(HistoryEvent::new_step).fold(last_step, u32::max);
        }
        if last_step <= record.leniency().accepted_step {
            return Ok(false);
        }
        let mut next = self.next_record(at);
        let mut events = vec![HistoryEvent::InputsAccepted { at, last_step }];
        events.extend(std::mem::take(&mut next.suspended).then_some(HistoryEvent::Resumed { at }));
        next.note_events(&events);
        super::steer::retry_now(&mut next);
        self.append(next, events, Vec::new(), &[], false).await.map(|_| true)
    }
}
