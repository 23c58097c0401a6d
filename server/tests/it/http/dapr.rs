//! Dapr's workflow routes.

use serde_json::{Value, json};

use super::site::*;

async fn post(site: &Site, path: &str, body: &str) -> Answer {
    site.post(&format!("/v1.0/workflows/dapr/{path}"), body).await
}

async fn get(site: &Site, id: &str) -> Value {
    site.get(&format!("/v1.0-beta1/workflows/any/{id}")).await.is(200).json()
}

#[tokio::test]
async fn a_workflow_goes_through_its_life() {
    let site = Site::new().await;
    assert_eq!(
        post(&site, "waits/start?instanceID=a", "[1]").await.is(202).json(),
        json!({"instanceID": "a"})
    );
    post(&site, "a/pause", "").await.is(202);
    let paused = get(&site, "a").await;
    assert_eq!([&paused["workflowName"], &paused["runtimeStatus"]], ["waits", "SUSPENDED"]);
    assert_eq!(paused["properties"], json!({"dapr.workflow.input": "[1]"}));
    post(&site, "a/resume", "").await.is(202);
    post(&site, "a/raiseEvent/go", r#""yes""#).await.is(202);
    site.ended("a").await;
    assert_eq!(get(&site, "a").await["properties"]["dapr.workflow.output"], r#""yes""#);

    post(&site, "order/start?instanceID=a", "5").await.is(202);
    site.ended("a").await;
    let failed = get(&site, "a").await;
    assert_eq!(
        [&failed["runtimeStatus"], &failed["properties"]["dapr.workflow.failure.error_type"]],
        ["FAILED", "Declined"]
    );
    post(&site, "a/purge", "").await.is(202);
    assert_eq!(
        site.get("/v1.0/workflows/dapr/a").await.is(404).json()["errorCode"],
        "ERR_INSTANCE_ID_NOT_FOUND"
    );
}

#[tokio::test]
async fn a_start_takes_any_text_an_app_and_no_id() {
    let site = Site::new().await;
    let started = post(&site, "flow/start?appID=shop&metadata.x=1", "plain words").await.is(202).json();
    let instance = site.client.get(started["instanceID"].as_str().unwrap()).await.unwrap().unwrap();
    assert_eq!((instance.input.text(), instance.terms.queue()), (Some("plain words"), "shop"));
}

#[tokio::test]
async fn terminate_and_purge_reach_the_children() {
    let site = Site::new().await;
    site.running("a", "family", json!(1)).await;
    post(&site, "a/terminate", "").await.is(202);
    assert_eq!(get(&site, "a%2F0").await["runtimeStatus"], "TERMINATED");
    post(&site, "a/purge", "").await.is(202);
    site.get("instances/a%2F0").await.is(404);
}

#[tokio::test]
async fn errors_have_daprs_statuses_and_codes() {
    let site = Site::new().await;
    site.start("live", "waits", Value::Null).await;
    for (path, status, code) in [
        ("waits/start?instanceID=live", 500, "ERR_START_WORKFLOW"),
        ("waits/start?instanceID=a:b", 400, "ERR_INSTANCE_ID_INVALID"),
        (&format!("waits/start?instanceID={}", "x".repeat(65)), 400, "ERR_INSTANCE_ID_TOO_LONG"),
        ("none/raiseEvent/go", 500, "ERR_RAISE_EVENT_WORKFLOW"),
        ("none/pause", 500, "ERR_PAUSE_WORKFLOW"),
        ("none/resume", 500, "ERR_RESUME_WORKFLOW"),
        ("none/terminate", 404, "ERR_INSTANCE_ID_NOT_FOUND"),
        ("none/purge", 404, "ERR_INSTANCE_ID_NOT_FOUND"),
        ("live/purge", 500, "ERR_PURGE_WORKFLOW"),
    ] {
        assert_eq!(post(&site, path, "").await.is(status).json()["errorCode"], code, "{path}");
    }
}
