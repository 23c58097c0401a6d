//! Lays a batch of chunks out as the columns that the function `write` takes, and reads its verdicts.

use std::collections::HashSet;

use outlast_core::{
    InstanceId,
    backend::{Change, Chunk, Expect, Head, Key, LeaseChange, Millis, Op, State, TaskStart, Wake, Written},
};

use crate::{
    call::{Argument, Db, many},
    error::Result,
    merge::Batch,
    queue::length,
    rows,
};

/// Past this many, `lock_instances` locks the whole hub. Only a chunk that goes alone has more.
const MOST_INSTANCES: usize = 128;
const MOST_ITEMS: usize = 4096;
const MOST_BYTES: usize = 4 << 20;

/// A batch of chunks. All guards are checked before anything is applied, so no instance may come twice.
#[derive(Default)]
pub(crate) struct Chunks {
    instances: HashSet<InstanceId>,
    items: usize,
    bytes: usize,
}

impl Batch for Chunks {
    type Request = Chunk;
    type Answer = Written;

    fn admit(&mut self, chunk: &Chunk) -> bool {
        let changes = chunk.changes();
        let records: usize = changes.iter().filter_map(state_of).map(|state| state.record.len()).sum();
        let (items, bytes) = (self.items + chunk.items(), self.bytes + chunk.size() + records);
        let fits = self.instances.len() + changes.len() <= MOST_INSTANCES
            && items <= MOST_ITEMS
            && bytes <= MOST_BYTES
            && !changes.iter().any(|change| self.instances.contains(&change.instance));
        if !fits && !self.instances.is_empty() {
            return false;
        }
        self.instances.extend(changes.iter().map(|change| change.instance.clone()));
        (self.items, self.bytes) = (items, bytes);
        true
    }

    async fn run(db: &Db, chunks: &[Chunk]) -> Result<Vec<Written>> {
        let mut tables = Tables::default();
        for (number, chunk) in (0..).zip(chunks) {
            for (position, change) in chunk.changes().iter().enumerate() {
                tables.add(number, change, position == 0 && chunk.asks_for_waiting());
            }
        }
        let reply = rows::only(db.call("write", &tables.arguments()).await?)?;
        let numbers = |column| reply.try_get::<_, Vec<i32>>(column).map(HashSet::<i32>::from_iter);
        let (refused, waiting) = (numbers(0)?, numbers(1)?);
        let mut first = 1;
        let verdict = |chunk: &Chunk| {
            let changes = first..first + chunk.changes().len() as i32;
            first = changes.end;
            let waiting = waiting.contains(&changes.start);
            let failed = changes.enumerate().filter(|(_, change)| refused.contains(change));
            let failed: Vec<_> = failed.map(|(position, _)| position).collect();
            if !failed.is_empty() {
                return Written::Refused(failed);
            }
            db.wakeups.announce(chunk.topics());
            Written::Applied { waiting }
        };
        Ok(chunks.iter().map(verdict).collect())
    }
}

fn state_of(change: &Change) -> Option<&State> {
    match &change.head {
        Head::Update(update) => update.state.as_ref(),
        _ => None,
    }
}

/// Declares a table that is kept column by column, in the order of the function's parameters.
macro_rules! table {
    ($(#[$doc:meta])* $name:ident { $($column:ident: $type:ty),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Default)]
        struct $name<'a> {
            $($column: Vec<$type>),*
        }

        impl<'a> $name<'a> {
            fn push(&mut self, ($($column),*): ($($type),*)) {
                $(self.$column.push($column);)*
            }

            fn arguments(&self) -> Vec<Argument<'_>> {
                vec![$(many(&self.$column)),*]
            }
        }
    };
}

type Blob<'a> = Option<&'a [u8]>;
type Text<'a> = Option<&'a str>;

