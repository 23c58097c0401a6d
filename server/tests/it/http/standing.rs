//! Schedules and entities.

use reqwest::Method;
use serde_json::{Value, json};

use super::site::*;
use crate::rig::until;

#[tokio::test]
async fn a_schedule_is_created_steered_and_deleted() {
    let site = Site::new().await;
    let new = json!({
        "id": "a/b", "name": "waits", "input": [1], "cron": "0 2 * * *", "time_zone": "Europe/Berlin",
        "overlap": "buffer_one", "missed": {"catch_up": "6h"}, "paused": true, "tags": {"a": "b"},
        "start_at": "2130-01-01T00:00:00Z", "end_at": "2131-01-01T00:00:00Z",
    });
    let path = site.post("schedules", &new).await.is(201).header("location").to_owned();
    site.post("schedules", &new).await.is_problem(409, "already exists");
    let shown = site.get(&path).await.is(200).json();
    for (name, value) in new.as_object().unwrap() {
        assert_eq!(&shown[name], value, "{name}");
    }
    site.post(&format!("{path}/resume"), "").await.is(204);
    assert_eq!(site.get(&path).await.json()["next_at"], "2130-01-01T01:00:00Z");
    site.post(&format!("{path}/pause"), "").await.is(204);
    assert_eq!(each(&site.get("schedules").await.json()["schedules"], "paused"), [true]);

    let run = site.post(&format!("{path}/trigger"), "").await.is(202).json()["id"].clone();
    let runs = async || each(&site.get("instances?schedule=a/b").await.json()["instances"], "id");
    assert_eq!(until(async || runs().await.pop()).await, run);
    site.delete(&path).await.is(204);
    site.delete(&path).await.is_problem(404, "no schedule");
}

#[tokio::test]
async fn a_put_creates_a_schedule_and_then_changes_it() {
    let site = Site::new().await;
    let put = async |body: Value| send(site.request(Method::PUT, "schedules/a").body(body.to_string())).await;
    let daily = json!({"name": "waits", "every": "24h", "input": 1});
    assert_eq!(put(daily.clone()).await.is(201).json(), json!({"id": "a", "created": true}));
    assert_eq!(put(daily).await.is(200).json()["created"], false);
    let run = site.post("schedules/a/trigger", "").await.is(202).json()["id"].clone();
    until(async || (site.get("schedules/a").await.json()["started"] == 1).then_some(())).await;

    put(json!({"id": "a", "name": "waits", "cron": "@yearly", "input": 2})).await.is(200);
    let shown = site.get("schedules/a").await.json();
    let fields = ["cron", "input", "started", "running", "times_missed"].map(|name| &shown[name]);
    assert_eq!(json!(fields), json!(["@yearly", 2, 1, [run], 0]));
    put(json!({"id": "b", "name": "waits", "every": "1h"})).await.is_problem(400, "another `id`");
    put(json!({"name": "waits", "cron": "often"})).await.is_problem(400, "`cron`");
    site.post("schedules", json!({"name": "waits", "every": "1h"})).await.is_problem(400, "`id`");
}

#[tokio::test]
async fn an_unreadable_input_shows_as_a_stall_and_an_acceptance_in_the_history() {
    let site = Site::new().await;
    site.start("bad", "order", json!("no number")).await.is(202);
    let stalled =
        async || each(&site.get("instances?status=stalled").await.json()["instances"], "stall_reason");
    assert!(until(async || stalled().await.pop()).await.as_str().unwrap().contains("wrong shape"));

    site.running("parent", "family", json!(1)).await;
    site.post("instances/parent/accept-inputs", "").await.is(204);
    let types = each(&site.get("instances/parent/history").await.json()["events"], "type");
    assert!(types.contains(&json!("inputs_accepted")), "{types:?}");
    site.post("instances/nobody/accept-inputs", "").await.is(404);
}

#[tokio::test]
async fn a_schedule_needs_one_sound_cadence() {
    let site = Site::new().await;
    let create =
        async |cadence| site.post("schedules", format!(r#"{{"id": "a", "name": "b"{cadence}}}"#)).await;
    create("").await.is_problem(400, "either `cron` or `every`");
    create(r#", "cron": "* * * * *", "every": "1h""#).await.is_problem(400, "either `cron` or `every`");
    create(r#", "cron": "often""#).await.is_problem(400, "`cron`");
    create(r#", "every": "90m""#).await.is(201);
    assert_eq!(site.get("schedules/a").await.json()["every"], "1h 30m");
}

#[tokio::test]
async fn an_entity_is_signalled_read_listed_and_cleaned_away() {
    let site = Site::new().await;
    site.post("entities/@Counter@a%2Fb/operations/add?at=2130-01-01T00:00:00Z", 100).await.is(204);
    site.post("entities/@Counter@a%2Fb/operations/add", 2).await.is(204);
    let read = async || {
        Some(site.get("entities/@counter@a%2Fb").await.json()).filter(|read| read["has_state"] == true)
    };
    let entity = until(read).await;
    assert_eq!([&entity["key"], &entity["state"]], [&json!("a/b"), &json!(2)]);

    site.post("entities/@counter@empty/operations/unknown", 1).await.is(204);
    let keys = async |query| each(&site.get(&format!("entities?{query}")).await.json()["entities"], "key");
    assert_eq!(keys("name=COUNTER").await, ["a/b"]);
    assert_eq!(keys("with_empty=true&id_prefix=@counter@e").await, ["empty"]);
    until(async || (site.post("bulk/clean-entities", "").await.json()["removed"] == 1).then_some(())).await;
    assert_eq!(keys("with_empty=true").await, ["a/b"]);
}
