//! Starting, polling and steering an instance.

use std::sync::atomic::Ordering;

use outlast_client::{Orchestration, Payload};
use serde_json::{Value, json};

use super::site::*;
use crate::rig::until;

#[tokio::test]
async fn the_location_gives_202_while_it_runs_and_200_at_the_end() {
    let site = Site::new().await;
    let started = site.post("instances", "\u{feff}{\"name\": \"waits\", \"input\": 1}").await.is(202);
    let location = started.header("location");
    assert_eq!(location, format!("/api/v1/instances/{}", started.json()["id"].as_str().unwrap()));
    let polled = site.get(&format!("{location}?wait=20ms")).await.is(202);
    assert_eq!([polled.header("location"), polled.header("retry-after")], [location, "1"]);

    site.post(&format!("{location}/events/go"), "\u{feff}[true]").await.is(204);
    let ended = site.get(&format!("{location}?wait=1m")).await.is(200).json();
    assert_eq!(
        [&ended["status"], &ended["input"], &ended["output"]],
        [&json!("completed"), &json!(1), &json!([true])]
    );
    site.post(&format!("{location}/events/go"), "").await.is_problem(409, "has already ended");
}

#[tokio::test]
async fn a_start_keeps_its_options_and_shows_no_header() {
    let site = Site::new().await;
    let options = json!({
        "name": "elsewhere", "id": "a", "version": "2", "tags": {"shop": "berlin"}, "memo": {"note": "gift"},
        "queue": "eu", "priority": "high", "start_at": "2130-01-01T02:00:00Z", "timeout": "1h 30m",
    });
    let mut start = options.clone();
    start["headers"] = json!({"key": "s3cret"});
    site.post("instances", start).await.is(202);
    let shown = site.get("instances/a").await.is(202);
    for (name, value) in options.as_object().unwrap() {
        assert_eq!(&shown.json()[name], value, "{name}");
    }
    assert_eq!(site.client.get("a").await.unwrap().unwrap().terms.headers()["key"], "s3cret");
    assert!(!(shown.text + &site.get("instances/a/history").await.is(200).text).contains("s3cret"));

    let retry = json!({"attempts": 2, "first_delay": "1ms"});
    site.post("instances", json!({"name": "order", "id": "b", "input": 1, "retry": retry})).await.is(202);
    assert_eq!(site.ended("b").await["attempt"], 2);
}

#[tokio::test]
async fn a_taken_id_is_refused_skipped_or_replaced() {
    let site = Site::new().await;
    let start = async |input: u32, how: Value| {
        site.post("instances", json!({"name": "waits", "id": "a", "input": input, "if_exists": how})).await
    };
    assert_eq!(start(1, Value::Null).await.is(202).json(), json!({"id": "a", "created": true}));
    start(2, Value::Null).await.is_problem(409, "already exists");
    assert_eq!(start(3, json!("skip")).await.is(202).json()["created"], false);
    assert_eq!(site.get("instances/a").await.json()["input"], 1);
    start(4, json!("replace")).await.is(202);
    assert_eq!(site.get("instances/a").await.json()["input"], 4);
}

#[tokio::test]
async fn any_id_can_be_followed_from_its_location() {
    let site = Site::new().await;
    for id in ["a/b", "a/history", "100%", "%2F", ".", "..", "../..", "...", "a b+c?d#e", "заказ"] {
        let location = site.start(id, "waits", Value::Null).await.header("location").to_owned();
        site.post(&format!("{location}/terminate"), "").await.is(204);
        assert_eq!(site.get(&location).await.is(200).json()["id"], id);
    }
}

