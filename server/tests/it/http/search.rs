//! Filters, bulk calls and counts.

use serde_json::{Value, json};
use url::form_urlencoded::byte_serialize;

use super::site::*;

/// No worker runs these. `eu-1` has ended.
async fn three() -> Site {
    let site = Site::new().await;
    for start in [
        json!({"id": "eu-1", "name": "sale", "tags": {"shop": "a=b", "day": "mon"}}),
        json!({"id": "eu-2", "name": "sale", "tags": {"shop": "a=b"}, "version": "2"}),
        json!({"id": "us&1", "name": "refund"}),
    ] {
        site.post("instances", start).await.is(202);
    }
    site.post("instances/eu-1/terminate", "").await.is(204);
    site
}

async fn found(site: &Site, query: &str) -> Vec<Value> {
    let mut ids = each(&site.get(&format!("instances?{query}")).await.is(200).json()["instances"], "id");
    ids.sort_by_key(Value::to_string);
    ids
}

#[tokio::test]
async fn each_condition_narrows_a_listing() {
    let site = three().await;
    for (query, expected) in [
        ("status=TERMINATED", &["eu-1"][..]),
        ("status=failed,Pending&status=stalled", &["eu-2", "us&1"]),
        ("name=refund", &["us&1"]),
        ("version=2", &["eu-2"]),
        ("version=&id_prefix=eu", &["eu-1"]),
        ("tag=shop=a=b", &["eu-1", "eu-2"]),
        ("tag=shop=a=b&tag=day=mon", &["eu-1"]),
        ("created_before=2001-01-01T00:00:00Z", &[]),
        ("created_from=9001-01-01T00:00:00%2B02:00", &[]),
        ("ended_from=2001-01-01T00:00:00Z", &["eu-1"]),
        ("ended_before=9001-01-01T00:00:00Z", &["eu-1"]),
        ("schedule=nightly", &[]),
    ] {
        assert_eq!(found(&site, query).await, expected, "{query}");
    }
    let first = site.get("instances?page_size=1").await.json();
    let token: String = byte_serialize(first["next"].as_str().unwrap().as_bytes()).collect();
    assert_eq!(each(&first["instances"], "id"), ["us&1"]);
    assert_eq!(found(&site, &format!("after={token}")).await, ["eu-1", "eu-2"]);
}

#[tokio::test]
async fn a_bulk_call_reaches_only_what_its_filter_finds() {
    let site = three().await;
    let count = async |path: &str| site.post(path, "").await.is(200).json()["count"].clone();
    assert_eq!(count("bulk/terminate?all=true&dry_run=true").await, 2);
    assert_eq!(count("bulk/terminate?name=sale").await, 1);
    assert_eq!(count("bulk/purge?version=2").await, 1);
    assert_eq!(found(&site, "").await, ["eu-1", "us&1"]);
    assert_eq!(found(&site, "status=pending").await, ["us&1"]);
}

#[tokio::test]
async fn a_slip_in_a_bulk_call_removes_nothing() {
    let site = three().await;
    for (query, body, detail) in [
        ("", "", "all=true"),
        ("id_prefix=", "", "all=true"),
        ("version=", "", "all=true"),
        ("nmae=refund&all=true", "", r#""nmae" is unknown"#),
        ("name=sale&dry_run=yes", "", "dry_run"),
        ("name=sale", r#"{"dry_run": true}"#, "no body"),
        ("tag=day=tue&tag=day=mon", "", "twice"),
        ("status=running", "", "only an instance that has ended"),
    ] {
        site.post(&format!("bulk/purge?{query}"), body).await.is_problem(400, detail);
    }
    assert_eq!(found(&site, "").await.len(), 3);
}

#[tokio::test]
async fn counts_have_every_status_and_the_backlog() {
    let counts = three().await.get("counts").await.is(200).json();
    let by_status = &counts["by_status"];
    assert_eq!(
        [&counts["total"], &by_status["pending"], &by_status["terminated"], &by_status["failed"]],
        [3, 2, 1, 0]
    );
    let refunds = counts["backlog"].as_array().unwrap().iter().find(|work| work["name"] == "refund").unwrap();
    assert_eq!([&refunds["kind"], &refunds["due"]], [&json!("orchestration"), &json!(1)]);
}
