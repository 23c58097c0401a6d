//! What an instance costs in requests, counted at the HTTP layer.

use std::{sync::Arc, time::Duration};

use aws_smithy_http_client::Connector;
use aws_smithy_runtime_api::client::{
    http::{HttpConnector, HttpConnectorFuture},
    orchestrator::HttpRequest,
};
use outlast_client::Client;
use outlast_dynamodb::DynamoDb;
use outlast_worker::{Activity, Context, Orchestration, Result, Worker};
use parking_lot::Mutex;

use crate::{
    emulator::{TABLE, client, connector, fresh_name},
    faults::operation,
};

const ADD_ONE: Activity<u32, u32> = Activity::new("add one");
const FIVE_STEPS: Orchestration<u32, u32> = Orchestration::new("five steps");

#[derive(Debug)]
struct Counting(Connector, Arc<Mutex<Vec<String>>>);

impl HttpConnector for Counting {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        self.1.lock().push(operation(&request));
        self.0.call(request)
    }
}

async fn five_steps(ctx: Context, mut value: u32) -> Result<u32> {
    for _ in 0..5 {
        value = ctx.call(ADD_ONE, value).await?;
    }
    Ok(value)
}

#[tokio::test]
async fn a_five_step_instance_takes_eight_writes_and_no_scan() {
    let requests = Arc::default();
    let counted = client(Counting(connector(), Arc::clone(&requests)));
    let store = DynamoDb::with_client(&counted, TABLE).hub(fresh_name()).open().await.unwrap();
    // The lease is long so that a slow machine adds no renewals.
    let worker = Worker::builder(store.clone())
        .lease(Duration::from_secs(3600))
        .orchestration(FIVE_STEPS, five_steps)
        .activity(ADD_ONE, |_, value| async move { Ok(value + 1) })
        .start()
        .unwrap();
    let client = Client::new(store);
    // The first instance also enters its queues in the hub's list.
    for input in [0, 10] {
        requests.lock().clear();
        let run = client.start(FIVE_STEPS, input).await.unwrap();
        assert_eq!(run.result().await.unwrap(), input + 5);
    }
    worker.shutdown().await;

    let requests = requests.lock();
    let writes: Vec<_> =
        requests.iter().filter(|name| !matches!(name.as_str(), "GetItem" | "Query")).collect();
    let mut expected = ["TransactWriteItems"; 8];
    expected[1] = "UpdateItem";
    assert_eq!(writes, expected, "of {requests:?}");
}
