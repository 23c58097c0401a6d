//! A client's calls for entities.

use futures_util::{StreamExt, stream};
use outlast_client::{Entities, EntitySummary};
use outlast_core::{
    engine::{
        Addressed,
        entity::{Cleaning, parse_entity_id},
    },
    limits::{PAYLOAD_BYTES, check_name},
};
use prost::Message;

use super::{
    Call,
    listing::{READS_AT_ONCE, REPLY_BYTES, page_size, page_token},
    status::Refusal,
};
use crate::wire::{from_time, payload, present, proto, text, to_time};

pub(super) async fn signal(call: Call, request: proto::SignalEntityRequest) -> Result<(), Refusal> {
    let (entity, operation, input) =
        (parse_entity_id(&request.instance_id)?, request.name, payload(request.input));
    check_name("the operation's name", &operation)?;
    input.check(format_args!("the input of operation {operation:?}"), PAYLOAD_BYTES)?;
    let sent = Addressed { entity, operation, input, at: request.scheduled_time.map(from_time) };
    // An SDK that sends a request again keeps its id.
    let key = Some(request.request_id).filter(|id| !id.is_empty());
    Ok(call.hub.client.entities().signal_with(Ok(sent), key).await?)
}

/// To the SDKs, an entity with no state does not exist.
pub(super) async fn get(
    call: Call,
    request: proto::GetEntityRequest,
) -> Result<proto::GetEntityResponse, Refusal> {
    let entities = call.hub.client.entities();
    let entity = match entities.get(request.instance_id).await?.filter(|found| found.has_state) {
        Some(found) => Some(metadata(&entities, &found, request.include_state).await?),
        None => None,
    };
    let entity = entity.filter(|entity| !request.include_state || entity.serialized_state.is_some());
    Ok(proto::GetEntityResponse { exists: entity.is_some(), entity })
}

pub(super) async fn query(
    call: Call,
    request: proto::QueryEntitiesRequest,
) -> Result<proto::QueryEntitiesResponse, Refusal> {
    let (entities, query) = (call.hub.client.entities(), request.query.unwrap_or_default());
    let list =
        entities.list().id_prefix(present(query.instance_id_starts_with).map(id_prefix).unwrap_or_default());
    let list = if query.include_transient { list.with_empty() } else { list };
    let size = page_size(query.page_size.unwrap_or_default().into());
    let page = list.page_size(size).after(page_token(query.continuation_token)?).await?;

    let (from, to) = (query.last_modified_from.map(from_time), query.last_modified_to.map(from_time));
    let in_time = |found: &EntitySummary| {
        from.is_none_or(|from| found.updated_at >= from) && to.is_none_or(|to| found.updated_at <= to)
    };
    let read = async |found: EntitySummary| {
        metadata(&entities, &found, query.include_state).await.map(|entity| (entity, found))
    };
    let reads: Vec<_> = page.entities.into_iter().filter(in_time).map(read).collect();
    let (mut reads, mut entities, mut bytes, mut last) =
        (stream::iter(reads).buffered(READS_AT_ONCE), Vec::new(), 0, None);
    while let Some((entity, found)) = reads.next().await.transpose()? {
        bytes += entity.encoded_len();
        if let Some(last) = last.replace(found).filter(|_| bytes > REPLY_BYTES) {
            return Ok(proto::QueryEntitiesResponse {
                entities,
                continuation_token: Some(last.place().to_string()),
            });
        }
        entities.push(entity);
    }
    Ok(proto::QueryEntitiesResponse { entities, continuation_token: page.next.map(|next| next.to_string()) })
}

pub(super) async fn clean(
    call: Call,
    request: proto::CleanEntityStorageRequest,
) -> Result<proto::CleanEntityStorageResponse, Refusal> {
    let (removes, releases) = (request.remove_empty_entities, request.release_orphaned_locks);
    let cleaned =
        call.hub.client.entities().clean_with(Cleaning { removes, releases, deletes_state: false }).await?;
    Ok(proto::CleanEntityStorageResponse {
        continuation_token: None,
        empty_entities_removed: count(cleaned.removed),
        orphaned_locks_released: count(cleaned.released),
    })
}

/// The SDKs let a prefix leave out the first `@`, and have the name in any letter case.
fn id_prefix(asked: String) -> String {
    let asked = asked.strip_prefix('@').unwrap_or(&asked);
    let (name, rest) = asked.split_at(asked.find('@').unwrap_or(asked.len()));
    format!("@{}{rest}", name.to_lowercase())
}

async fn metadata(
    entities: &Entities,
    found: &EntitySummary,
    with_state: bool,
) -> Result<proto::EntityMetadata, Refusal> {
    let state = if with_state { text(&entities.payload(Ok(found.id.clone())).await?) } else { None };
    Ok(proto::EntityMetadata {
        instance_id: found.id.to_string(),
        last_modified_time: to_time(found.updated_at),
        backlog_queue_size: count(found.backlog),
        locked_by: found.locked_by.as_ref().map(ToString::to_string),
        serialized_state: state,
    })
}

fn count(count: u64) -> i32 {
    count.try_into().unwrap_or(i32::MAX)
}
