//! The pages by which a parent finds the children that it has started.

use crate::{
    ExecutionId, InstanceId,
    backend::{Entry, Key, Op, Scan, Section},
    format::{codec, keys},
    store::{Fault, Store},
};

const LINKS_AT_ONCE: usize = 64;

pub(super) fn link(child: &InstanceId, execution: ExecutionId) -> Op {
    Op::PutPage(keys::link(execution), codec::encode(&(child, execution)))
}

/// A page of the children that an instance has started, from the link at `first` on. A child may have been
/// replaced since, so compare the execution.
pub async fn children(
    store: &Store,
    id: &InstanceId,
    first: Key,
) -> Result<Vec<(Key, InstanceId, ExecutionId)>, Fault> {
    let (lowest, last) = keys::links();
    if first > last {
        return Ok(Vec::new());
    }
    let links = store
        .scan(Section::Pages, Scan::new(id.clone(), LINKS_AT_ONCE).range(first.max(lowest), last))
        .await?;
    let decode = |link: Entry| {
        codec::decode("a link to a child", &link.body).map(|(id, execution)| (link.key, id, execution))
    };
    links.into_iter().map(decode).collect()
}
