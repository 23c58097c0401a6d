//! CloudEvents, and the plain bodies of bindings.

use reqwest::Method;
use serde_json::{Value, json};

use super::site::*;

const START: &str = "start/elsewhere";
const STRUCTURED: (&str, &str) = ("content-type", "application/cloudevents+json; charset=utf-8");

async fn deliver(site: &Site, path: &str, headers: &[(&str, &str)], body: impl Into<Vec<u8>>) -> Answer {
    let request = site.request(Method::POST, &format!("cloudevents/{path}")).body(body.into());
    send(headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))).await
}

async fn structured(site: &Site, path: &str, members: Value) -> Answer {
    let mut event = json!({"specversion": "1.0", "type": "sold", "source": "/shop", "id": "1"});
    event.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
    deliver(site, path, &[STRUCTURED], event.to_string()).await
}

async fn input(site: &Site, answer: Answer) -> Value {
    let instance = site.client.get(answer.is(200).json()["id"].as_str().unwrap()).await.unwrap().unwrap();
    instance.input.decode().unwrap()
}

#[tokio::test]
async fn a_redelivery_in_either_form_starts_nothing_twice() {
    let site = Site::new().await;
    let parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let first = structured(&site, START, json!({"id": "é", "data": {"n": 1}, "traceparent": parent})).await;
    assert_eq!(first.json(), json!({"status": "SUCCESS", "id": "/shop:é", "created": true}));
    assert_eq!(site.client.get("/shop:é").await.unwrap().unwrap().terms.headers()["traceparent"], parent);

    let binary =
        [("ce-specversion", "1.0"), ("ce-type", "sold"), ("ce-source", "/shop"), ("ce-id", "%C3%A9")];
    let again = deliver(&site, START, &binary, "2").await;
    assert_eq!(again.json()["created"], false);
    assert_eq!(input(&site, again).await, json!({"n": 1}));
}

#[tokio::test]
async fn different_events_never_share_an_id() {
    let (site, long) = (Site::new().await, "x".repeat(600));
    for (source, id) in [("a:b", "c"), ("a", "b:c"), ("a", "b%3Ac"), (&long, "1"), (&long, "2"), ("@a", "\n")]
    {
        for created in [true, false] {
            let answer = structured(&site, START, json!({"source": source, "id": id})).await.is(200);
            assert_eq!(answer.json()["created"], created, "{source} {id}");
        }
    }
}

#[tokio::test]
async fn data_that_is_not_json_becomes_a_string() {
    let site = Site::new().await;
    for (id, media_type, body, expected) in [
        ("a", "application/json", &b"\xef\xbb\xbf{\"n\":1}"[..], json!({"n": 1})),
        ("b", "text/plain", b"12", json!("12")),
        ("c", "application/xml", b"<n/>", json!("<n/>")),
        ("d", "application/octet-stream", b"\xff\x00", json!("/wA=")),
        ("e", "text/plain", b"", Value::Null),
    ] {
        let headers = [("content-type", media_type), ("x-key", id)];
        let answer = deliver(&site, &format!("{START}?id_header=X-Key"), &headers, body).await;
        assert_eq!(input(&site, answer).await, expected);
    }
    let encoded = json!({"datacontenttype": "application/json", "data_base64": "WzFd"});
    assert_eq!(input(&site, structured(&site, START, encoded).await).await, json!([1]));
}

#[tokio::test]
async fn the_id_comes_from_where_the_route_says() {
    let site = Site::new().await;
    let path = format!("{START}?id_field=order.id&id_prefix=order-&queue=eu");
    let plain = deliver(&site, &path, &[], r#"{"order": {"id": 12345678901234567890123}}"#).await;
    assert_eq!(plain.json()["id"], "order-12345678901234567890123");
    assert_eq!(
        structured(&site, &path, json!({"data": {"order": {"id": "x"}}})).await.json()["id"],
        "order-x"
    );
    assert_eq!(site.get("instances/order-x").await.json()["queue"], "eu");
    let named = structured(&site, &format!("{START}?id_attribute=basket"), json!({"basket": 7})).await;
    assert_eq!(named.json()["id"], "7");
}

#[tokio::test]
async fn an_event_is_raised_to_its_subject() {
    let site = Site::new().await;
    structured(&site, "raise/go", json!({"subject": "a"})).await.is_problem(404, "no instance");
    site.start("a", "waits", Value::Null).await;
    structured(&site, "raise/go", json!({"subject": "a", "data": "paid"})).await.is(200);
    assert_eq!(site.ended("a").await["output"], "paid");
}

#[tokio::test]
async fn a_delivery_that_lacks_something_starts_nothing() {
    let site = Site::new().await;
    deliver(&site, START, &[], "{}").await.is_problem(400, "`id_header` or `id_field`");
    deliver(&site, &format!("{START}?id_field=id"), &[], r#"{"id": {}}"#)
        .await
        .is_problem(400, r#"field "id""#);
    deliver(&site, &format!("{START}?id_header=key"), &[], "").await.is_problem(400, r#"header "key""#);
    deliver(&site, START, &[("ce-specversion", "1.0")], "").await.is_problem(400, r#"attribute "id""#);
    deliver(&site, START, &[STRUCTURED], "{").await.is_problem(400, "not JSON");
    let batch = [("content-type", "application/cloudevents-batch+json")];
    deliver(&site, START, &batch, "[]").await.is_problem(415, "one event");
    structured(&site, START, json!({"source": ""})).await.is_problem(400, r#"attribute "source""#);
    structured(&site, START, json!({"data_base64": "?"})).await.is_problem(400, "Base64");
    structured(&site, "raise/go", json!({})).await.is_problem(400, r#"attribute "subject""#);
    assert_eq!(site.get("instances").await.json()["instances"], json!([]));
}

#[tokio::test]
async fn an_event_for_two_orchestrations_is_not_taken_for_a_redelivery() {
    let site = Site::new().await;
    structured(&site, START, json!({})).await.is(200);
    structured(&site, "start/ship", json!({})).await.is_problem(409, "id_prefix");
    assert_eq!(structured(&site, "start/ship?id_prefix=ship-", json!({})).await.json()["created"], true);
}
