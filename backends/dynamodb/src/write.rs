//! Turning a chunk into one transaction, with one action for each head and each op.

use std::sync::Arc;

use aws_sdk_dynamodb::types::AttributeValue::Bool;
use futures_util::future::try_join_all;
use outlast_core::{
    InstanceId,
    backend::{
        Change, Chunk, Expect, Head, HeadSchedule, Key, LeaseChange, Millis, Op, Queue, QueueKind, Route,
        StoreError, TaskSchedule, TaskStart, Token, Update, Wake, Written,
    },
};
use tokio::time::Instant;

use crate::{
    error::unavailable,
    expression::Expression,
    inbox::Mail,
    item::{Fields, Part, binary, number, text},
    recent::Move,
    store::{Shared, now},
    table::back_off,
    transaction::{Action, Failed},
};

/// How often a chunk is planned before the inbox is held to be too busy.
const MOST_RACES: u32 = 24;

/// What it means when an action's condition fails.
#[derive(Clone, Copy)]
enum Meaning {
    /// A guard of the change failed.
    Refusal,
    /// This guard failed, or else the inbox has changed since it was read.
    Head(Expect),
    /// Another post took the key.
    Race,
}

/// The actions of one change, and what they do to the queues.
#[derive(Default)]
struct Plan {
    actions: Vec<(Action, Meaning)>,
    moves: Vec<Move>,
    /// Whether it frees an item in a queue that only the index can name.
    frees_unnamed: bool,
}

impl Shared {
    pub(crate) async fn write(self: &Arc<Self>, chunk: &Chunk) -> Result<Written, StoreError> {
        let changes = chunk.changes();
        let refused = match self.apply_as_result(chunk).await? {
            Some(refused) => refused,
            None => self.apply_alone(changes).await?,
        };
        if !refused.is_empty() {
            return Ok(Written::Refused(refused));
        }
        self.wakeups.notify(chunk.topics());
        let waiting = match changes.first().filter(|_| chunk.asks_for_waiting()) {
            // Its commit follows and asks again, so a doubt costs nothing.
            Some(first) if only_stages_pages(first) => true,
            // The chunk is stored, so a failure to read is only a doubt.
            Some(first) => self.has_waiting(&first.instance).await.unwrap_or(true),
            None => false,
        };
        Ok(Written::Applied { waiting })
    }

    async fn apply_alone(&self, changes: &[Change]) -> Result<Vec<usize>, StoreError> {
        self.register(changes.iter().flat_map(queues_named).collect()).await?;
        let contested = (changes.iter().find(|change| change.first_arrival().is_some()))
            .or_else(|| changes.iter().find(|change| change.expect != Expect::Any));
        let _turn = match contested {
            Some(change) => Some(self.locks.lock(&change.instance).await),
            None => None,
        };
        self.apply(changes).await
    }

    /// Applies `changes`, or returns the positions of those whose guards fail.
    pub(crate) async fn apply(&self, changes: &[Change]) -> Result<Vec<usize>, StoreError> {
        for races_lost in 0..MOST_RACES {
            let plans = try_join_all(changes.iter().map(|change| self.plan(change, races_lost))).await?;
            let frees_unnamed = plans.iter().any(|plan| plan.frees_unnamed);
            let (mut actions, mut meanings, mut moves) = (Vec::new(), Vec::new(), Vec::new());
            for (change, plan) in plans.into_iter().enumerate() {
                moves.extend(plan.moves);
                for (action, meaning) in plan.actions {
                    actions.push(action);
                    meanings.push((change, meaning));
                }
            }
            let sent = Instant::now();
            let failed = self.table.transact(actions).await?;
            if failed.is_empty() {
                self.recent.lock().record(moves, sent);
                if frees_unnamed {
                    self.fronts.lock().forget();
                }
                return Ok(Vec::new());
            }
            let refused = refusals(&failed, &meanings)?;
            if !refused.is_empty() {
                return Ok(refused);
            }
            back_off(races_lost / 4).await;
        }
        Err(unavailable("a write kept losing races for an instance's inbox"))
    }