table! {
    Guards { chunk: i32, id: &'a str, guard: &'a str, revision: Option<i64>, token: Blob<'a>, asks: bool }
}
table! {
    /// `millis` is a lease's length, the time to wake at, or the group of the first arrival.
    Heads { action: &'a str, revision: Option<i64>, lease: Text<'a>, token: Blob<'a>, millis: Option<Millis> }
}
table! {
    States { record: Blob<'a>, route: Text<'a>, open: Option<bool> }
}
table! {
    Listings {
        status: Option<i16>, kind: Option<i16>, name: Text<'a>,
        created_at: Option<Millis>, ended_at: Option<Millis>, parent: Text<'a>,
    }
}
table! {
    /// In an update of a task, `body` is its progress.
    Ops { change: i32, action: &'a str, group: i64, index: i64, body: Blob<'a> }
}
table! {
    /// The further columns of ops on tasks.
    TaskDetails { guard_token: Blob<'a>, route: Text<'a>, token: Blob<'a>, millis: Option<Millis> }
}

#[derive(Default)]
struct Tables<'a> {
    guards: Guards<'a>,
    heads: Heads<'a>,
    states: States<'a>,
    listings: Listings<'a>,
    pages: Ops<'a>,
    messages: Ops<'a>,
    tasks: Ops<'a>,
    task_details: TaskDetails<'a>,
}

impl<'a> Tables<'a> {
    fn arguments(&self) -> Vec<Argument<'_>> {
        [
            self.guards.arguments(),
            self.heads.arguments(),
            self.states.arguments(),
            self.listings.arguments(),
            self.pages.arguments(),
            self.messages.arguments(),
            self.tasks.arguments(),
            self.task_details.arguments(),
        ]
        .concat()
    }

    fn add(&mut self, chunk: i32, change: &'a Change, asks: bool) {
        let (guard, revision, token) = match &change.expect {
            Expect::Any => ("any", None, None),
            Expect::Absent => ("absent", None, None),
            Expect::Open => ("open", None, None),
            Expect::Revision(revision) => ("revision", Some(revision.0), None),
            Expect::Held(revision, token) => ("held", Some(revision.0), Some(&token.0[..])),
        };
        self.guards.push((chunk, change.instance.as_str(), guard, revision, token, asks));
        self.add_head(change);
        self.add_state(state_of(change));
        let number = self.guards.id.len() as i32;
        change.ops.iter().for_each(|op| self.add_op(number, op));
    }

    fn add_head(&mut self, change: &'a Change) {
        self.heads.push(match &change.head {
            Head::Keep => {
                let arrival = change.first_arrival();
                (if arrival.is_some() { "arrive" } else { "keep" }, None, None, None, arrival)
            }
            Head::Delete => ("delete", None, None, None, None),
            Head::Update(update) => {
                let (lease, token, millis) = match &update.lease {
                    LeaseChange::Keep => ("keep", None, None),
                    LeaseChange::Take(token, lease) => ("take", Some(&token.0[..]), Some(length(*lease))),
                    LeaseChange::Release(Wake::OnMessage) => ("on message", None, None),
                    LeaseChange::Release(Wake::At(at)) => ("at", None, Some(*at)),
                    LeaseChange::Release(Wake::Never) => ("never", None, None),
                };
                let action = if change.expect == Expect::Absent { "create" } else { "update" };
                (action, Some(update.revision.0), Some(lease), token, millis)
            }
        });
    }

    fn add_state(&mut self, state: Option<&'a State>) {
        self.states.push(state.map_or_else(Default::default, |state| {
            (Some(&state.record[..]), Some(state.route.as_str()), Some(state.open))
        }));
        self.listings.push(state.and_then(|state| state.listing.as_ref()).map_or_else(
            Default::default,
            |new| {
                let (status, kind) = (Some(new.status.code().into()), Some(new.kind.0.into()));
                (
                    status,
                    kind,
                    Some(new.name.as_str()),
                    Some(new.created_at),
                    new.ended_at,
                    new.parent.as_deref(),
                )
            },
        ));
    }

    fn add_op(&mut self, change: i32, op: &'a Op) {
        let (table, action, key, body) = match op {
            Op::PutPage(key, body) => (&mut self.pages, "put", key, Some(body)),
            Op::InsertPage(key, body) => (&mut self.pages, "insert", key, Some(body)),
            Op::RemovePage(key) => (&mut self.pages, "remove", key, None),
            Op::Post(body) => (&mut self.messages, "post", &Key::MIN, Some(body)),
            Op::SetTimer(key, body) => (&mut self.messages, "put", key, Some(body)),
            Op::RemoveMessage(key) => (&mut self.messages, "remove", key, None),
            Op::AddTask { key, route, body, start } => {
                (self.task(None, Some(route.as_str()), Some(start)), "add", key, Some(body))
            }
            Op::UpdateTask { key, token, progress, start } => {
                (self.task(Some(&token.0), None, Some(start)), "update", key, progress.as_ref())
            }
            Op::FinishTask(key, token) => (self.task(Some(&token.0), None, None), "finish", key, None),
            Op::CancelTask(key) => (self.task(None, None, None), "cancel", key, None),
            Op::RemoveTask(key) => (self.task(None, None, None), "remove", key, None),
        };
        table.push((change, action, key.group, key.index, body.map(|body| &body[..])));
    }

    /// Adds the details of an op on a task, and returns the table for the rest of it.
    fn task(&mut self, guard_token: Blob<'a>, route: Text<'a>, start: Option<&'a TaskStart>) -> &mut Ops<'a> {
        let (token, millis) = match start {
            Some(TaskStart::Leased(token, lease)) => (Some(&token.0[..]), Some(length(*lease))),
            Some(TaskStart::At(at)) => (None, Some(*at)),
            None => (None, None),
        };
        self.task_details.push((guard_token, route, token, millis));
        &mut self.tasks
    }
}
