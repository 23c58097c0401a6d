//! Dead letters, stalled entities and idempotency keys.

use reqwest::Method;
use serde_json::{Value, json};

use super::site::*;
use crate::rig::until;

async fn letters_of(site: &Site, target: &str, count: usize) -> Vec<Value> {
    let read = async || {
        site.get(&format!("dead-letters?target={target}")).await.is(200).json()["dead_letters"].clone()
    };
    until(async || read().await.as_array().filter(|letters| letters.len() == count).cloned()).await
}

async fn post_with(site: &Site, path: &str, headers: &[(&str, &str)], body: &Value) -> Answer {
    let request = site.request(Method::POST, path).body(body.to_string());
    send(headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))).await
}

#[tokio::test]
async fn a_dead_letter_is_listed_read_sent_again_and_discarded() {
    let site = Site::new().await;
    site.post("instances", json!({"name": "long", "id": "a", "input": 0})).await.is(202);
    for data in [json!("yes"), json!("no"), json!(false)] {
        site.post("instances/a/events/go", data).await.is(204);
    }
    let letters = letters_of(&site, "a", 2).await;
    let path = |at: usize| format!("dead-letters/{}", letters[at]["id"].as_str().unwrap());
    let shown = site.get(&path(0)).await.is(200).json();
    let fields = ["target", "kind", "name", "data", "cause"].map(|field| shown[field].clone());
    assert_eq!(fields, ["a", "event", "go", "yes", "malformed"]);
    let page = site.get("dead-letters?page_size=1").await.json();
    assert_eq!((&page["dead_letters"][0], &page["next"]), (&shown, &shown["id"]));

    site.client.wait("a").await.unwrap();
    site.post(&format!("{}/resend", path(0)), "").await.is_problem(409, "already ended");
    site.post("instances", json!({"name": "waits", "id": "a", "if_exists": "replace"})).await.is(202);
    site.post(&format!("{}/resend", path(0)), "").await.is(204);
    assert_eq!(site.client.wait("a").await.unwrap().output.text(), Some("\"yes\""));
    site.delete(&path(1)).await.is(204);
    site.delete(&path(1)).await.is_problem(404, "no dead letter");
    site.get(&path(0)).await.is_problem(404, "no dead letter");
    site.get("dead-letters/17").await.is_problem(400, "not the id of a dead letter");
}

#[tokio::test]
async fn the_operation_that_stalls_an_entity_is_set_aside() {
    let site = Site::new().await;
    site.post("entities/@counter@a/operations/add", json!("no number")).await.is(204);
    site.post("entities/@counter@a/operations/add", 2).await.is(204);
    until(async || site.get("entities/@counter@a").await.json()["stall_reason"].as_str().map(drop)).await;
    site.post("entities/@counter@a/resume", "").await.is(204);
    assert_eq!(
        site.post("entities/@counter@a/set-aside", "").await.is(200).json(),
        json!({"name": "add", "caller": null})
    );
    until(async || (site.get("entities/@counter@a").await.json()["state"] == 2).then_some(())).await;
    assert_eq!(letters_of(&site, "@counter@a", 1).await[0]["cause"], "set_aside");
    site.post("entities/@counter@a/set-aside", "").await.is_problem(409, "none to set aside");
}

#[tokio::test]
async fn a_request_that_is_delivered_twice_counts_once() {
    let site = Site::new().await;
    let key: &[_] = &[("Idempotency-Key", "k")];
    let event: &[_] = &[
        ("ce-specversion", "1.0"),
        ("ce-type", "t"),
        ("ce-source", "s"),
        ("ce-id", "1"),
        ("ce-subject", "c"),
    ];
    let routes = [
        ("a", "instances/a/events/go", key),
        ("b", "/v1.0/workflows/dapr/b/raiseEvent/go", key),
        ("c", "cloudevents/raise/go", event),
    ];
    for (id, path, headers) in routes {
        site.post("instances", json!({"name": "waits", "id": id})).await.is(202);
        assert!(post_with(&site, path, headers, &json!(1)).await.status < 300, "{path}");
        site.client.wait(id).await.unwrap();
        assert!(post_with(&site, path, headers, &json!(1)).await.status < 300, "{path}");
    }
    post_with(&site, "instances/a/events/go", &[("Idempotency-Key", "\"k\"")], &json!(1)).await.is(204);
    post_with(&site, "instances/a/events/go", &[("Idempotency-Key", "l")], &json!(1))
        .await
        .is_problem(409, "ended");
    post_with(&site, "instances/a/events/go", &[("Idempotency-Key", "")], &json!(1))
        .await
        .is_problem(400, "empty");

    for (headers, amount) in [(key, 1), (key, 1), (&[], 10)] {
        post_with(&site, "entities/@counter@a/operations/add", headers, &json!(amount)).await.is(204);
    }
    let state =
        async || site.get("entities/@counter@a").await.json()["state"].as_i64().filter(|sum| *sum > 10);
    assert_eq!(until(state).await, 11);
    let document = site.get("openapi.json").await.json();
    let parameters = &document["paths"]["/api/v1/instances/{id}/events/{name}"]["post"]["parameters"];
    assert!(
        parameters
            .as_array()
            .unwrap()
            .iter()
            .any(|it| it["name"] == "Idempotency-Key" && it["in"] == "header")
    );
}
