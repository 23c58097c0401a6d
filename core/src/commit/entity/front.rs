//! Reads the messages that an entity must see to next, and decides what becomes of them.

use std::{mem::discriminant, time::Duration};

use crate::{
    HistoryEvent, InstanceId, Parent, Timestamp,
    backend::{Expect, Key, Op, Scan, Section, TaskStart},
    commit::{
        Intake, Owner,
        intake::{Extent, by_time, removal},
        parcel::Parcel,
        plan::Room,
        turn::KEPT_RECEIPTS,
    },
    entity::{Mail, Origin, Request, Standing},
    format::{Content, Errand, Message, Sweep, keys},
    history::{HistoryReader, Position},
    store::Fault,
};

/// The most messages in one batch.
const MOST_MESSAGES: usize = 256;
/// A batch takes no further operation past this much input, since an SDK takes no more than 4 MiB at once.
const MOST_INPUT_BYTES: usize = 1 << 20;
/// One task sweeps the receipts of this long a time.
const PERIOD: Duration = Duration::from_secs(600);
/// How many periods an entity remembers, for clients whose clocks disagree.
const KNOWN_PERIODS: usize = 4;

/// What becomes of a message.
#[derive(Debug, PartialEq)]
pub(super) enum Verdict {
    Run,
    /// It is moved to the backlog.
    Wait,
    /// It is an operation for this later time, and becomes a timer.
    Schedule(Timestamp),
    /// It is the release of a lock that the entity does not hold, or is not meant for an entity.
    Drop,
    /// The lock is taken, and the request passed on to these.
    Lock(Parent, Vec<InstanceId>),
    Release,
    /// It stays, until the receipts of this period have a task to sweep them.
    Sweep(i64),
}

/// The first messages in line, as far as they share a verdict and one write can take them in.
#[derive(Debug)]
pub(super) struct Front {
    pub(super) verdict: Verdict,
    pub(super) requests: Vec<Request>,
    /// The entity without them.
    pub(super) standing: Standing,
    /// What takes them in.
    pub(super) ops: Vec<Op>,
    /// The pages of a new state.
    pub(super) pages: Vec<Op>,
    pub(super) extent: Extent,
    /// The time of its clock, or of its latest operation that was scheduled.
    pub(super) at: Timestamp,
    pub(super) has_more: bool,
    /// After each of the requests: how many ops there are, where the backlog starts, and the extent.
    ends: Vec<(usize, u64, Extent)>,
}

impl Front {
    /// With `again`, it looks only at what an earlier read took in.
    pub(super) async fn read(
        owner: &Owner,
        now: Timestamp,
        again: Option<Extent>,
    ) -> Result<Option<Self>, Fault> {
        let (standing, mut room) = (owner.standing(), Room::new(owner.store.limits()));
        room.items = Intake::capacity(owner.store.limits());
        let (limit, is_behind) = (room.items.min(MOST_MESSAGES), standing.is_behind());
        let line = read_line(owner, &standing, limit, again).await?;
        let mut front = Self {
            verdict: Verdict::Drop,
            requests: Vec::new(),
            standing,
            ops: Vec::new(),
            pages: Vec::new(),
            extent: Extent::default(),
            at: now,
            has_more: is_behind || line.len() >= limit,
            ends: Vec::new(),
        };
        let (count, mut taken, mut input_bytes) = (line.len(), 0, 0);
        for (key, message) in line {
            let mail = open(owner, &message).await?;
            let verdict = match &mail {
                // A timer and a page of the backlog have other groups, and are due.
                Some(Mail::Operation(Request { at: Some(at), .. })) if key.group == 0 => {
                    Verdict::Schedule(*at)
                }
                mail => judge(&front.standing, mail.as_ref()),
            };
            if taken > 0 && discriminant(&verdict) != discriminant(&front.verdict) {
                break;
            }
            let mut ops = removal(key, &message.content);
            match verdict {
                Verdict::Sweep(period) => ops = vec![front.sweep(period)],
                Verdict::Wait => {
                    let place = keys::backlog(front.standing.backlog.end);
                    ops = vec![Op::RemoveMessage(key), Op::PutPage(place, message.encode())];
                }
                Verdict::Schedule(at) => {
                    let timer = Message { at, ..message }.encode();
                    ops = vec![
                        Op::RemoveMessage(key),
                        Op::SetTimer(keys::scheduled(at, front.standing.scheduled), timer),
                    ];
                }
                _ if is_behind => ops.last_mut().into_iter().for_each(|last| *last = Op::RemovePage(key)),
                _ => {}
            }
            let request = match mail {
                Some(Mail::Operation(request)) if verdict == Verdict::Run => Some(request),
                _ => None,
            };
            input_bytes += request.as_ref().and_then(|request| request.input.text()).map_or(0, str::len);
            let is_small = ops.iter().all(|op| op.size() <= Message::inline_bytes(owner.store.limits()));
            if !(room.admit(&ops) && is_small && input_bytes <= MOST_INPUT_BYTES) && taken > 0 {
                break;
            }
            match verdict {
                Verdict::Sweep(_) => return Ok(Some(Self { verdict, ops, has_more: true, ..front })),
                Verdict::Wait => front.standing.backlog.end += 1,
                Verdict::Schedule(_) => front.standing.scheduled += 1,
                _ if is_behind => front.standing.backlog.start = key.index.cast_unsigned() + 1,
                _ => {}
            }
            let is_alone = match verdict {
                Verdict::Run => front.standing.suspects > 0,
                Verdict::Wait | Verdict::Schedule(_) | Verdict::Drop => !is_small,
                _ => true,
            };
            front.at = front.at.max(request.as_ref().and_then(|request| request.at).unwrap_or_default());
            front.requests.extend(request);
            front.ops.extend(ops);
            front.extent.add(key);
            front.ends.push((front.ops.len(), front.standing.backlog.start, front.extent));
            (front.verdict, taken) = (verdict, taken + 1);
            if is_alone {
                break;
            }
        }
        front.has_more |= taken < count;
        Ok((taken > 0).then_some(front))
    }

