//! Histories in pages, and task graphs.

use outlast_client::Event;
use serde_json::{Value, json};

use super::site::*;
use crate::rig::until;

async fn after(site: &Site, token: &Value, more: &str) -> Value {
    site.get(&format!("instances/a/history?after={}&{more}", token.as_str().unwrap())).await.is(200).json()
}

#[tokio::test]
async fn a_history_of_100_000_events_is_read_in_pages_and_from_any_index() {
    let site = Site::new().await;
    site.running("a", "long", json!(99_998)).await;
    let mut page = site.get("instances/a/history?page_size=1000").await.json();
    let mut indices = each(&page["events"], "index");
    assert_eq!(page["total"], 100_000);
    while !page["next"].is_null() {
        page = after(&site, &page["next"], "page_size=1000").await;
        indices.extend(each(&page["events"], "index"));
        assert_eq!(page["events"][0]["output"], indices.len() - 1002);
    }
    assert!(indices.iter().map(|index| index.as_u64().unwrap()).eq(0..100_000));
    let tail = site.get("instances/a/history?from=99000&page_size=1000").await.json();
    assert_eq!(tail, page);
}

#[tokio::test]
async fn pages_of_any_size_join_up_in_the_current_execution_and_in_an_earlier_one() {
    let site = Site::new().await;
    site.running("a", "long", json!(60)).await;
    for _ in 0..3 {
        site.client.raise("a", Event::new("other"), "x".repeat(400)).await.unwrap();
        site.client.suspend("a").await.unwrap();
        site.client.resume("a").await.unwrap();
    }
    site.post("instances/a/events/go", true).await.is(204);
    until(async || (site.get("instances/a").await.json()["execution"] == 1).then_some(())).await;
    site.post("instances/a/events/go", false).await.is(204);
    site.ended("a").await;

    for (execution, size) in [(0, 1), (0, 7), (1, 1), (1, 2)] {
        let whole = site.client.history("a").execution(execution).await.unwrap();
        let more = format!("execution={execution}&page_size={size}");
        let mut page = site.get(&format!("instances/a/history?{more}")).await.json();
        let mut events = page["events"].as_array().unwrap().clone();
        while !page["next"].is_null() {
            page = after(&site, &page["next"], &more).await;
            events.extend(page["events"].as_array().unwrap().clone());
        }
        assert_eq!(json!(events), json!(outlast_server::view::Event::all(&whole)));
        assert_eq!([&page["execution"], &page["current_execution"]], [execution, 1]);
    }
    site.get("instances/a/history?execution=2").await.is_problem(404, "its current one is 1");
}

#[tokio::test]
async fn the_end_of_a_history_leads_to_what_is_new_until_the_instance_is_purged() {
    let site = Site::new().await;
    site.running("a", "waits", Value::Null).await;
    let end = site.get("instances/a/history").await.json()["end"].clone();
    let nothing = after(&site, &end, "").await;
    assert_eq!([&nothing["events"], &nothing["end"]], [&json!([]), &end]);

    site.post("instances/a/events/go", json!("x".repeat(2000))).await.is(204);
    site.ended("a").await;
    let new = after(&site, &end, "").await;
    assert_eq!(each(&new["events"], "type"), ["turn_started", "event_raised", "completed"]);
    assert_eq!(each(&new["events"], "index"), [2, 3, 4]);

    let path = format!("instances/a/history?after={}", end.as_str().unwrap());
    site.get(&path.replacen('-', "-1", 1)).await.is_problem(400, "did not come from a history");
    site.post("instances/a/restart", "").await.is(202);
    let rest = after(&site, &end, "").await;
    assert_eq!(
        [&rest["execution"], &rest["current_execution"], &rest["end"]],
        [&json!(0), &json!(1), &Value::Null]
    );

    site.post("instances/a/terminate", "").await.is(204);
    site.delete("instances/a").await.is(200);
    site.start("a", "waits", Value::Null).await;
    site.get(&path).await.is_problem(400, "purged");
}

#[tokio::test]
async fn a_page_ends_early_after_a_large_payload() {
    let site = Site::new().await;
    site.start("a", "elsewhere", json!("x".repeat(4 << 20))).await;
    site.post("instances/a/terminate", "").await.is(204);
    let first = site.get("instances/a/history").await.json();
    assert_eq!(each(&first["events"], "type"), ["started"]);
    assert_eq!(each(&after(&site, &first["next"], "").await["events"], "type"), ["terminated"]);
}

#[tokio::test]
async fn a_graph_shows_the_state_of_each_task() {
    let site = Site::new().await;
    site.running("a", "release", Value::Null).await;
    let tasks = async || site.get("instances/a/graphs").await.is(200).json()["graphs"][0]["tasks"].clone();
    assert_eq!(each(&tasks().await, "state"), ["waiting", "unstarted"]);
    site.post("instances/a/events/go", 9).await.is(204);
    site.ended("a").await;
    let tasks = tasks().await;
    assert_eq!(each(&tasks, "kind"), ["event", "activity"]);
    assert_eq!([&tasks[0]["result"], &tasks[1]["needs"]], [&json!(9), &json!([0])]);
    assert_eq!(tasks[1]["failure"]["kind"], "Declined");
}