    async fn plan(&self, change: &Change, races_lost: u32) -> Result<Plan, StoreError> {
        let (id, mut plan) = (&change.instance, Plan::default());
        let mut head = guard(change.expect);
        let Mail { first_post, mut due, mut queue } = self.plan_mail(change, &mut head, races_lost).await?;
        let now = now();
        if let Head::Update(update) = &change.head {
            due = self.update_head(id, update, due, now, &mut head);
            queue = update.state.as_ref().map(|state| queue_of(QueueKind::Instances, &state.route)).or(queue);
        }
        plan.frees_unnamed = (due.is_some() && queue.is_none())
            || change.ops.iter().any(|op| matches!(op, Op::UpdateTask { start: TaskStart::At(_), .. }));
        if due.is_some() || !matches!(change.head, Head::Keep) {
            plan.moves.push(Move { item: (id.clone(), Part::Head), to: queue.zip(due) });
        }
        if change.expect != Expect::Any {
            let action = if matches!(change.head, Head::Delete) { Action::Delete } else { Action::Update };
            plan.actions.push((action(self.key(id, Part::Head), head), Meaning::Head(change.expect)));
        }
        let mut next_post = Key::new(0, first_post);
        for op in &change.ops {
            let follows = matches!(op, Op::Post(_)) && next_post.index > first_post;
            let mut action = self.action(id, op, &mut next_post, now);
            if let (Action::Put(post, _), true) = (&mut action, follows) {
                post.insert("follows".to_owned(), Bool(true));
            }
            let meaning = if matches!(op, Op::Post(_)) { Meaning::Race } else { Meaning::Refusal };
            plan.actions.push((action, meaning));
            plan.moves.extend(task_move(id, op, now));
        }
        Ok(plan)
    }

    /// Adds `update` to `head`, and returns when the head is due if it is released.
    fn update_head(
        &self,
        id: &InstanceId,
        update: &Update,
        first_message: Option<Millis>,
        now: Millis,
        head: &mut Expression,
    ) -> Option<Millis> {
        head.set("revision", number(update.revision.0));
        if let Some(state) = &update.state {
            head.set("record", binary(&state.record));
            head.set("open", Bool(state.open));
            head.set("queue", text(self.shard_for(id, &queue_of(QueueKind::Instances, &state.route))));
            if let Some(listing) = &state.listing {
                self.set_listing(id, listing, head);
            }
        }
        if update.state.is_some() || matches!(update.lease, LeaseChange::Release(_)) {
            head.set("deliveries", number(0));
        }
        let (token, due) = match update.lease {
            LeaseChange::Keep => return None,
            LeaseChange::Take(token, lease) => (Some(token), Some(HeadSchedule::expiry(lease, now))),
            LeaseChange::Release(Wake::OnMessage) => (None, first_message),
            LeaseChange::Release(Wake::At(at)) => (None, Some(at.max(now))),
            LeaseChange::Release(Wake::Never) => (None, None),
        };
        head.set("listening", Bool(update.lease == LeaseChange::Release(Wake::OnMessage)));
        head.set_or_remove("token", token.map(|token| binary(&token.0)));
        head.set_or_remove("due", due.map(number));
        due.filter(|_| token.is_none())
    }

