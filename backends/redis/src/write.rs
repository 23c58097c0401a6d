//! Encodes chunks for `write.lua`, whose constants give the letters here their names.

use outlast_core::backend::{
    Change, Chunk, Expect, Head, Key, LeaseChange, Millis, Op, Revision, Route, State, StoreError, TaskStart,
    Token, Update, Wake, Written,
};
use redis::{Cmd, Value};

use crate::{
    layout::{self, HEAD, MESSAGE, PAGE, TASK},
    link::Link,
    scripts::{WRITE, WRITE_WHEN_FULL},
};

const NO_TOKEN: Token = Token([0; 16]);
const NO_REVISION: Revision = Revision(0);
/// The last time that a Lua number holds exactly.
const LAST_TIME: Millis = 1 << 53;

impl Link {
    /// Writes chunks that share no instance in one script, and answers for each.
    pub(crate) async fn write(&self, chunks: &[&Chunk]) -> Result<Vec<Written>, StoreError> {
        let adds = chunks.iter().flat_map(|chunk| chunk.changes()).any(adds);
        let script = if adds { &WRITE } else { &WRITE_WHEN_FULL };
        let mut call = self.call(script);
        for chunk in chunks {
            let mut place = if chunk.asks_for_waiting() { b'?' } else { b'.' };
            for change in chunk.changes() {
                encode_change(&mut call, std::mem::replace(&mut place, b'+'), change)?;
                change.ops.iter().try_for_each(|op| encode_op(&mut call, change, op))?;
            }
        }
        let answers: Vec<Value> = self.run(script, &call).await?;
        let answers = answers.into_iter().map(|answer| match answer {
            Value::Int(waiting) => Ok(Written::Applied { waiting: waiting != 0 }),
            refused => redis::from_redis_value(refused).map(Written::Refused).map_err(|_| self.damaged()),
        });
        answers.collect()
    }
}

/// Whether the change stores anything new. Rewriting a record does not count, because a purge does that.
fn adds(change: &Change) -> bool {
    let adds = |op: &Op| match op {
        Op::PutPage(..) | Op::InsertPage(..) | Op::Post(_) | Op::SetTimer(..) | Op::AddTask { .. } => true,
        Op::UpdateTask { progress, .. } => progress.is_some(),
        Op::RemovePage(_)
        | Op::RemoveMessage(_)
        | Op::FinishTask(..)
        | Op::CancelTask(_)
        | Op::RemoveTask(_) => false,
    };
    matches!((change.expect, &change.head), (Expect::Absent, Head::Update(_))) || change.ops.iter().any(adds)
}

fn encode_change(call: &mut Cmd, place: u8, change: &Change) -> Result<(), StoreError> {
    let (expect, expected_revision, expected_token) = match change.expect {
        Expect::Any => (b'*', NO_REVISION, NO_TOKEN),
        Expect::Absent => (b'0', NO_REVISION, NO_TOKEN),
        Expect::Open => (b'o', NO_REVISION, NO_TOKEN),
        Expect::Revision(revision) => (b'r', revision, NO_TOKEN),
        Expect::Held(revision, token) => (b'h', revision, token),
    };
    let (action, revision, state, lease) = match &change.head {
        Head::Keep => (b'k', NO_REVISION, None, LeaseChange::Keep),
        Head::Delete => (b'd', NO_REVISION, None, LeaseChange::Keep),
        Head::Update(Update { revision, state, lease }) => (b'u', *revision, state.as_ref(), *lease),
    };
    let (hold, token, millis) = match lease {
        LeaseChange::Keep => (b'k', NO_TOKEN, 0),
        LeaseChange::Take(token, lease) => encode_start(TaskStart::Leased(token, lease)),
        LeaseChange::Release(Wake::At(at)) => encode_start(TaskStart::At(at)),
        LeaseChange::Release(Wake::OnMessage) => (b'm', NO_TOKEN, 0),
        LeaseChange::Release(Wake::Never) => (b'-', NO_TOKEN, 0),
    };
    let open = state.map_or(b'k', |state| if state.open { b'o' } else { b'c' });
    let (status, created) = match state {
        Some(State { listing: Some(listing), .. }) => {
            (listing.status.code(), layout::encode_created(listing.created_at))
        }
        _ => (u8::MAX, [0; 8]),
    };
    let header: [&[u8]; _] = [
        &[place, expect],
        &expected_revision.0.to_be_bytes(),
        &expected_token.0,
        &[action],
        &revision.0.to_be_bytes(),
        &[hold],
        &token.0,
        &millis.to_be_bytes(),
        &[open, status],
        &created,
        &change.first_arrival().unwrap_or(-1).to_be_bytes(),
        &(change.ops.len() as u32).to_be_bytes(),
        encode_route(state.map(|state| &state.route))?,
    ];
    let record = state.map_or(&[][..], |state| &state.record);
    call.arg(header.concat()).arg(layout::field(HEAD, &change.instance)).arg(record);
    Ok(())
}

