//! Counts, and a task's count of deliveries.

use std::collections::BTreeMap;

use outlast_core::backend::{Census, InstanceKind, Millis, Queue, QueueDepth, QueueKind, Recount};

use crate::tables::Tables;

impl Tables {
    pub(crate) fn census(&self, now: Millis) -> Census {
        let (mut census, mut queues) = (Census::new(now), BTreeMap::new());
        for instance in self.instances.values() {
            let head = instance.head.as_ref();
            if let Some(head) = head.filter(|head| head.listing.kind == InstanceKind::ORCHESTRATION) {
                census.add(head.listing.status.code(), 1);
            }
            let own = head.and_then(|head| Some((QueueKind::Instances, &head.route, head.schedule.due?)));
            let tasks =
                instance.tasks.values().map(|task| (QueueKind::Tasks, &task.route, task.schedule.due));
            for (kind, route, at) in own.into_iter().chain(tasks).filter(|&(.., at)| at <= now) {
                let (first, due) = queues.entry(Queue { kind, route: route.clone() }).or_insert((at, 0));
                (*first, *due) = (at.min(*first), *due + 1);
            }
        }
        census
            .queues
            .extend(queues.into_iter().map(|(queue, (first, due))| QueueDepth::new(queue, first, Some(due))));
        census
    }

    pub(crate) fn recount(&mut self, recount: &Recount) {
        let instance = self.instances.get_mut(&recount.instance);
        if let Some(task) = instance.and_then(|instance| instance.tasks.get_mut(&recount.task)) {
            task.schedule.deliveries = recount.deliveries;
        }
    }
}
