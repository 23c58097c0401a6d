//! The JSON in which the host calls a function, and the JSON that it wants back.

use std::sync::Arc;

use axum::{
    extract::{Path, State},
    http::{StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use outlast_core::{
    ExecutionId, Failure, InstanceId, Invalid, Payload, Result,
    backend::{Environment, SystemEnvironment},
    engine::{entity::parse_entity_id, guest::roster::Kind, hosted::Summons},
};
use prost::Message;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use tokio::task::spawn_blocking;

use super::{App, mail, turn};
use crate::wire::{payload, proto, text};

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Invocation {
    #[serde(default)]
    data: Map<String, Value>,
    #[serde(default)]
    metadata: Map<String, Value>,
}

/// An activity's input as the host stores it. The input stays text, so that the host cannot rewrite its dates.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Wrapped {
    input: Option<String>,
    outlast_call: String,
}

pub(super) fn wrap(summons: Summons) -> Option<String> {
    let (input, rest) = summons.split();
    serde_json::to_string(&Wrapped { input: text(&input), outlast_call: BASE64_STANDARD.encode(rest) }).ok()
}

/// The input in what [`wrap`] gave.
pub(super) fn wrapped_input(text: &str) -> Option<Payload> {
    serde_json::from_str(text).ok().map(|wrapped: Wrapped| payload(wrapped.input))
}

pub(super) async fn invoke(
    State(app): State<Arc<App>>,
    Path(function): Path<String>,
    body: Bytes,
) -> Response {
    let Some((kind, name)) = app.functions.get(&function.to_lowercase()).cloned() else {
        return reply(
            StatusCode::NOT_FOUND,
            Err(format!("no code is registered for the function {function:?}")),
        );
    };
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body);
    let returned = match serde_json::from_slice(body) {
        Ok(invocation) => run(app, kind, name, invocation).await,
        Err(error) => Err(Invalid::malformed("the request", format!("is not the host's JSON: {error}"))),
    };
    match returned {
        Ok(Ok(json)) => reply(StatusCode::OK, Ok(json)),
        Ok(Err(failure)) => {
            reply(StatusCode::INTERNAL_SERVER_ERROR, Err(format!("{}: {failure}", failure.kind())))
        }
        Err(invalid) => reply(StatusCode::BAD_REQUEST, Err(invalid.to_string())),
    }
}

/// Gives the JSON to return, or how the code has failed.
async fn run(
    app: Arc<App>,
    kind: Kind,
    name: String,
    invocation: Invocation,
) -> Result<Result<String>, Invalid> {
    let running = match kind {
        Kind::Activity => {
            let (instance, summons) = invocation.summons(name)?;
            let output = app.library.run_activity(&instance, summons).await;
            return Ok(output.map(|output| output.text().unwrap_or("null").to_owned()));
        }
        Kind::Orchestration => {
            let request = invocation.trigger()?;
            spawn_blocking(move || turn::answer(&app.library, name, request).encode_to_vec())
        }
        Kind::Entity => {
            let batch: proto::EntityBatchRequest = invocation.trigger()?;
            let (id, state) = (parse_entity_id(&batch.instance_id)?, payload(batch.entity_state));
            let operations =
                batch.operations.into_iter().map(|it| (it.operation, payload(it.input))).collect();
            spawn_blocking(move || {
                mail::batch_result(app.library.operate(&id, state, operations)).encode_to_vec()
            })
        }
    };
    Ok(running.await.map(|message| json!(BASE64_STANDARD.encode(message)).to_string()).map_err(Failure::from))
}

fn reply(status: StatusCode, outcome: Result<String, String>) -> Response {
    let (value, logs) =
        outcome.map_or_else(|line| ("null".to_owned(), json!([line])), |value| (value, json!([])));
    let body = format!(r#"{{"Outputs":{{}},"Logs":{logs},"ReturnValue":{value}}}"#);
    (status, [(CONTENT_TYPE, "application/json")], body).into_response()
}

impl Invocation {
    /// The trigger's binding can have any name, so it is the first that holds such a message.
    fn trigger<T: Message + Default>(&self) -> Result<T, Invalid> {
        let bytes = self.data.values().filter_map(|value| BASE64_STANDARD.decode(unquoted(value)?).ok());
        let found =
            bytes.filter(|bytes| !bytes.is_empty()).find_map(|bytes| T::decode(bytes.as_slice()).ok());
        found.ok_or_else(|| {
            Invalid::malformed(
                "the request",
                "has no trigger of the right kind: see the function's `function.json`",
            )
        })
    }

    fn summons(mut self, name: String) -> Result<(InstanceId, Summons), Invalid> {
        let instance = self.metadata.get("instanceId").and_then(unquoted).ok_or_else(|| {
            Invalid::malformed(
                "the request",
                "is not that of an `activityTrigger`: it lacks `Metadata.instanceId`",
            )
        })?;
        let input = match self.metadata.remove("data") {
            None | Some(Value::Null) => None,
            Some(Value::String(text)) => Some(text),
            Some(parsed) => Some(parsed.to_string()),
        };
        let summons = match input.as_deref().map(serde_json::from_str::<Wrapped>) {
            Some(Ok(Wrapped { input, outlast_call })) => {
                let rest = BASE64_STANDARD.decode(outlast_call).unwrap_or_default();
                Summons::join(payload(input), &rest)
                    .map_err(|fault| Invalid::malformed("the request", format!("is damaged: {fault}")))?
            }
            _ => Summons::foreign(ExecutionId::first(SystemEnvironment.random()), name, payload(input)),
        };
        Ok((InstanceId::new(instance)?, summons))
    }
}

/// The host writes a text as JSON, and then puts that into a JSON string.
fn unquoted(value: &Value) -> Option<String> {
    value.as_str().map(|text| serde_json::from_str(text).unwrap_or_else(|_| text.to_owned()))
}

pub(super) fn note_text(bytes: &[u8]) -> String {
    json!(BASE64_STANDARD.encode(bytes)).to_string()
}

pub(super) fn note_bytes(data: &Payload) -> Vec<u8> {
    data.decode::<String>().ok().and_then(|text| BASE64_STANDARD.decode(text).ok()).unwrap_or_default()
}
