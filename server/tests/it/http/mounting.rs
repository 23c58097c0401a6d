//! The API inside a user's own router.

use axum::{Router, routing::get};
use outlast_client::{Error, Verb};
use outlast_server::{Access, Api};
use serde_json::{Value, json};

use super::site::*;

#[tokio::test]
async fn links_are_right_under_any_prefix() {
    let site = Site::with(|client| {
        let api = Api::new(client, Access::default()).queue("eu").metrics(|| "up 1\n".to_owned());
        let own = Router::new().route("/own", get(async || "own")).nest("/flows/", api.routes());
        Router::new().nest("/tenants/{id}", own).fallback(async || "fallback")
    });
    let (site, prefix) = (site.await, "/tenants/a%20b/flows");
    let started =
        site.post(&format!("{prefix}/api/v1/instances"), json!({"name": "waits", "id": "x/y"})).await;
    assert_eq!(started.header("location"), format!("{prefix}/api/v1/instances/x%2Fy"));
    let polled = site.get(started.header("location")).await.is(202);
    assert_eq!([&polled.json()["id"], &polled.json()["queue"]], ["x/y", "eu"]);
    assert_eq!(polled.header("location"), started.header("location"));
    assert_eq!(site.get(&format!("{prefix}/api/v1/openapi.json")).await.json()["servers"][0]["url"], prefix);
    for (path, text) in
        [("flows/metrics", "up 1\n"), ("flows/readyz", "ready\n"), ("own", "own"), ("x", "fallback")]
    {
        assert_eq!(site.get(&format!("/tenants/a%20b/{path}")).await.text, text);
    }
}

#[tokio::test]
async fn the_clients_interceptors_see_every_call() {
    let site = Site::with(|client| {
        let client = client.intercept(|call, next| async move {
            if call.verb() == Verb::Get { next.run(call).await } else { Err(Error::refused("only reads")) }
        });
        Api::new(client, Access::default()).routes()
    });
    let site = site.await;
    site.post("instances", json!({"name": "waits", "id": "a"})).await.is_problem(403, "only reads");
    site.get("instances/a/history").await.is_problem(403, "only reads");
    site.get("instances/a/children").await.is_problem(403, "only reads");
    site.post("/v1.0/workflows/dapr/waits/start?instanceID=a", "").await.is(500);
    site.get("instances/a").await.is(404);
}

#[tokio::test]
async fn the_openapi_document_defines_all_that_it_refers_to() {
    let answer = Site::new().await.get("openapi.json").await.is(200);
    let document = answer.json();
    let references: Vec<_> = answer.text.split(r##""$ref":"#"##).skip(1).collect();
    assert!(references.len() > 100);
    for reference in references {
        let pointer = reference.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some_and(Value::is_object), "{pointer}");
    }
    assert_eq!(document["components"]["schemas"]["NewInstance"]["required"], json!(["name"]));
    let parameters = &document["paths"]["/api/v1/instances/{id}"]["get"]["parameters"];
    assert_eq!(each(parameters, "name"), ["id", "wait", "until_started"]);
    assert_eq!(each(parameters, "in"), ["path", "query", "query"]);
    assert_eq!(each(parameters, "required"), [true, false, false]);
}

#[tokio::test]
async fn behind_a_proxy_links_are_under_the_public_url() {
    let access = Access::builder().public_url("https://ops.example/outlast").build().unwrap();
    let site = Site::with(|client| Api::new(client, access).routes()).await;
    let started = site.start("a", "waits", Value::Null).await;
    assert_eq!(started.header("location"), "/outlast/api/v1/instances/a");
}
