//! Applying a chunk. Everything that can fail comes before the first change, so nothing needs undoing.

use outlast_core::{
    InstanceId,
    backend::{
        Change, Chunk, Head, HeadSchedule, Key, Millis, Op, StoreError, StoredTask, TaskSchedule, Update,
        Written,
    },
};

use crate::{
    queue::Place,
    tables::{Instance, StoredHead, Tables},
};

impl Tables {
    pub(crate) fn write(&mut self, chunk: &Chunk, now: Millis) -> Result<Written, StoreError> {
        let changes = chunk.changes();
        let refused: Vec<usize> = (0..changes.len()).filter(|&at| !self.admits(&changes[at])).collect();
        if !refused.is_empty() {
            return Ok(Written::Refused(refused));
        }
        for change in changes {
            let mut instance = self.instances.remove(&change.instance).unwrap_or_default();
            for op in &change.ops {
                self.apply_op(&change.instance, &mut instance, op, now);
            }
            self.apply_head(&mut instance, change, now);
            if !instance.is_empty() {
                self.instances.insert(change.instance.clone(), instance);
            }
        }
        let first = changes.first().and_then(|change| self.instances.get(&change.instance));
        Ok(Written::Applied { waiting: first.is_some_and(|instance| instance.has_waiting(now)) })
    }

    fn admits(&self, change: &Change) -> bool {
        let nothing = Instance::default();
        let instance = self.instances.get(&change.instance).unwrap_or(&nothing);
        HeadSchedule::admits(instance.head.as_ref().map(|head| &head.schedule), change.expect)
            && change.ops.iter().all(|op| match op {
                Op::InsertPage(key, _) => !instance.pages.contains_key(key),
                Op::UpdateTask { key, .. } | Op::FinishTask(key, _) | Op::CancelTask(key) => {
                    TaskSchedule::admits(instance.tasks.get(key).map(|task| &task.schedule), op)
                }
                _ => true,
            })
    }

    fn apply_op(&mut self, id: &InstanceId, instance: &mut Instance, op: &Op, now: Millis) {
        match op {
            Op::PutPage(key, body) | Op::InsertPage(key, body) => {
                drop(instance.pages.insert(*key, body.clone()))
            }
            Op::RemovePage(key) => drop(instance.pages.remove(key)),
            Op::Post(body) => {
                self.posted += 1;
                instance.inbox.insert(Key::new(0, self.posted), body.clone());
            }
            Op::SetTimer(key, body) => drop(instance.inbox.insert(*key, body.clone())),
            Op::RemoveMessage(key) => drop(instance.inbox.remove(key)),
            Op::AddTask { key, route, body, start } => {
                let schedule = TaskSchedule::new(*start, now);
                let task = StoredTask::new(id.clone(), *key, route.clone(), body.clone(), None, schedule);
                let place = Place::of_task(&task);
                let replaced = instance.tasks.insert(*key, task);
                self.queues.shift(replaced.as_ref().map(Place::of_task), Some(place));
            }
            Op::UpdateTask { key, progress, start, .. } => {
                if let Some(task) = instance.tasks.get_mut(key) {
                    task.progress = progress.clone().or(task.progress.take());
                    self.queues.move_task(task, |task| task.schedule.update(*start, now));
                }
            }
            Op::CancelTask(key) => {
                if let Some(task) = instance.tasks.get_mut(key) {
                    task.schedule.cancelled = true;
                }
            }
            Op::FinishTask(key, _) | Op::RemoveTask(key) => {
                self.queues.shift(instance.tasks.remove(key).as_ref().map(Place::of_task), None);
            }
        }
    }

    fn apply_head(&mut self, instance: &mut Instance, change: &Change, now: Millis) {
        let id = &change.instance;
        let old = instance.head.take();
        let old_place = old.as_ref().and_then(|head| Place::of_head(id, head));
        let old_cursor = old.as_ref().map(|head| head.cursor(id));
        let schedule = HeadSchedule::after(
            old.as_ref().map(|head| head.schedule),
            change,
            instance.first_message(),
            now,
        );
        instance.head = schedule.and_then(|schedule| match &change.head {
            Head::Update(Update { state: Some(state), .. }) => Some(StoredHead {
                schedule,
                record: state.record.clone(),
                route: state.route.clone(),
                listing: state.listing.clone().or(old.map(|head| head.listing))?,
            }),
            _ => Some(StoredHead { schedule, ..old? }),
        });
        self.queues.shift(old_place, instance.head.as_ref().and_then(|head| Place::of_head(id, head)));
        let cursor = instance.head.as_ref().map(|head| head.cursor(id));
        if cursor != old_cursor {
            if let Some(old_cursor) = &old_cursor {
                self.listing.remove(old_cursor);
            }
            self.listing.extend(cursor);
        }
    }
}
