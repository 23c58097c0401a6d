//! Checking a chunk's guards, and applying it.

use outlast_core::{
    InstanceId,
    backend::{
        Change, Chunk, Head, HeadSchedule, Key, Millis, Op, StoredTask, TaskSchedule, Update, Written,
    },
};

use crate::tables::{Instance, StoredHead, Tables};

impl Tables {
    /// Checks every guard before it changes anything, so there is never anything to roll back.
    pub(crate) fn write(&mut self, chunk: &Chunk, now: Millis) -> Written {
        let changes = chunk.changes();
        let refused: Vec<_> = (0..changes.len()).filter(|&at| !self.admits(&changes[at])).collect();
        if !refused.is_empty() {
            return Written::Refused(refused);
        }
        for change in changes {
            self.apply(change, now);
        }
        let first = changes.first().and_then(|change| self.instances.get(&change.instance));
        Written::Applied { waiting: first.is_some_and(|instance| instance.has_waiting(now)) }
    }

    fn admits(&self, change: &Change) -> bool {
        let nothing = Instance::default();
        let instance = self.instances.get(&change.instance).unwrap_or(&nothing);
        HeadSchedule::admits(instance.head.as_ref().map(|head| &head.schedule), change.expect)
            && change.ops.iter().all(|op| instance.admits(op))
    }

    fn apply(&mut self, change: &Change, now: Millis) {
        let instance = self.instances.entry(change.instance.clone()).or_default();
        for op in &change.ops {
            instance.apply(&change.instance, op.clone(), &mut self.posted, now);
        }
        // The head comes last, because its due time depends on what the ops leave in the inbox.
        instance.head = instance.take_head_after(change, now);
        if instance.is_empty() {
            self.instances.remove(&change.instance);
        }
    }
}

impl Instance {
    fn admits(&self, op: &Op) -> bool {
        match op {
            Op::InsertPage(key, _) => !self.pages.contains_key(key),
            Op::UpdateTask { key, .. } | Op::FinishTask(key, _) | Op::CancelTask(key) => {
                TaskSchedule::admits(self.tasks.get(key).map(|task| &task.schedule), op)
            }
            _ => true,
        }
    }

    fn apply(&mut self, id: &InstanceId, op: Op, posted: &mut i64, now: Millis) {
        match op {
            Op::PutPage(key, body) | Op::InsertPage(key, body) => _ = self.pages.insert(key, body),
            Op::RemovePage(key) => _ = self.pages.remove(&key),
            Op::Post(body) => {
                self.inbox.insert(Key::new(0, *posted), body);
                *posted += 1;
            }
            Op::SetTimer(key, body) => _ = self.inbox.insert(key, body),
            Op::RemoveMessage(key) => _ = self.inbox.remove(&key),
            Op::AddTask { key, route, body, start } => {
                let schedule = TaskSchedule::new(start, now);
                self.tasks.insert(key, StoredTask::new(id.clone(), key, route, body, None, schedule));
            }
            Op::UpdateTask { key, progress, start, .. } => {
                self.tasks.entry(key).and_modify(|task| {
                    task.progress = progress.or(task.progress.take());
                    task.schedule.update(start, now);
                });
            }
            Op::CancelTask(key) => {
                _ = self.tasks.entry(key).and_modify(|task| task.schedule.cancelled = true)
            }
            Op::FinishTask(key, _) | Op::RemoveTask(key) => _ = self.tasks.remove(&key),
        }
    }

    /// Takes the head out, and gives what `change` makes of it.
    fn take_head_after(&mut self, change: &Change, now: Millis) -> Option<StoredHead> {
        let old = self.head.take();
        let schedule =
            HeadSchedule::after(old.as_ref().map(|head| head.schedule), change, self.first_message(), now)?;
        let Head::Update(Update { state: Some(state), .. }) = &change.head else {
            return old.map(|head| StoredHead { schedule, ..head });
        };
        // `Chunk::validate` has made sure that a new head comes with a listing.
        let listing = state.listing.clone().or(old.map(|head| head.listing))?;
        Some(StoredHead { record: state.record.clone(), route: state.route.clone(), listing, schedule })
    }
}
