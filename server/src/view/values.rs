//! The small values that every view is made of.

use std::time::Duration;

use jiff::SignedDuration;
use outlast_core::{Payload, Timestamp};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use serde_json::value::RawValue;
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{
        RefOr, Schema,
        schema::{ObjectBuilder, SchemaType},
    },
};

/// A payload, which is passed on as it was written, so that no number loses a digit.
#[derive(Clone, Debug, Default)]
pub struct Json(pub Payload);

impl From<&Payload> for Json {
    fn from(payload: &Payload) -> Self {
        Self(payload.clone())
    }
}

impl Serialize for Json {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Some(text) = self.0.text() else { return serializer.serialize_none() };
        match serde_json::from_str::<&RawValue>(text) {
            Ok(raw) => raw.serialize(serializer),
            // An SDK in another language can store any text.
            Err(_) => serializer.serialize_str(text),
        }
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(Payload::from_text(Box::<RawValue>::deserialize(deserializer)?.get())))
    }
}

impl PartialSchema for Json {
    fn schema() -> RefOr<Schema> {
        let description =
            "Any JSON. An absent payload is null, and one that is not JSON is shown as a string.";
        ObjectBuilder::new().schema_type(SchemaType::AnyValue).description(Some(description)).into()
    }
}

impl ToSchema for Json {}

/// An instant, as in RFC 3339.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[schema(value_type = String, format = DateTime)]
pub struct Time(pub Timestamp);

/// A length of time, such as `500ms`, `30s` or `1h 30m`.
#[derive(Clone, Copy, Debug, ToSchema)]
#[schema(value_type = String)]
pub struct Span(pub Duration);

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let signed = SignedDuration::try_from(self.0).unwrap_or(SignedDuration::MAX);
        serializer.collect_str(&format_args!("{signed:#}"))
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let length = text.parse::<SignedDuration>().ok().and_then(|signed| signed.try_into().ok());
        length.map(Self).ok_or_else(|| Error::custom("expected a length of time, such as 500ms, 30s or 2h"))
    }
}

/// `pending`, `running`, `suspended`, `stalled`, `completed`, `failed`, `terminated` or `cancelled`.
#[derive(Clone, Copy, Debug, ToSchema)]
#[schema(value_type = String)]
pub struct Status(pub outlast_core::Status);

impl Serialize for Status {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

/// Which work goes first when a worker has no room for all of it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Priority {
    Lowest,
    Low,
    Normal,
    High,
    Highest,
}

impl From<outlast_core::Priority> for Priority {
    fn from(priority: outlast_core::Priority) -> Self {
        [Self::Lowest, Self::Low, Self::Normal, Self::High, Self::Highest][priority as usize]
    }
}

impl From<Priority> for outlast_core::Priority {
    fn from(priority: Priority) -> Self {
        Self::ALL[priority as usize]
    }
}

/// Why a step or an instance failed.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Failure {
    pub kind: String,
    pub message: String,
    /// Nearest first.
    pub causes: Vec<String>,
    /// Whether it is marked as not worth retrying.
    pub permanent: bool,
    /// Only code in another language gives one.
    pub stack_trace: Option<String>,
}

impl From<&outlast_core::Failure> for Failure {
    fn from(failure: &outlast_core::Failure) -> Self {
        Self {
            kind: failure.kind().to_owned(),
            message: failure.message().to_owned(),
            causes: failure.causes().to_vec(),
            permanent: failure.is_permanent(),
            stack_trace: failure.stack_trace().map(str::to_owned),
        }
    }
}