fn encode_op(call: &mut Cmd, change: &Change, op: &Op) -> Result<(), StoreError> {
    let field = |letter, key: &Key| layout::item_field(letter, &change.instance, &layout::encode_key(*key));
    let task = |code: u8, held: Token, start: TaskStart, route| {
        let (start, token, millis) = encode_start(start);
        let header = [&[code][..], &held.0, &[start], &token.0, &millis.to_be_bytes(), encode_route(route)?];
        Ok::<_, StoreError>(header.concat())
    };
    let unused = TaskStart::At(0);
    let (header, field, body) = match op {
        Op::PutPage(key, body) => (vec![b'p'], field(PAGE, key), Some(body)),
        Op::InsertPage(key, body) => (vec![b'i'], field(PAGE, key), Some(body)),
        Op::RemovePage(key) => (vec![b'r'], field(PAGE, key), None),
        // The script adds the second half of the key.
        Op::Post(body) => (vec![b'm'], layout::item_field(MESSAGE, &change.instance, &[0; 8]), Some(body)),
        Op::SetTimer(key, body) => (vec![b'p'], field(MESSAGE, key), Some(body)),
        Op::RemoveMessage(key) => (vec![b'r'], field(MESSAGE, key), None),
        Op::AddTask { key, route, body, start } => {
            (task(b'A', NO_TOKEN, *start, Some(route))?, field(TASK, key), Some(body))
        }
        Op::UpdateTask { key, token, progress, start } => {
            let code = if progress.is_some() { b'P' } else { b'U' };
            (task(code, *token, *start, None)?, field(TASK, key), progress.as_ref())
        }
        Op::FinishTask(key, token) => (task(b'F', *token, unused, None)?, field(TASK, key), None),
        Op::CancelTask(key) => (task(b'C', NO_TOKEN, unused, None)?, field(TASK, key), None),
        Op::RemoveTask(key) => (task(b'r', NO_TOKEN, unused, None)?, field(TASK, key), None),
    };
    call.arg(header).arg(field).arg(body.map_or(&[][..], |body| body));
    Ok(())
}

fn encode_start(start: TaskStart) -> (u8, Token, Millis) {
    match start {
        TaskStart::At(at) => (b'a', NO_TOKEN, at.clamp(0, LAST_TIME)),
        TaskStart::Leased(token, lease) => (b't', token, layout::lease_millis(lease)),
    }
}

/// NUL ends a route in a queue's members, so one inside it would spoil the queues of the whole hub.
fn encode_route(route: Option<&Route>) -> Result<&[u8], StoreError> {
    match route.map_or("", Route::as_str) {
        route if route.contains('\0') => Err(StoreError::Rejected(format!("the route {route:?} holds NUL"))),
        route => Ok(route.as_bytes()),
    }
}
