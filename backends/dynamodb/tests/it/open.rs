//! Opening a store: URLs, options, and tables that cannot be used.

use aws_config::SdkConfig;
use aws_sdk_dynamodb::{
    config::{BehaviorVersion, Credentials, Region, SharedCredentialsProvider},
    types::{
        AttributeDefinition, AttributeValue, BillingMode, KeySchemaElement, KeyType, ScalarAttributeType,
    },
};
use aws_smithy_runtime_api::client::{
    http::{HttpConnector, HttpConnectorFuture},
    orchestrator::HttpRequest,
};
use futures_util::future::try_join_all;
use outlast_core::{
    InstanceId,
    backend::{Backend, Change, Claim, Expect, Key, Op, QueueQuery, Route, StoreError, TaskStart, Token},
};
use outlast_dynamodb::DynamoDb;
use serde_json::json;

use crate::{
    emulator::{TABLE, client, connector, endpoint, fresh_name},
    faults::failure,
};

#[track_caller]
fn assert_rejected(opened: Result<DynamoDb, StoreError>, cause: &str) {
    let Err(StoreError::Rejected(text)) = opened else { panic!("{cause:?} was expected, not {opened:?}") };
    assert!(text.contains(cause) && !text.contains("hunter2"), "{text}");
}

#[tokio::test]
async fn a_mistyped_url_names_its_fault_and_no_secret() {
    for (url, cause) in [
        ("dynamo://table?", "must look like"),
        ("dynamodb://table/more?", "must look like"),
        ("dynamodb://ab?", "3 to 255"),
        ("dynamodb://me:hunter2@table?", "credentials"),
        ("dynamodb://table?secret=hunter2&", "\"secret\""),
        ("dynamodb://table?endpoint=127.0.0.1:1&", "`endpoint`"),
        ("dynamodb://table?create_table=no&", "true or false"),
        ("dynamodb://table?shards=0&", "from 1 to 64"),
    ] {
        let builder = DynamoDb::builder(format!("{url}region=us-east-1&endpoint={}", endpoint()));
        assert!(!format!("{builder:?}").contains("hunter2"));
        assert_rejected(builder.open().await, cause);
    }
}

#[tokio::test]
async fn the_table_is_created_by_many_at_once_unless_that_is_switched_off() {
    let url = format!("dynamodb://Table.{}?region=us-east-1&endpoint={}", fresh_name(), endpoint());
    let existing = format!("{url}&create_table=false");
    assert_rejected(DynamoDb::open(&existing).await, "no table \"Table.");
    assert_rejected(DynamoDb::builder(&url).create_table(false).open().await, "switched off");
    try_join_all((0..4).map(|_| DynamoDb::open(&url))).await.unwrap();
    DynamoDb::open(&existing).await.unwrap();
}

#[tokio::test]
async fn a_newer_schema_is_refused() {
    let config = SdkConfig::builder()
        .behavior_version(BehaviorVersion::latest())
        .region(Region::new("us-east-1"))
        .credentials_provider(SharedCredentialsProvider::new(Credentials::new("a", "b", None, None, "tests")))
        .endpoint_url(endpoint())
        .http_client(aws_smithy_http_client::Builder::new().build_http())
        .build();
    let (client, table) = (aws_sdk_dynamodb::Client::new(&config), fresh_name().to_string());
    DynamoDb::with_client(&client, &table).open().await.unwrap();
    let marker = (client.put_item().table_name(&table))
        .item("pk", AttributeValue::S("#schema".into()))
        .item("sk", AttributeValue::S("version".into()))
        .item("version", AttributeValue::N("2".into()));
    marker.send().await.unwrap();
    assert_rejected(DynamoDb::with_client(&client, &table).open().await, "schema version 2");
}

#[tokio::test]
async fn a_table_with_other_keys_is_refused() {
    let (client, table) = (client(connector()), fresh_name().to_string());
    let key = KeySchemaElement::builder().attribute_name("id").key_type(KeyType::Hash);
    let attribute =
        AttributeDefinition::builder().attribute_name("id").attribute_type(ScalarAttributeType::S);
    let request = client.create_table().table_name(&table).billing_mode(BillingMode::PayPerRequest);
    request
        .key_schema(key.build().unwrap())
        .attribute_definitions(attribute.build().unwrap())
        .send()
        .await
        .unwrap();
    assert_rejected(DynamoDb::with_client(&client, table).open().await, "is not Outlast's");
}

#[tokio::test]
async fn a_store_that_is_down_is_unavailable() {
    // Bound but not listening, so that no other test's emulator can take the port.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("dynamodb://{TABLE}?region=us-east-1&endpoint=http://{}", socket.local_addr().unwrap());
    let opened = DynamoDb::open(url).await;
    assert!(matches!(&opened, Err(StoreError::Unavailable(text)) if text.contains("refused")), "{opened:?}");
}

#[tokio::test]
async fn a_wrong_secret_is_rejected_without_quoting_the_request() {
    #[derive(Debug)]
    struct Denying;
    impl HttpConnector for Denying {
        fn call(&self, _: HttpRequest) -> HttpConnectorFuture {
            let body = json!({ "message": "The signature does not match.\nx-amz-security-token:hunter2" });
            HttpConnectorFuture::ready(Ok(failure("InvalidSignatureException", body)))
        }
    }
    assert_rejected(DynamoDb::with_client(&client(Denying), TABLE).open().await, "signature does not match");
}

#[tokio::test]
async fn a_process_with_few_shards_claims_the_work_of_one_with_many() {
    let builder = DynamoDb::with_client(&client(connector()), TABLE).hub(fresh_name());
    let (few, many) =
        (builder.clone().shards(1).open().await.unwrap(), builder.shards(8).open().await.unwrap());
    for n in 0..16 {
        let (route, start) = (Route::new("route"), TaskStart::At(0));
        let task = Op::AddTask { key: Key::MIN, route, body: Default::default(), start };
        let change = Change::new(InstanceId::new(n.to_string()).unwrap(), Expect::Any).op(task);
        many.write(change.into()).await.unwrap();
    }
    let minute = std::time::Duration::from_secs(60);
    let claim_all = async {
        let mut claimed = 0;
        while claimed < 16 {
            let wants =
                few.queues(QueueQuery::all()).await.unwrap().due.into_iter().map(|(queue, _)| (queue, 16));
            claimed +=
                few.claim(Claim::new(wants.collect(), Token([1; 16]), minute)).await.unwrap().tasks.len();
        }
        claimed
    };
    assert_eq!(tokio::time::timeout(minute, claim_all).await, Ok(16));
}
