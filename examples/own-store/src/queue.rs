//! Finding, leasing and keeping work.

use std::{collections::BTreeMap, time::Duration};

use outlast_core::{
    InstanceId,
    backend::{
        Claim, Claimed, ClaimedInstance, Key, Lease, Millis, Queue, QueueKind, Queues, Renew, Renewal,
    },
};

use crate::tables::Tables;

/// A head or a task in its queue. A real store keeps these in an index, by queue and due time.
struct Item {
    queue: Queue,
    due: Millis,
    instance: InstanceId,
    task: Option<Key>,
}

impl Tables {
    pub(crate) fn queues(&self, now: Millis) -> Queues {
        let mut earliest = BTreeMap::new();
        for item in self.items() {
            earliest.entry(item.queue).or_insert(item.due);
        }
        Queues::new(now, earliest.into_iter().collect())
    }

    pub(crate) fn claim(&mut self, claim: &Claim, now: Millis) -> Claimed {
        let items = self.items();
        let mut claimed = Claimed::new(now);
        for (queue, most) in &claim.wants {
            for item in items.iter().filter(|item| item.queue == *queue && item.due <= now).take(*most) {
                self.lease(item, claim, &mut claimed);
            }
        }
        claimed
    }

    pub(crate) fn renew(&mut self, renew: &Renew, now: Millis) -> Vec<Renewal> {
        renew
            .leases
            .iter()
            .map(|lease| self.extend(lease, renew.lease, now).unwrap_or(Renewal::Lost))
            .collect()
    }

    /// All that is queued, earliest first. What is leased is there too, due when its lease expires.
    fn items(&self) -> Vec<Item> {
        let mut items = Vec::new();
        for (id, instance) in &self.instances {
            if let Some(head) = &instance.head
                && let Some(due) = head.schedule.due
            {
                let queue = Queue { kind: QueueKind::Instances, route: head.route.clone() };
                items.push(Item { queue, due, instance: id.clone(), task: None });
            }
            for task in instance.tasks.values() {
                let queue = Queue { kind: QueueKind::Tasks, route: task.route.clone() };
                items.push(Item {
                    queue,
                    due: task.schedule.due,
                    instance: id.clone(),
                    task: Some(task.key),
                });
            }
        }
        items.sort_by_key(|item| item.due);
        items
    }

    fn lease(&mut self, item: &Item, claim: &Claim, claimed: &mut Claimed) {
        let Some(instance) = self.instances.get_mut(&item.instance) else { return };
        let waiting = instance.has_waiting(claimed.now);
        if let Some(task) = item.task.and_then(|key| instance.tasks.get_mut(&key)) {
            task.schedule.claim(claim.token, claim.lease, claimed.now);
            claimed.tasks.push(task.clone());
        } else if let (None, Some(head)) = (item.task, &mut instance.head) {
            head.schedule.claim(claim.token, claim.lease, claimed.now);
            let stored = head.read(&item.instance);
            claimed.instances.push(ClaimedInstance::new(stored, head.schedule.deliveries, waiting));
        }
    }

    /// Gives `None` if the head or the task is gone.
    fn extend(&mut self, lease: &Lease, by: Duration, now: Millis) -> Option<Renewal> {
        let instance = self.instances.get_mut(&lease.instance)?;
        Some(match lease.task {
            Some(key) => instance.tasks.get_mut(&key)?.schedule.renew(lease.token, by, now),
            None => instance.head.as_mut()?.schedule.renew(lease.token, by, now),
        })
    }
}
