//! The form in which each of the trait's types crosses. Orders and numbers never change.

use super::wire::{Decoder, Error, Wire, enums, put_all, stand_ins, structs};
use crate::backend::{
    Census, Change, Chunk, Claim, Claimed, ClaimedInstance, Cursor, Entry, Expect, Filter, Finding, Head,
    Health, InboxQuery, InstanceKind, Key, Lease, LeaseChange, ListQuery, Listed, Listing, Op, Queue,
    QueueDepth, QueueKind, QueueQuery, Queues, Recount, Renew, Renewal, Revision, Route, Scan, Section,
    State, StoreError, StoredInstance, StoredTask, TaskSchedule, TaskStart, Token, Update, Wake, WriteLimits,
    Written,
};

structs! {
    Census { now, statuses, is_exact, queues }
    Change { instance, expect, head, ops }
    Claim { wants, token, lease }
    Claimed { now, instances, tasks }
    ClaimedInstance { instance, deliveries, waiting }
    Cursor { created_at, id }
    Entry { key, body }
    Filter { kind, statuses, name, version, id_prefix, parent, tags, created_from, created_before, ended_from, ended_before }
    Finding { health, subject, detail }
    InboxQuery { instance, limit }
    Key { group, index }
    Lease { instance, task, token }
    ListQuery { filter, after, limit }
    Listed { instances, next }
    Listing { kind, status, name, version, created_at, ended_at, parent, tags }
    Queue { kind, route }
    QueueDepth { queue, first_due, due }
    QueueQuery { prefixes }
    Queues { now, due }
    Recount { instance, task, deliveries }
    Renew { leases, lease }
    Scan { instance, first, last, limit, keys_only }
    State { record, route, open, listing }
    StoredInstance { id, revision, record }
    StoredTask { instance, key, route, body, progress, schedule }
    TaskSchedule { token, due, deliveries, cancelled }
    Update { revision, state, lease }
}

enums! {
    Expect { 0 Any, 1 Absent, 2 Open, 3 Revision(revision), 4 Held(revision, token), }
    Head { 0 Keep, 1 Update(update), 2 Delete, }
    Health { 0 Good, 1 Warning, 2 Problem, }
    LeaseChange { 0 Keep, 1 Take(token, lease), 2 Release(wake), }
    Op {
        0 PutPage(key, body),
        1 InsertPage(key, body),
        2 RemovePage(key),
        3 Post(body),
        4 SetTimer(key, body),
        5 RemoveMessage(key),
        6 AddTask { key, route, body, start },
        7 UpdateTask { key, token, progress, start },
        8 FinishTask(key, token),
        9 CancelTask(key),
        10 RemoveTask(key),
    }
    QueueKind { 0 Instances, 1 Tasks, }
    Renewal { 0 Held, 1 Cancelled, 2 Lost, }
    Section { 0 Pages, 1 Inbox, }
    StoreError { 0 Unavailable(reason), 1 Full(reason), 2 Rejected(reason), }
    TaskStart { 0 At(due), 1 Leased(token, lease), }
    Wake { 0 OnMessage, 1 At(due), 2 Never, }
    Written { 0 Applied { waiting }, 1 Refused(places), }
}

stand_ins! {
    InstanceKind as u8: |kind| kind.0, |code| Self(code);
    Revision as i64: |revision| revision.0, |number| Self(number);
    Route as String: |route| route.as_str().to_owned(), |text| Self::new(text);
    Token as [u8; 16]: |token| token.0, |bytes| Self(bytes);
    WriteLimits as (usize, (usize, usize)):
        |limits| (limits.items_per_write(), (limits.bytes_per_write(), limits.bytes_per_item())),
        |(items, (bytes, each))| Self::inside_a_codec(items, bytes, each).ok_or_else(|| Error::message("its limits are too low"))?;
}

impl Wire for Chunk {
    fn put(&self, bytes: &mut Vec<u8>) {
        put_all(self.changes(), bytes);
    }

    fn take(decoder: &mut Decoder<'_>) -> Result<Self, Error> {
        Vec::take(decoder).map(Self::new)
    }
}
