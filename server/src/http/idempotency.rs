//! The `Idempotency-Key` header of a request that raises an event or signals an entity.

use axum::{extract::FromRequestParts, http::request::Parts};
use outlast_client::Raise;
use serde::Deserialize;
use utoipa::IntoParams;

use super::Problem;

const HEADER: &str = "Idempotency-Key";

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Header)]
pub(super) struct Idempotency {
    /// For at least seven days, a request with the same key, id and name succeeds and does nothing.
    #[serde(rename = "Idempotency-Key")]
    pub(super) key: Option<String>,
}

impl Idempotency {
    pub(super) fn apply(self, raise: Raise) -> Raise {
        self.key.into_iter().fold(raise, Raise::key)
    }
}

impl<S: Sync> FromRequestParts<S> for Idempotency {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Problem> {
        let mut values = request.headers.get_all(HEADER).iter();
        let (value, None) = (values.next(), values.next()) else {
            return Err(Problem::bad_request(format!("the header {HEADER} is given twice")));
        };
        let text = value.map(|value| str::from_utf8(value.as_bytes())).transpose();
        let text = text.map_err(|_| Problem::bad_request(format!("the header {HEADER} is not UTF-8")))?;
        // The header's specification puts the key in quotes, and most senders do not.
        let unquoted = |text: &str| {
            text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(text).to_owned()
        };
        Ok(Self { key: text.map(unquoted) })
    }
}