    fn action(&self, id: &InstanceId, op: &Op, next_post: &mut Key, now: Millis) -> Action {
        let with_body = |part, body: &[u8]| {
            let mut item = self.key(id, part);
            item.insert("body".to_owned(), binary(body));
            item
        };
        let delete = |part, guard| Action::Delete(self.key(id, part), guard);
        let unguarded = Expression::default();
        match op {
            Op::PutPage(key, body) => Action::Put(with_body(Part::Page(*key), body), unguarded),
            Op::InsertPage(key, body) => {
                Action::Put(with_body(Part::Page(*key), body), guard(Expect::Absent))
            }
            Op::RemovePage(key) => delete(Part::Page(*key), unguarded),
            Op::Post(body) => {
                let key = std::mem::replace(next_post, next_post.next());
                Action::Put(with_body(Part::Message(key), body), guard(Expect::Absent))
            }
            Op::SetTimer(key, body) => Action::Put(with_body(Part::Message(*key), body), unguarded),
            Op::RemoveMessage(key) => delete(Part::Message(*key), unguarded),
            Op::AddTask { key, route, body, start } => {
                let (mut task, schedule) =
                    (with_body(Part::Task(*key), body), TaskSchedule::new(*start, now));
                task.insert("queue".to_owned(), text(self.shard_for(id, &queue_of(QueueKind::Tasks, route))));
                task.insert("due".to_owned(), number(schedule.due));
                task.insert("deliveries".to_owned(), number(schedule.deliveries));
                task.extend(schedule.token.map(|token| ("token".to_owned(), binary(&token.0))));
                Action::Put(task, unguarded)
            }
            Op::UpdateTask { key, token, progress, start } => {
                let (mut task, schedule) = (held_under(*token), TaskSchedule::new(*start, now));
                task.set("due", number(schedule.due));
                task.set_or_remove("token", schedule.token.map(|token| binary(&token.0)));
                if schedule.token.is_none() {
                    // A task that is held has had a delivery, so this never goes below zero.
                    task.compute("#deliveries = #deliveries - ?", [number(1)]);
                }
                if let Some(progress) = progress {
                    task.set("progress", binary(progress));
                }
                Action::Update(self.key(id, Part::Task(*key)), task)
            }
            Op::FinishTask(key, token) => delete(Part::Task(*key), held_under(*token)),
            Op::CancelTask(key) => {
                let mut task = Expression::default();
                task.require("attribute_exists(#pk)", []);
                task.set("cancelled", Bool(true));
                Action::Update(self.key(id, Part::Task(*key)), task)
            }
            Op::RemoveTask(key) => delete(Part::Task(*key), unguarded),
        }
    }
}

fn only_stages_pages(change: &Change) -> bool {
    matches!(change.head, Head::Update(Update { state: None, .. }))
        && !change.ops.is_empty()
        && change.ops.iter().all(|op| matches!(op, Op::PutPage(..)))
}

fn guard(expect: Expect) -> Expression {
    let mut head = Expression::default();
    match expect {
        Expect::Any => {}
        Expect::Absent => head.require("attribute_not_exists(#pk)", []),
        Expect::Open => head.require("#open = ?", [Bool(true)]),
        Expect::Revision(revision) => head.require("#revision = ?", [number(revision.0)]),
        Expect::Held(revision, token) => {
            head.require("#revision = ? AND #token = ?", [number(revision.0), binary(&token.0)]);
        }
    }
    head
}

pub(crate) fn held_under(token: Token) -> Expression {
    let mut item = Expression::default();
    item.require("#token = ?", [binary(&token.0)]);
    item
}

/// The changes whose own guards failed. With none, the write only lost a race.
fn refusals(failed: &[Failed], meanings: &[(usize, Meaning)]) -> Result<Vec<usize>, StoreError> {
    let mut refused = Vec::new();
    for Failed { position, found } in failed {
        let Some(&(change, meaning)) = meanings.get(*position) else { continue };
        let is_refusal = match meaning {
            Meaning::Refusal => true,
            Meaning::Race => false,
            Meaning::Head(expect) => {
                !HeadSchedule::admits(found.as_ref().map(Fields::schedule).transpose()?.as_ref(), expect)
            }
        };
        refused.extend(is_refusal.then_some(change));
    }
    refused.dedup();
    Ok(refused)
}

fn queue_of(kind: QueueKind, route: &Route) -> Queue {
    Queue { kind, route: route.clone() }
}

fn queues_named(change: &Change) -> impl Iterator<Item = Queue> {
    let of_head = match &change.head {
        Head::Update(Update { state: Some(state), .. }) => Some(queue_of(QueueKind::Instances, &state.route)),
        _ => None,
    };
    let of_tasks = change.ops.iter().filter_map(|op| match op {
        Op::AddTask { route, .. } => Some(queue_of(QueueKind::Tasks, route)),
        _ => None,
    });
    of_tasks.chain(of_head)
}

fn task_move(id: &InstanceId, op: &Op, now: Millis) -> Option<Move> {
    let (key, to) = match op {
        Op::AddTask { key, route, start: TaskStart::At(at), .. } => {
            (key, Some((queue_of(QueueKind::Tasks, route), now.max(*at))))
        }
        Op::AddTask { key, .. }
        | Op::UpdateTask { key, .. }
        | Op::FinishTask(key, _)
        | Op::RemoveTask(key) => (key, None),
        _ => return None,
    };
    Some(Move { item: (id.clone(), Part::Task(*key)), to })
}
