//! The index of what is due, and the claims and renewals that move items in it.

use std::collections::{BTreeMap, BTreeSet};

use outlast_core::{
    InstanceId,
    backend::{
        Claim, Claimed, ClaimedInstance, Key, Millis, Queue, QueueKind, QueueQuery, Renew, Renewal,
        StoredTask,
    },
};

use crate::tables::{StoredHead, Tables};

/// Every queue that holds anything, with its items in the order that they are due.
#[derive(Default)]
pub(crate) struct QueueIndex(BTreeMap<Queue, BTreeSet<Item>>);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Item {
    due: Millis,
    instance: InstanceId,
    task: Option<Key>,
}

/// Where a head or a task stands in the index.
#[derive(PartialEq)]
pub(crate) struct Place(Queue, Item);

impl Place {
    pub(crate) fn of_head(id: &InstanceId, head: &StoredHead) -> Option<Self> {
        let item = Item { due: head.schedule.due?, instance: id.clone(), task: None };
        Some(Self(Queue { kind: QueueKind::Instances, route: head.route.clone() }, item))
    }

    pub(crate) fn of_task(task: &StoredTask) -> Self {
        let item = Item { due: task.schedule.due, instance: task.instance.clone(), task: Some(task.key) };
        Self(Queue { kind: QueueKind::Tasks, route: task.route.clone() }, item)
    }
}

impl QueueIndex {
    pub(crate) fn shift(&mut self, from: Option<Place>, to: Option<Place>) {
        if from == to {
            return;
        }
        if let Some(Place(queue, item)) = to {
            self.0.entry(queue).or_default().insert(item);
        }
        if let Some(Place(queue, item)) = from
            && let Some(items) = self.0.get_mut(&queue)
            && items.remove(&item)
            && items.is_empty()
        {
            self.0.remove(&queue);
        }
    }

    /// Changes a head's schedule and keeps its place in step.
    fn move_head<T>(
        &mut self,
        id: &InstanceId,
        head: &mut StoredHead,
        step: impl FnOnce(&mut StoredHead) -> T,
    ) -> T {
        let from = Place::of_head(id, head);
        let outcome = step(head);
        self.shift(from, Place::of_head(id, head));
        outcome
    }

    /// Changes a task's schedule and keeps its place in step.
    pub(crate) fn move_task<T>(
        &mut self,
        task: &mut StoredTask,
        step: impl FnOnce(&mut StoredTask) -> T,
    ) -> T {
        let from = Place::of_task(task);
        let outcome = step(task);
        self.shift(Some(from), Some(Place::of_task(task)));
        outcome
    }

    pub(crate) fn first_due(&self, query: &QueueQuery) -> Vec<(Queue, Millis)> {
        let covered = self.0.iter().filter(|(queue, _)| query.covers(&queue.route));
        covered.filter_map(|(queue, items)| Some((queue.clone(), items.first()?.due))).collect()
    }

    fn due(&self, queue: &Queue, most: usize, now: Millis) -> impl Iterator<Item = &Item> {
        self.0.get(queue).into_iter().flatten().take_while(move |item| item.due <= now).take(most)
    }
}

impl Tables {
    pub(crate) fn claim(&mut self, claim: &Claim, now: Millis) -> Claimed {
        let mut claimed = Claimed::new(now);
        for (queue, most) in &claim.wants {
            let due: Vec<Item> = self.queues.due(queue, *most, now).cloned().collect();
            for Item { instance: id, task, .. } in due {
                let Some(instance) = self.instances.get_mut(&id) else { continue };
                let waiting = instance.has_waiting(now);
                if let Some(task) = task.and_then(|key| instance.tasks.get_mut(&key)) {
                    self.queues.move_task(task, |task| task.schedule.claim(claim.token, claim.lease, now));
                    claimed.tasks.push(task.clone());
                } else if let (None, Some(head)) = (task, &mut instance.head) {
                    self.queues
                        .move_head(&id, head, |head| head.schedule.claim(claim.token, claim.lease, now));
                    claimed.instances.push(ClaimedInstance::new(
                        head.read(&id),
                        head.schedule.deliveries,
                        waiting,
                    ));
                }
            }
        }
        claimed
    }

    pub(crate) fn renew(&mut self, renew: &Renew, now: Millis) -> Vec<Renewal> {
        let renewals = renew.leases.iter().map(|lease| {
            let (id, token) = (&lease.instance, lease.token);
            let instance = self.instances.get_mut(id)?;
            Some(match lease.task {
                Some(key) => {
                    let task = instance.tasks.get_mut(&key)?;
                    self.queues.move_task(task, |task| task.schedule.renew(token, renew.lease, now))
                }
                None => {
                    let head = instance.head.as_mut()?;
                    self.queues.move_head(id, head, |head| head.schedule.renew(token, renew.lease, now))
                }
            })
        });
        renewals.map(|renewal| renewal.unwrap_or(Renewal::Lost)).collect()
    }
}
