//! Finding instances, in pages.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use outlast_client::{List, Page, PageToken, Summary};
use outlast_core::{Invalid, Timestamp};
use prost::Message;

use super::{Call, instances::ENDED, status::Refusal};
use crate::wire::{from_status, from_time, present, proto, to_state};

const MOST_PER_PAGE: usize = 1000;
/// A reply stays under this if it can, since clients take 4 MiB by default.
pub(super) const REPLY_BYTES: usize = 3 << 20;
pub(super) const READS_AT_ONCE: usize = 16;

pub(super) async fn query(
    call: Call,
    request: proto::QueryInstancesRequest,
) -> Result<proto::QueryInstancesResponse, Refusal> {
    let (client, query) = (&call.hub.client, request.query.unwrap_or_default());
    let list = created(client.list(), query.created_time_from, query.created_time_to);
    let list = list.id_prefix(query.instance_id_prefix.unwrap_or_default());
    let Some(list) = with_statuses(list, &query.runtime_status) else { return Ok(Default::default()) };
    let page = page(list, query.max_instance_count.into(), query.continuation_token).await?;

    let read = async |summary: Summary| {
        let whole = if query.fetch_inputs_and_outputs { client.get(&summary.id).await? } else { None };
        Ok::<_, Refusal>((to_state(whole.as_deref().unwrap_or(&summary), whole.as_ref()), summary))
    };
    let mut states =
        stream::iter(page.instances.into_iter().map(read).collect::<Vec<_>>()).buffered(READS_AT_ONCE);
    let (mut orchestration_state, mut bytes, mut last) = (Vec::new(), 0, None);
    while let Some((state, summary)) = states.next().await.transpose()? {
        bytes += state.encoded_len();
        if let Some(last) = last.replace(summary).filter(|_| bytes > REPLY_BYTES) {
            let continuation_token = Some(PageToken::after(&last).to_string());
            return Ok(proto::QueryInstancesResponse { orchestration_state, continuation_token });
        }
        orchestration_state.push(state);
    }
    Ok(proto::QueryInstancesResponse {
        orchestration_state,
        continuation_token: page.next.map(|next| next.to_string()),
    })
}

pub(super) async fn ended_ids(
    call: Call,
    request: proto::ListInstanceIdsRequest,
) -> Result<proto::ListInstanceIdsResponse, Refusal> {
    let mut list =
        request.completed_time_from.map(from_time).into_iter().fold(call.hub.client.list(), List::ended_from);
    list = request.completed_time_to.map(just_after).into_iter().fold(list, List::ended_before);
    if request.runtime_status.is_empty() {
        list = ENDED.into_iter().fold(list, List::status);
    }
    let Some(list) = with_statuses(list, &request.runtime_status) else { return Ok(Default::default()) };
    let (instance_ids, last_instance_key) =
        only_ids(page(list, request.page_size.into(), request.last_instance_key).await?);
    Ok(proto::ListInstanceIdsResponse { instance_ids, last_instance_key })
}

pub(super) async fn ids(
    call: Call,
    request: proto::DaprListRequest,
) -> Result<proto::DaprListResponse, Refusal> {
    let page = page(call.hub.client.list(), request.page_size().into(), request.continuation_token).await?;
    let (instance_ids, continuation_token) = only_ids(page);
    Ok(proto::DaprListResponse { instance_ids, continuation_token })
}

pub(super) fn created(
    list: List,
    from: Option<prost_types::Timestamp>,
    to: Option<prost_types::Timestamp>,
) -> List {
    let list = from.map(from_time).into_iter().fold(list, List::created_from);
    to.map(just_after).into_iter().fold(list, List::created_before)
}

/// The protocol's ranges include their end.
fn just_after(time: prost_types::Timestamp) -> Timestamp {
    from_time(time) + Duration::from_millis(1)
}

/// `None` if no instance can have any of the statuses.
fn with_statuses(list: List, asked: &[i32]) -> Option<List> {
    let statuses: Vec<_> = asked.iter().copied().flat_map(from_status).copied().collect();
    (asked.is_empty() || !statuses.is_empty()).then(|| statuses.into_iter().fold(list, List::status))
}

async fn page(list: List, size: i64, token: Option<String>) -> Result<Page, Refusal> {
    Ok(list.page_size(page_size(size)).after(page_token(token)?).await?)
}

pub(super) fn page_size(asked: i64) -> usize {
    usize::try_from(asked).ok().filter(|&size| size > 0).map_or(MOST_PER_PAGE, |size| size.min(MOST_PER_PAGE))
}

pub(super) fn page_token(text: Option<String>) -> Result<Option<PageToken>, Invalid> {
    present(text).map(|token| token.parse()).transpose()
}

fn only_ids(page: Page) -> (Vec<String>, Option<String>) {
    (
        page.instances.iter().map(|instance| instance.id.to_string()).collect(),
        page.next.map(|next| next.to_string()),
    )
}