#[tokio::test]
async fn payloads_pass_as_they_were_written_and_other_text_as_a_string() {
    let site = Site::new().await;
    let input = r#"{"z":123456789012345678901234567890,"a":1.10}"#;
    site.post("instances", format!(r#"{{"name": "elsewhere", "id": "a", "input": {input}}}"#)).await.is(202);
    assert!(site.get("instances/a").await.text.contains(input));

    let start = site.client.start(Orchestration::<(), ()>::new("elsewhere").id("b"), ());
    start.verbatim(Payload::from_text("{not \"json")).await.unwrap();
    assert_eq!(site.get("instances/b").await.json()["input"], "{not \"json");
    assert_eq!(site.get("instances/b/history").await.json()["events"][0]["input"], "{not \"json");
}

#[tokio::test]
async fn a_failed_instance_shows_why_and_completes_after_a_rewind() {
    let site = Site::new().await;
    site.start("a", "order", json!(250)).await;
    assert_eq!(site.ended("a").await["failure"]["message"], "the bank is shut");
    site.is_mended.store(true, Ordering::SeqCst);
    site.post("instances/a/rewind", "").await.is(204);
    assert_eq!(site.ended("a").await["output"], 250);
    site.post("instances/a/rewind", "").await.is_problem(409, "only one that has failed");

    let history = site.get("instances/a/history").await.json();
    let of = |kind| history["events"].as_array().unwrap().iter().find(|event| event["type"] == kind).unwrap();
    assert_eq!([&of("activity_failed")["undone"], &of("activity_completed")["undone"]], [true, false]);
    assert_eq!(of("activity_failed")["failure"]["kind"], "Declined");
}

#[tokio::test]
async fn it_runs_again_from_its_start_or_from_a_step() {
    let site = Site::new().await;
    site.start("a", "order", json!(250)).await;
    site.ended("a").await;
    site.is_mended.store(true, Ordering::SeqCst);
    let step = site.get("instances/a/history").await.json()["events"][2]["step"].clone();
    site.post("instances/a/rerun", json!({"step": step, "id": "b"})).await.is(202);
    let restarted = site.post("instances/a/restart", json!({"id": "c"})).await.is(202);
    assert_eq!(restarted.header("location"), "/api/v1/instances/c");
    assert_eq!(site.ended("a").await["status"], "failed");
    site.post("instances/a/restart", "").await.is(202);
    for id in ["a", "b", "c"] {
        assert_eq!(site.ended(id).await["output"], 250);
    }
}

#[tokio::test]
async fn it_is_suspended_queried_resumed_and_cancelled() {
    let site = Site::new().await;
    site.running("a", "waits", json!("own")).await;
    site.post("instances/a/suspend", "").await.is(204);
    assert_eq!(site.get("instances/a").await.is(202).json()["status"], "suspended");
    assert_eq!(site.post("instances/a/queries/input?timeout=1m", 7).await.is(200).json(), json!(["own", 7]));
    site.post("instances/a/queries/other?timeout=1m", "").await.is_problem(422, "other");
    site.post("instances/a/resume", "").await.is(204);
    site.post("instances/a/cancel", "").await.is(204);
    assert_eq!(site.ended("a").await["status"], "cancelled");

    site.start("b", "elsewhere", Value::Null).await;
    site.post("instances/b/queries/input?timeout=50ms", "").await.is_problem(504, "b");
}

#[tokio::test]
async fn children_are_listed_in_pages_and_go_with_their_parent() {
    let site = Site::new().await;
    site.start("a", "family", json!(5)).await;
    let count = async || each(&site.get("instances/a/children").await.json()["instances"], "id").len();
    until(async || (count().await == 5).then_some(())).await;
    let first = site.get("instances/a/children?page_size=3").await.json();
    let rest =
        site.get(&format!("instances/a/children?after={}", first["next"].as_str().unwrap())).await.json();
    let mut ids = [each(&first["instances"], "id"), each(&rest["instances"], "id")].concat();
    ids.sort_by_key(Value::to_string);
    assert_eq!(ids, ["a/0", "a/1", "a/2", "a/3", "a/4"]);
    assert_eq!([&rest["next"], &rest["instances"][0]["parent"]["id"]], [&Value::Null, &json!("a")]);

    site.delete("instances/a").await.is_problem(409, "terminate it first");
    site.post("instances/a/terminate", json!({"output": "why", "cascade": true})).await.is(204);
    assert_eq!(site.ended("a%2F4").await["output"], "why");
    assert_eq!(site.delete("instances/a?cascade=true").await.is(200).json(), json!({"count": 6}));
    site.delete("instances/a").await.is_problem(404, "no instance");
}

#[tokio::test]
async fn an_event_starts_its_instance_only_if_there_is_none() {
    let site = Site::new().await;
    let send = async |event: &str, start: Value| {
        site.post(&format!("instances/a/events/{event}/or-start"), json!({"data": 7, "start": start})).await
    };
    send("go", json!({"name": "waits", "if_exists": "replace"})).await.is_problem(400, "`if_exists`");
    send("go", json!({"name": "waits", "id": "b"})).await.is_problem(400, "the event is for");
    send("other", json!({"name": "waits", "input": 1})).await.is(204);
    let begun = site.get("instances/a?wait=1m&until_started=true").await.is(202).json();
    assert_eq!(begun["status"], "running");
    send("go", json!({"name": "waits", "input": 2})).await.is(204);
    let ended = site.ended("a").await;
    assert_eq!([&ended["input"], &ended["output"]], [1, 7]);
}

#[tokio::test]
async fn a_closed_hub_is_not_ready_and_takes_no_start() {
    use outlast_core::engine::moving::{Mark, swap};

    let site = Site::new().await;
    swap(site.client.store(), None, Some(Mark::Leaving)).await.unwrap();
    assert!(site.get("/readyz").await.is(503).text.contains("the hub is closed"));
    site.post("instances", json!({"name": "waits"})).await.is_problem(503, "the hub is closed");
    swap(site.client.store(), Some(Mark::Leaving), None).await.unwrap();
    site.get("/readyz").await.is(200);
}
