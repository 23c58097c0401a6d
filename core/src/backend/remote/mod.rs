//! The calls of [`Backend`] as bytes, for a store that is reached through a server. Both ends use it.

mod forms;
#[cfg(test)]
mod pinned;
mod wire;

use std::time::Duration;

use bytes::Bytes;

use self::wire::{Wire, enums, structs};
use super::{
    Backend, Chunk, Claim, InboxQuery, ListQuery, QueueQuery, Recount, Renew, Scan, Section, StoreError,
    WriteLimits,
};
use crate::InstanceId;

/// The gRPC method that takes a [`Call`] and gives its reply, each in a `BytesValue`.
pub const CALL: &str = "/outlast.v1.Store/Call";
/// The gRPC method that streams the store's hints, each in a `StringValue`.
pub const WATCH: &str = "/outlast.v1.Store/Watch";

/// One call. Each but the first two is the method of that name.
#[derive(Debug)]
#[allow(missing_docs, reason = "the trait describes them")]
pub enum Call {
    /// Gives a [`Greeting`].
    Hello,
    /// Passes on hints that no write has caused.
    Announce(String),
    Write(Chunk),
    Instance(InstanceId),
    Inbox(InboxQuery),
    Scan(Section, Scan),
    Tasks(Scan),
    List(ListQuery),
    Queues(QueueQuery),
    Claim(Claim),
    Renew(Renew),
    Census,
    Findings,
    Recount(Recount),
}

/// What a caller must know before it can stand in for the store.
#[derive(Debug)]
pub struct Greeting {
    /// The store's limits.
    pub limits: WriteLimits,
    /// How often to look without a hint.
    pub poll_interval: Duration,
}

/// What a call can give.
pub trait Reply: Sized {
    /// Reads what [`Call::answer`] has written.
    fn from_bytes(bytes: &[u8]) -> Result<Self, StoreError>;
}

structs! { Greeting { limits, poll_interval } }

enums! {
    Call {
        0 Hello,
        1 Announce(hints),
        2 Write(chunk),
        3 Instance(id),
        4 Inbox(query),
        5 Scan(section, scan),
        6 Tasks(scan),
        7 List(query),
        8 Queues(query),
        9 Claim(claim),
        10 Renew(renew),
        11 Census,
        12 Findings,
        13 Recount(recount),
    }
}

impl Call {
    /// As bytes.
    pub fn to_bytes(&self) -> Bytes {
        wire::encode(self)
    }

    /// Makes the call that `request` holds, and gives its reply.
    pub async fn answer(request: &[u8], store: &dyn Backend) -> Bytes {
        fn reply(result: Result<impl Wire, StoreError>) -> Bytes {
            wire::encode(&result)
        }
        match wire::decode("call", request) {
            Err(unreadable) => reply(Err::<bool, _>(unreadable)),
            Ok(Self::Hello) => {
                reply(Ok(Greeting { limits: store.limits(), poll_interval: store.wakeups().poll_interval() }))
            }
            Ok(Self::Announce(hints)) => reply(Ok(store.wakeups().pass_on(&hints))),
            Ok(Self::Write(chunk)) => reply(store.write(chunk).await),
            Ok(Self::Instance(id)) => reply(store.instance(&id).await),
            Ok(Self::Inbox(query)) => reply(store.inbox(query).await),
            Ok(Self::Scan(section, scan)) => reply(store.scan(section, scan).await),
            Ok(Self::Tasks(scan)) => reply(store.tasks(scan).await),
            Ok(Self::List(query)) => reply(store.list(query).await),
            Ok(Self::Queues(query)) => reply(store.queues(query).await),
            Ok(Self::Claim(claim)) => reply(store.claim(claim).await),
            Ok(Self::Renew(renew)) => reply(store.renew(renew).await),
            Ok(Self::Census) => reply(store.census().await),
            Ok(Self::Findings) => reply(store.findings().await),
            Ok(Self::Recount(recount)) => reply(store.recount(recount).await),
        }
    }
}

impl<T: Wire> Reply for T {
    fn from_bytes(bytes: &[u8]) -> Result<Self, StoreError> {
        wire::decode::<Result<T, StoreError>>("reply", bytes)?
    }
}
