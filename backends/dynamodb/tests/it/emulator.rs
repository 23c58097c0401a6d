//! Clients for the emulator, configured directly so that no default chain is consulted.

use aws_sdk_dynamodb::{
    Client, Config,
    config::{BehaviorVersion, Credentials, Region},
};
use aws_smithy_http_client::Connector;
use aws_smithy_runtime_api::client::http::{HttpConnector, SharedHttpConnector, http_client_fn};
use outlast_conformance::servers::Kind;
use outlast_core::backend::Hub;

pub(crate) const TABLE: &str = "outlast";

pub(crate) fn endpoint() -> String {
    endpoint_in(Kind::DynamoDb.shared_url())
}

fn endpoint_in(url: &str) -> String {
    let url = url::Url::parse(url).unwrap();
    let endpoint = url.query_pairs().find(|(name, _)| name == "endpoint");
    endpoint.expect("the tests' URL must name an emulator's endpoint").1.into_owned()
}

pub(crate) fn connector() -> Connector {
    Connector::builder().enable_tcp_nodelay(true).build_http()
}

/// A client of the emulator that this process's tests share.
pub(crate) fn client(connector: impl HttpConnector + 'static) -> Client {
    client_at(Kind::DynamoDb.shared_url(), connector)
}

pub(crate) fn client_at(url: &str, connector: impl HttpConnector + 'static) -> Client {
    let connector = SharedHttpConnector::new(connector);
    let config = Config::builder()
        .behavior_version(BehaviorVersion::latest())
        .region(Region::new("us-east-1"))
        .credentials_provider(Credentials::new("local", "local", None, None, "tests"))
        .endpoint_url(endpoint_in(url))
        .http_client(http_client_fn(move |_, _| connector.clone()));
    Client::from_conf(config.build())
}

/// A name that suits a new hub or a new table.
pub(crate) fn fresh_name() -> Hub {
    Hub::new(&format!("t{:x}", rand::random::<u64>())).unwrap()
}
