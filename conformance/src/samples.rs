//! Short ways to make the values that cases write.

use std::time::Duration;

use outlast_core::{
    InstanceId, Status,
    backend::{
        Bytes, Change, Entry, Expect, Hub, Key, Lease, LeaseChange, Listing, Millis, Op, Queue, QueueKind,
        Revision, Route, State, TaskStart, Token, Wake,
    },
};
use rand::{Rng, RngCore, distr::Alphanumeric};

/// A lease that outlasts any case.
pub(crate) const LONG: Duration = Duration::from_secs(3600);
/// A lease to wait out. No case counts on doing anything before it expires.
pub(crate) const SHORT: Duration = Duration::from_millis(40);
/// [`LONG`], on the store's clock.
pub(crate) const HOUR: Millis = 3_600_000;

/// The route of every head and task that names no other.
pub(crate) const ROUTE: &str = "route";
pub(crate) const KEY: Key = Key::new(1, 1);
pub(crate) const OTHER_KEY: Key = Key::new(1, 2);

pub(crate) const PARKED: LeaseChange = LeaseChange::Release(Wake::Never);
pub(crate) const LISTENING: LeaseChange = LeaseChange::Release(Wake::OnMessage);
pub(crate) const READY: LeaseChange = LeaseChange::Release(Wake::At(0));
pub(crate) const AT_ONCE: TaskStart = TaskStart::At(0);

pub(crate) fn fresh_hub() -> Hub {
    Hub::new(&format!("case-{:016x}", rand::random::<u64>())).expect("the name is valid")
}

pub(crate) fn id(text: impl AsRef<str>) -> InstanceId {
    InstanceId::new(text).expect("the id is valid")
}

pub(crate) fn token() -> Token {
    Token(rand::random())
}

pub(crate) fn revision() -> Revision {
    Revision(rand::random::<i64>() & i64::MAX)
}

pub(crate) fn body(text: impl ToString) -> Bytes {
    text.to_string().into()
}

/// Bytes that no store can compress.
pub(crate) fn noise(len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    rand::rng().fill_bytes(&mut bytes);
    bytes.into()
}

pub(crate) fn random_text(len: usize) -> String {
    rand::rng().sample_iter(Alphanumeric).take(len).map(char::from).collect()
}

pub(crate) fn heads_on(route: &str) -> Queue {
    Queue { kind: QueueKind::Instances, route: Route::new(route) }
}

pub(crate) fn tasks_on(route: &str) -> Queue {
    Queue { kind: QueueKind::Tasks, route: Route::new(route) }
}

pub(crate) fn listing(created_at: Millis) -> Listing {
    Listing::new("name", Status::Running, created_at)
}

/// An open state on [`ROUTE`], with a listing.
pub(crate) fn state(record: &str) -> State {
    State { record: body(record), route: Route::new(ROUTE), open: true, listing: Some(listing(1)) }
}

pub(crate) fn state_on(route: &str) -> State {
    State { route: Route::new(route), ..state("routed") }
}

pub(crate) fn on(id: &InstanceId, expect: Expect) -> Change {
    Change::new(id.clone(), expect)
}

pub(crate) fn unguarded(id: &InstanceId, op: Op) -> Change {
    on(id, Expect::Any).op(op)
}

pub(crate) fn creation(id: &InstanceId, state: State, lease: LeaseChange) -> Change {
    on(id, Expect::Absent).update(revision(), Some(state), lease)
}

pub(crate) fn post(id: &InstanceId, text: impl ToString) -> Change {
    on(id, Expect::Open).op(Op::Post(body(text)))
}

pub(crate) fn page(key: Key, text: &str) -> Op {
    Op::PutPage(key, body(text))
}

pub(crate) fn timer(at: Millis, text: &str) -> Op {
    Op::SetTimer(Key::new(at, 0), body(text))
}

pub(crate) fn task(key: Key, start: TaskStart) -> Op {
    task_on(ROUTE, key, start)
}

pub(crate) fn task_on(route: &str, key: Key, start: TaskStart) -> Op {
    Op::AddTask { key, route: Route::new(route), body: body("task"), start }
}

/// An update of the task at [`KEY`].
pub(crate) fn task_update(token: Token, progress: Option<Bytes>, start: TaskStart) -> Op {
    Op::UpdateTask { key: KEY, token, progress, start }
}

pub(crate) fn lease(id: &InstanceId, task: Option<Key>, token: Token) -> Lease {
    Lease { instance: id.clone(), task, token }
}

pub(crate) fn keys(entries: &[Entry]) -> Vec<Key> {
    entries.iter().map(|entry| entry.key).collect()
}

pub(crate) fn texts(entries: &[Entry]) -> Vec<String> {
    entries.iter().map(|entry| String::from_utf8_lossy(&entry.body).into_owned()).collect()
}
