//! Finding work, claiming it and keeping it.

use outlast_core::backend::{
    Claim, Claimed, ClaimedInstance, Millis, Queue, QueueKind, QueueQuery, Queues, Renew, Renewal, Route,
    StoreError,
};

use crate::{
    layout::{self, Blob, HEAD, Packed, TASK},
    link::Link,
    scripts::{CLAIM, QUEUES, RENEW},
};

/// The most leases that one script renews.
const MOST_RENEWALS: usize = 1000;

/// A field, its schedule, a record or a body, any progress, and whether messages are waiting.
type Taken = (Blob, Blob, Blob, Option<Blob>, bool);

impl Link {
    pub(crate) async fn queues(&self, query: &QueueQuery) -> Result<Queues, StoreError> {
        let (mut from, mut due) = (b"[q".to_vec(), Vec::new());
        loop {
            let (now, found, next): (Millis, Vec<(Blob, Millis)>, Option<Blob>) =
                self.run(&QUEUES, self.call(&QUEUES).arg(from)).await?;
            for (prefix, at) in found {
                let queue = decode_queue(&prefix).ok_or_else(|| self.damaged())?;
                due.extend(query.covers(&queue.route).then_some((queue, at)));
            }
            let Some(next) = next else { return Ok(Queues::new(now, due)) };
            from = next;
        }
    }

    pub(crate) async fn claim(&self, claim: &Claim) -> Result<Claimed, StoreError> {
        let mut call = self.call(&CLAIM);
        call.arg(&claim.token.0[..]).arg(layout::lease_millis(claim.lease));
        for (queue, most) in &claim.wants {
            call.arg(queue_prefix(queue)).arg(most);
        }
        let (now, taken, strays): (Millis, Vec<Taken>, u64) = self.run(&CLAIM, &call).await?;
        if strays > 0 {
            tracing::error!(
                server = self.servers,
                strays,
                "the hub's queues named work that its data does not hold, so it has been damaged: \
                 run `outlast doctor`, and look in the server's log for a write that was cut short"
            );
        }
        let mut claimed = Claimed::new(now);
        taken.into_iter().try_for_each(|item| add(&mut claimed, item)).ok_or_else(|| self.damaged())?;
        Ok(claimed)
    }

    pub(crate) async fn renew(&self, renew: &Renew) -> Result<Vec<Renewal>, StoreError> {
        let mut renewals = Vec::with_capacity(renew.leases.len());
        for leases in renew.leases.chunks(MOST_RENEWALS) {
            let mut call = self.call(&RENEW);
            call.arg(layout::lease_millis(renew.lease));
            for lease in leases {
                let field = match lease.task {
                    Some(key) => layout::item_field(TASK, &lease.instance, &layout::encode_key(key)),
                    None => layout::field(HEAD, &lease.instance),
                };
                call.arg(field).arg(&lease.token.0[..]);
            }
            let answers: Vec<i64> = self.run(&RENEW, &call).await?;
            renewals.extend(answers.into_iter().map(|answer| match answer {
                1 => Renewal::Held,
                2 => Renewal::Cancelled,
                _ => Renewal::Lost,
            }));
        }
        Ok(renewals)
    }
}

/// What the members of `queue` start with.
pub(crate) fn queue_prefix(queue: &Queue) -> Blob {
    let kind = if queue.kind == QueueKind::Instances { HEAD } else { TASK };
    [&[b'q', kind], queue.route.as_str().as_bytes(), &[0]].concat()
}

fn decode_queue(prefix: &[u8]) -> Option<Queue> {
    let ([_, kind], route) = prefix.split_first_chunk()?;
    let kind = if *kind == HEAD { QueueKind::Instances } else { QueueKind::Tasks };
    Some(Queue { kind, route: Route::new(str::from_utf8(route).ok()?) })
}

fn add(claimed: &mut Claimed, (field, schedule, body, progress, waiting): Taken) -> Option<()> {
    let ((letter, name), packed) = (field.split_first()?, Packed::decode(&schedule)?);
    if *letter == HEAD {
        let head = packed.head(layout::decode_id(name)?, body);
        claimed.instances.push(ClaimedInstance::new(head, packed.schedule.deliveries, waiting));
    } else {
        let (id, key) = name.split_last_chunk::<16>()?;
        let id = layout::decode_id(id.strip_suffix(&[0])?)?;
        claimed.tasks.push(packed.task(id, layout::decode_key(key)?, body, progress));
    }
    Some(())
}