    /// Leaves all operations but the first `count`, which is at least 1, in line.
    pub(super) fn truncate(&mut self, count: usize) {
        if count < self.requests.len() {
            let ops;
            (ops, self.standing.backlog.start, self.extent) = self.ends[count - 1];
            self.ops.truncate(ops);
            self.requests.truncate(count);
            self.has_more = true;
        }
    }

    /// Cuts up a message that is to become a page or a timer, if its sender had larger limits and it does not fit.
    pub(super) async fn fit(&mut self, owner: &Owner) -> Result<(), Fault> {
        let [removal, moved @ (Op::PutPage(key, body) | Op::SetTimer(key, body))] = &self.ops[..] else {
            return Ok(());
        };
        let mut parcel = Parcel::message(&owner.store, &owner.id, &Message::decode(body)?);
        if !parcel.needs_upload() {
            return Ok(());
        } else if !parcel.upload(&owner.store, Expect::Revision(owner.revision)).await? {
            return Err(Fault::Lost);
        }
        let in_place = |op| match op {
            Op::Post(stub) if matches!(moved, Op::SetTimer(..)) => Op::SetTimer(*key, stub),
            Op::Post(stub) => Op::PutPage(*key, stub),
            other => other,
        };
        self.ops = parcel.change.ops.into_iter().map(in_place).chain([removal.clone()]).collect();
        Ok(())
    }

    /// The task does not need the entity, so a signal that is sent again is known even after a clean-up.
    fn sweep(&mut self, period: i64) -> Op {
        let swept = &mut self.standing.swept;
        swept.insert(0, period);
        swept.truncate(KNOWN_PERIODS);
        let start = Timestamp::from_millis(period * PERIOD.as_millis() as i64);
        let end = start + (PERIOD - Duration::from_millis(1));
        let sweep = Sweep::new((keys::receipt(start, 0), keys::receipt(end, u128::MAX)));
        let (key, due) = (sweep.key(), end.max(self.at) + KEPT_RECEIPTS);
        Errand::Sweep(sweep).task(key, TaskStart::At(due.due_millis()))
    }
}

/// The backlog if it is that one's turn, and otherwise the inbox.
async fn read_line(
    owner: &Owner,
    standing: &Standing,
    limit: usize,
    again: Option<Extent>,
) -> Result<Vec<(Key, Message)>, Fault> {
    let limit = again.map_or(limit, |extent| extent.longest().clamp(1, MOST_MESSAGES));
    if !standing.is_behind() {
        let mut entries = owner.store.inbox(&owner.id, limit).await?;
        again.inspect(|extent| extent.trim(&mut entries));
        let mut line = by_time(entries)?;
        // Past that, the merge could have run out of one half.
        line.truncate(if again.is_some() { MOST_MESSAGES } else { limit });
        return Ok(line);
    }
    let (first, last) = (keys::backlog(standing.backlog.start), keys::backlog(standing.backlog.end - 1));
    let pages =
        owner.store.scan(Section::Pages, Scan::new(owner.id.clone(), limit).range(first, last)).await?;
    if pages.is_empty() {
        return Err(Fault::Unreadable(format!("the backlog of {:?} lacks its pages", owner.id)));
    }
    pages.into_iter().map(|page| Ok((page.key, Message::decode(&page.body)?))).collect()
}

async fn open(owner: &Owner, message: &Message) -> Result<Option<Mail>, Fault> {
    let event = match &message.content {
        Content::Inline(event) => event.clone(),
        Content::Parts(group) => {
            let first = Key::new(*group, 0);
            HistoryReader::unbounded(&owner.store, &owner.id, first, Position::default()).one().await?
        }
        Content::Barrier(_) => return Ok(None),
    };
    Ok(if let HistoryEvent::EntityMail { mail } = event { Some(*mail) } else { None })
}

fn judge(standing: &Standing, mail: Option<&Mail>) -> Verdict {
    match (mail, standing.holder()) {
        (Some(Mail::Operation(request)), Some(holder)) if !request.is_from(holder) => Verdict::Wait,
        (Some(Mail::Operation(Request { origin: Origin::Client(sent_at), .. })), _) => {
            let period = sent_at.as_millis() / PERIOD.as_millis() as i64;
            if standing.swept.contains(&period) { Verdict::Run } else { Verdict::Sweep(period) }
        }
        (Some(Mail::Operation(_)), _) => Verdict::Run,
        (Some(Mail::Lock(..)), Some(_)) => Verdict::Wait,
        (Some(Mail::Lock(holder, entities)), None) => {
            Verdict::Lock(holder.clone(), entities.iter().skip(1).cloned().collect())
        }
        (Some(Mail::Release(lock, _)), Some(holder)) if lock == holder => Verdict::Release,
        _ => Verdict::Drop,
    }
}
