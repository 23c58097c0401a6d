//! The bytes of each call and reply, which a server of any later release must share with these workers.
//!
//! Add samples at the end, and their lines to the file. No line of it ever changes.

use std::time::Duration;

use bytes::Bytes;

use super::{
    Call, Greeting,
    wire::{Wire, encode},
};
use crate::{InstanceId, Status, backend::*, format::pinned::assert_pinned};

const KEY: Key = Key::new(1, 2);
const TOKEN: Token = Token([3; 16]);
const LEASE: Duration = Duration::from_secs(4);

fn id(id: &str) -> InstanceId {
    InstanceId::new(id).unwrap()
}

fn body() -> Bytes {
    Bytes::from_static(b"body")
}

fn queue(kind: QueueKind) -> Queue {
    Queue { kind, route: Route::new("route") }
}

fn reply(value: impl Wire) -> Bytes {
    encode(&Ok::<_, StoreError>(value))
}

/// Fields of one type have different values.
#[rustfmt::skip]
fn calls() -> Vec<Call> {
    let (route, tags) = (|| Route::new("route"), || [("key".to_owned(), "value".to_owned())].into());
    let listing = Listing {
        version: Some("version".into()), ended_at: Some(6), parent: Some(id("parent")), tags: tags(),
        ..Listing::new("name", Status::Failed, 5)
    };
    let state = State { record: body(), route: route(), open: true, listing: Some(listing) };
    let change = |expect| Change::new(id("a"), expect);
    let release = |wake| change(Expect::Revision(Revision(7))).update(Revision(8), None, LeaseChange::Release(wake));
    let ops = [
        Op::PutPage(KEY, body()), Op::InsertPage(KEY, body()), Op::RemovePage(KEY), Op::Post(body()),
        Op::SetTimer(KEY, body()), Op::RemoveMessage(KEY),
        Op::AddTask { key: KEY, route: route(), body: body(), start: TaskStart::At(5) },
        Op::UpdateTask { key: KEY, token: TOKEN, progress: Some(body()), start: TaskStart::Leased(TOKEN, LEASE) },
        Op::FinishTask(KEY, TOKEN), Op::CancelTask(KEY), Op::RemoveTask(KEY),
    ];
    let filter = Filter {
        kind: Some(InstanceKind::ENTITY), statuses: Status::ALL.to_vec(), name: Some("name".into()),
        version: Some(Some("version".into())), id_prefix: Some("prefix".into()), parent: Some(id("parent")), tags: tags(),
        created_from: Some(5), created_before: Some(6), ended_from: Some(7), ended_before: Some(8),
    };
    let scan = || Scan::new(id("a"), 5).range(KEY, Key::new(3, 4)).keys_only();
    vec![
        Call::Hello,
        Call::Announce("hints".into()),
        Call::Write(change(Expect::Any).ops(ops).into()),
        Call::Write(change(Expect::Absent).update(Revision(8), Some(state), LeaseChange::Take(TOKEN, LEASE)).into()),
        Call::Write(change(Expect::Held(Revision(7), TOKEN)).update(Revision(8), None, LeaseChange::Keep).into()),
        Call::Write(Chunk::new([release(Wake::OnMessage), release(Wake::At(5)), release(Wake::Never)])),
        Call::Write(change(Expect::Open).delete().into()),
        Call::Instance(id("a")),
        Call::Inbox(InboxQuery::new(id("a"), 5)),
        Call::Scan(Section::Pages, scan()),
        Call::Scan(Section::Inbox, scan()),
        Call::Tasks(scan()),
        Call::List(ListQuery::new(filter, Some(Cursor { created_at: 9, id: id("a") }), 10)),
        Call::Queues(QueueQuery::new(["prefix".to_owned()])),
        Call::Claim(Claim::new(vec![(queue(QueueKind::Instances), 5), (queue(QueueKind::Tasks), 6)], TOKEN, LEASE)),
        Call::Renew(Renew::new(vec![Lease { instance: id("a"), task: Some(KEY), token: TOKEN }], LEASE)),
        Call::Census,
        Call::Findings,
        Call::Recount(Recount::new(id("a"), KEY, 5)),
    ]
}

#[rustfmt::skip]
fn replies() -> Vec<Bytes> {
    let head = || StoredInstance { id: id("a"), revision: Revision(7), record: body() };
    let task = StoredTask {
        instance: id("a"), key: KEY, route: Route::new("route"), body: body(), progress: Some("half".into()),
        schedule: TaskSchedule { token: Some(TOKEN), due: 5, deliveries: 6, cancelled: true },
    };
    let depth = QueueDepth::new(queue(QueueKind::Tasks), 7, Some(8));
    let errors = [StoreError::Unavailable, StoreError::Full, StoreError::Rejected];
    let mut replies = vec![
        reply(Greeting { limits: WriteLimits::new(5, 8 << 10, 4 << 10).unwrap(), poll_interval: LEASE }),
        reply(vec![Written::Applied { waiting: true }, Written::Refused(vec![5])]),
        reply(Some(head())),
        reply(vec![Entry { key: KEY, body: body() }]),
        reply(Listed { instances: vec![head()], next: None }),
        reply(Queues::new(5, vec![(queue(QueueKind::Tasks), 6)])),
        reply(Claimed { now: 8, instances: vec![ClaimedInstance::new(head(), 9, true)], tasks: vec![task] }),
        reply(vec![Renewal::Held, Renewal::Cancelled, Renewal::Lost]),
        reply(Census { now: 5, statuses: [(Status::Failed, 6)].into(), is_exact: true, queues: vec![depth] }),
        reply([Health::Good, Health::Warning, Health::Problem].map(|it| Finding::new(it, "subject", "detail")).to_vec()),
    ];
    replies.extend(errors.map(|error| encode(&Err::<bool, _>(error("why".to_owned())))));
    replies
}

#[test]
fn each_call_and_reply_crosses_as_it_did_at_first() {
    assert_pinned(
        include_str!("../../../pinned/remote.txt"),
        calls().iter().map(Call::to_bytes).chain(replies()),
    );
}
