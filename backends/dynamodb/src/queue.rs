//! Finding work through the index of queues, and leasing it by conditional updates of the table.

use std::collections::{BTreeMap, BTreeSet};

use aws_sdk_dynamodb::types::{AttributeValue::Bool, ReturnValue};
use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};
use outlast_core::{
    InstanceId,
    backend::{
        Claim, Claimed, ClaimedInstance, Lease, Millis, Queue, QueueKind, QueueQuery, Queues, Renew, Renewal,
        Schedule, StoreError,
    },
};

use crate::{
    expression::Expression,
    item::{Fields, Part, binary, number, queue_name, shard_of, text},
    migrate::QUEUES,
    recent::Queued,
    store::{Shared, now},
    table::{AT_ONCE, Query, Updated},
    write::held_under,
};

/// The most items that one claim takes from one queue.
const MOST_CLAIMED: usize = 512;
/// How many more items than its quota a claim looks at in each shard, in case others take the first.
const SPARES: usize = 8;

impl Shared {
    /// The partition of the index in which `id` waits in `queue`.
    pub(crate) fn shard_for(&self, id: &InstanceId, queue: &Queue) -> String {
        self.shard(queue, shard_of(id, self.shards))
    }

    pub(crate) async fn queues(&self, query: &QueueQuery) -> Result<Queues, StoreError> {
        let registered = self.registered(query).await?;
        let shards = registered.iter().flat_map(|(queue, &shards)| (0..shards).map(move |n| (queue, n)));
        let reads = shards.map(|(queue, shard)| async move {
            let first = self.front(queue, shard, 1).await?.pop();
            Ok::<_, StoreError>(first.map(|(due, _)| (queue.clone(), due)))
        });
        let mut firsts = concurrently(reads.collect()).await?;
        firsts.extend(self.recent.lock().queued().map(|(queue, due, _)| Some((queue.clone(), due))));
        let mut earliest = BTreeMap::new();
        for (queue, due) in firsts.into_iter().flatten() {
            let first = earliest.entry(queue).or_insert(due);
            *first = due.min(*first);
        }
        Ok(Queues::new(now(), earliest.into_iter().collect()))
    }

    pub(crate) async fn claim(&self, claim: &Claim) -> Result<Claimed, StoreError> {
        let wants = claim.wants.iter().map(|(queue, most)| self.claim_from(queue, *most, claim));
        let outcomes: Vec<_> = stream::iter(wants.collect::<Vec<_>>()).buffer_unordered(4).collect().await;
        let (mut claimed, mut failure) = (Claimed::new(now()), None);
        for outcome in outcomes.into_iter().flatten() {
            failure = outcome.and_then(|item| add(&mut claimed, item)).err().or(failure);
        }
        // An error would leave the items that were taken leased to nobody.
        match failure {
            Some(error) if claimed.instances.is_empty() && claimed.tasks.is_empty() => Err(error),
            _ => Ok(claimed),
        }
    }

    pub(crate) async fn renew(&self, renew: &Renew) -> Result<Vec<Renewal>, StoreError> {
        concurrently(renew.leases.iter().map(|lease| self.extend(lease, renew)).collect()).await
    }

    async fn extend(&self, lease: &Lease, renew: &Renew) -> Result<Renewal, StoreError> {
        let mut item = held_under(lease.token);
        item.set("due", number(Schedule::expiry(renew.lease, now())));
        let (part, returns) = match lease.task {
            Some(key) => (Part::Task(key), ReturnValue::AllNew),
            None => (Part::Head, ReturnValue::None),
        };
        Ok(match self.table.update(self.key(&lease.instance, part), &item, returns).await? {
            Updated::Yes(task) if task.flag("cancelled") => Renewal::Cancelled,
            Updated::Yes(_) => Renewal::Held,
            Updated::No { .. } => Renewal::Lost,
        })
    }

    /// Tries the earliest candidates together, and then the next ones in place of those that others took.
    async fn claim_from(&self, queue: &Queue, most: usize, claim: &Claim) -> Vec<Result<Fields, StoreError>> {
        let most = most.min(MOST_CLAIMED);
        let mut candidates = match self.candidates(queue, most).await {
            Ok(candidates) => candidates.into_iter(),
            Err(error) => return vec![Err(error)],
        };
        let mut outcomes = Vec::new();
        loop {
            let untried = (candidates.by_ref())
                .filter(|(due, item)| self.recent.lock().begin_claim(item, queue, *due))
                .take(most - outcomes.len());
            let wave: Vec<_> = untried.map(|(_, item)| self.lease(item, queue, claim)).collect();
            if wave.is_empty() {
                return outcomes;
            }
            let replies: Vec<_> = stream::iter(wave).buffer_unordered(AT_ONCE).collect().await;
            outcomes.extend(replies.into_iter().filter_map(Result::transpose));
        }
    }

