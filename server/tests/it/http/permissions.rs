//! Every route against every permission.

use std::collections::BTreeMap;

use outlast_server::{Access, Api, Permission};
use reqwest::Method;
use serde_json::json;

use super::site::*;

const MANUAL: &str = include_str!("../../../../docs/http.md");

/// The token `NAME` has only that permission, and `not-NAME` all the others.
async fn guarded() -> Site {
    let mut access = Access::builder().token("all", "all", Permission::ALL.iter().copied());
    for &permission in Permission::ALL {
        let (others, lacking) = (Permission::ALL.iter().copied(), format!("not-{permission}"));
        access = access.token(permission.name(), permission.name(), [permission]);
        access = access.token(&lacking, &lacking, others.filter(|other| *other != permission));
    }
    Site::with(|client| Api::new(client, access.build().unwrap()).metrics(String::new).routes()).await
}

/// The permission of each route, as the manual's tables give it.
fn promised() -> BTreeMap<(String, String), String> {
    let mut routes = BTreeMap::new();
    for row in MANUAL.lines().filter(|line| line.starts_with("| `")) {
        let cells: Vec<_> = row.split('|').map(|cell| cell.trim().trim_matches('`')).collect();
        let Some((method @ ("GET" | "POST" | "PUT" | "DELETE"), path)) = cells[1].split_once(' ') else {
            continue;
        };
        for version in ["v1.0", "v1.0-beta1", "v1.0-alpha1"] {
            let path = path.replace('…', &format!("/{version}/workflows/{{component}}"));
            routes.insert((method.to_owned(), path), cells[2].to_owned());
        }
    }
    routes
}

#[tokio::test]
async fn each_route_needs_the_permission_that_the_manual_names_and_no_other() {
    let site = guarded().await;
    let mut declared = BTreeMap::new();
    for (path, item) in site.get("openapi.json").await.json()["paths"].as_object().unwrap() {
        for (method, operation) in item.as_object().unwrap() {
            let needed = operation["x-permission"].as_str().unwrap().to_owned();
            declared.insert((method.to_uppercase(), path.clone()), needed);
        }
    }
    assert_eq!(declared, promised());

    for ((method, path), needed) in declared {
        let body = if path.ends_with("restart") { r#"{"id": "other"}"# } else { "" };
        let status = async |token: Option<&str>| {
            let request = site.request(method.parse().unwrap(), &path.replace(['{', '}'], "")).body(body);
            send(token.into_iter().fold(request, |request, token| request.bearer_auth(token))).await.status
        };
        let strangers = [status(None).await, status(Some("wrong")).await];
        if needed == "none" {
            assert!(strangers.iter().all(|status| (200..300).contains(status)), "{path}: {strangers:?}");
            continue;
        }
        assert_eq!(strangers, [401, 401], "{method} {path}");
        assert_eq!(status(Some(&format!("not-{needed}"))).await, 403, "{method} {path}");
        for held in Permission::ALL.iter().map(|permission| permission.name()) {
            let status = status(Some(held)).await;
            let is_right = if held == needed { ![401, 403, 405].contains(&status) } else { status == 403 };
            assert!(is_right, "{method} {path} gave {status} to {held}");
        }
    }
}

#[tokio::test]
async fn to_replace_an_instance_takes_more_than_to_create_one() {
    let site = guarded().await;
    let post = async |token: &str, path: &str, body: &str| {
        send(site.request(Method::POST, path).bearer_auth(token).body(body.to_owned())).await
    };
    let replace = json!({"name": "elsewhere", "id": "a", "if_exists": "replace"}).to_string();
    post("all", "instances", &replace).await.is(202);
    post("steer", "instances/a/terminate", "").await.is(204);
    for lacked in ["steer", "purge"] {
        for (path, body) in
            [("instances", &*replace), ("instances/a/restart", ""), ("instances/a/restart", r#"{"id": "a"}"#)]
        {
            post(&format!("not-{lacked}"), path, body).await.is_problem(403, lacked);
        }
        post(&format!("not-{lacked}"), "/v1.0/workflows/dapr/elsewhere/start?instanceID=a", "").await.is(500);
    }
    assert!(site.client.get("a").await.unwrap().unwrap().status.is_ended());
}

#[tokio::test]
async fn to_raise_or_start_takes_both_permissions() {
    let site = guarded().await;
    let request = site.request(Method::POST, "instances/a/events/go/or-start").bearer_auth("not-raise_event");
    send(request.body(r#"{"start": {"name": "waits"}}"#)).await.is_problem(403, "raise_event");
    assert!(site.client.get("a").await.unwrap().is_none());
}

#[tokio::test]
async fn a_trigger_that_would_stop_a_run_takes_steer() {
    let site = guarded().await;
    for (overlap, status) in [("skip", 202), ("cancel", 403), ("terminate", 403)] {
        let schedule = json!({"id": overlap, "name": "elsewhere", "every": "1h", "overlap": overlap});
        let post = |path: &str| site.request(Method::POST, path).bearer_auth("create");
        send(post("schedules").body(schedule.to_string())).await.is(201);
        send(post(&format!("schedules/{overlap}/trigger"))).await.is(status);
    }
}

#[tokio::test]
async fn to_change_a_schedule_takes_steer() {
    let site = guarded().await;
    for (token, status) in [("create", 201), ("not-steer", 403), ("all", 200)] {
        let put = site.request(Method::PUT, "schedules/a").bearer_auth(token);
        send(put.body(json!({"name": "elsewhere", "every": "1h"}).to_string())).await.is(status);
    }
}