    /// The items that seem to be due, earliest first, and each once.
    async fn candidates(&self, queue: &Queue, most: usize) -> Result<Vec<(Millis, Queued)>, StoreError> {
        let shards = self.registry.lock().shards(queue).max(self.shards);
        let fronts = try_join_all((0..shards).map(|shard| self.front(queue, shard, most + SPARES))).await?;
        let mut due: BTreeMap<_, _> = fronts.into_iter().flatten().map(|(due, item)| (item, due)).collect();
        let mut recent = self.recent.lock();
        let queued = recent.queued().filter(|(other, ..)| *other == queue);
        due.extend(queued.map(|(_, due, item)| (item.clone(), due)));
        let now = now();
        let in_order: BTreeSet<_> = due.into_iter().map(|(item, due)| (due, item)).collect();
        Ok(in_order.into_iter().take_while(|(due, _)| *due <= now).collect())
    }

    /// Leases an item if the table agrees that it is due in `queue`, and returns it.
    async fn lease(
        &self,
        (id, part): Queued,
        queue: &Queue,
        claim: &Claim,
    ) -> Result<Option<Fields>, StoreError> {
        let (now, mut item) = (now(), Expression::default());
        // Strictly later, so that the update cannot be applied twice.
        let expiry = Schedule::expiry(claim.lease, now).max(now + 1);
        // Writers may differ in their number of shards, so the item can be in any of them.
        let shards = self.registry.lock().shards(queue).max(self.shards);
        item.require("#due <= ?", [number(now)]);
        item.require_one_of("queue", (0..shards).map(|shard| text(self.shard(queue, shard))));
        item.set("token", binary(&claim.token.0));
        item.set("due", number(expiry));
        item.compute("#deliveries = #deliveries + ?", [number(1)]);
        if part == Part::Head {
            item.set("listening", Bool(false));
        }
        let is_mine = |item: &Fields| item.token() == Some(claim.token) && item.number("due") == Ok(expiry);
        Ok(match self.table.update(self.key(&id, part), &item, ReturnValue::AllNew).await? {
            Updated::Yes(item) => Some(item),
            Updated::No { found, resent } => found.filter(|item| resent && is_mine(item)),
        })
    }

    /// The first items of one shard, as the index has them.
    async fn front(
        &self,
        queue: &Queue,
        shard: u8,
        limit: usize,
    ) -> Result<Vec<(Millis, Queued)>, StoreError> {
        let mut keys = Expression::default();
        keys.require("#queue = ?", [text(self.shard(queue, shard))]);
        let entries =
            self.table.query(Query { index: Some(QUEUES), keys, limit, ..Query::default() }).await?;
        let read = |entry: &Fields| {
            let part = if queue.kind == QueueKind::Tasks { Part::Task(entry.key("sk")?) } else { Part::Head };
            Ok((entry.number("due")?, (entry.id()?, part)))
        };
        entries.iter().map(read).collect()
    }

    fn shard(&self, queue: &Queue, shard: u8) -> String {
        format!("{}#{shard}#{}", self.hub, queue_name(queue))
    }
}

fn add(claimed: &mut Claimed, item: Fields) -> Result<(), StoreError> {
    if item.queue(2)?.kind == QueueKind::Tasks {
        claimed.tasks.push(item.into_task(false)?);
    } else {
        let deliveries = item.number("deliveries")?;
        // Finding out whether anything waits would cost the same read that the engine makes in doubt.
        claimed.instances.push(ClaimedInstance::new(item.into_instance()?, deliveries, true));
    }
    Ok(())
}

/// Runs `requests`, a bounded number at a time, and answers in their order.
async fn concurrently<T>(
    requests: Vec<impl Future<Output = Result<T, StoreError>>>,
) -> Result<Vec<T>, StoreError> {
    stream::iter(requests).buffered(AT_ONCE).try_collect().await
}
