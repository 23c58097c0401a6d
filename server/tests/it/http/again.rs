//! Rewinds, restarts and keys: their dry runs, and the hazards that refuse them.

use std::sync::atomic::Ordering;

use serde_json::{Value, json};

use super::site::*;
use crate::rig::until;

fn step(step: u32, name: &str) -> Value {
    json!([{"instance": "a", "step": step, "kind": "activity", "name": name}])
}

/// The instance `a` has failed, and its cause is fixed.
async fn failed(name: &str) -> Site {
    let site = Site::new().await;
    site.start("a", name, json!(5)).await;
    assert_eq!(site.ended("a").await["status"], "failed");
    site.is_mended.store(true, Ordering::SeqCst);
    site
}

async fn hazard(site: &Site, verb: &str, body: Value) -> Value {
    let answer = site.post(&format!("instances/a/{verb}"), body).await;
    answer.is_problem(409, "");
    answer.json()["hazard"].clone()
}

#[tokio::test]
async fn a_rewind_forgets_an_effect_only_by_force() {
    let site = failed("by_hand").await;
    let rewind = async |body: Value| site.post("instances/a/rewind", body).await;
    for dry_run in [false, true] {
        let refusal = hazard(&site, "rewind", json!({"step": 2, "dry_run": dry_run})).await;
        assert_eq!(refusal, json!({"kind": "forgets", "steps": step(3, "release")}));
    }
    assert_eq!(
        rewind(json!({"step": 2, "force": true, "dry_run": true})).await.is(200).json(),
        json!({"again": step(2, "charge"), "kept": step(1, "reserve"), "forgotten": step(3, "release")})
    );
    rewind(json!({"step": 9})).await.is_problem(400, "step 9");
    rewind(json!({"dryrun": true})).await.is_problem(400, "dryrun");
    assert_eq!(site.ended("a").await["status"], "failed");
    rewind(json!({"step": 2, "force": true})).await.is(204);
    assert_eq!(site.ended("a").await["output"], 5);
    assert_eq!(hazard(&site, "rewind", json!({})).await, Value::Null, "its status is no hazard");
}

#[tokio::test]
async fn a_saga_shows_its_compensations_and_goes_back_only_to_its_first_step() {
    let site = failed("saga").await;
    assert_eq!(
        site.get("instances/a/effects").await.is(200).json(),
        json!({"standing": [], "unconfirmed": [], "compensated": step(3, "release"), "owed": []})
    );
    let events = site.get("instances/a/history").await.json()["events"].clone();
    let compensations = events.as_array().unwrap().iter().filter(|event| event["compensation"] == true);
    assert_eq!(each(&compensations.cloned().collect(), "name"), ["release"]);

    let refusal = hazard(&site, "rewind", json!({})).await;
    assert_eq!(refusal, json!({"kind": "compensated", "steps": step(1, "reserve")}));
    site.post("instances/a/rewind", json!({"step": 1})).await.is(204);
    assert_eq!(site.ended("a").await["output"], 5);
    assert_eq!(
        each(&site.get("instances/a/effects").await.json()["standing"], "name"),
        ["reserve", "charge"]
    );
    site.get("instances/b/effects").await.is(404);
}

#[tokio::test]
async fn a_restart_that_is_in_doubt_takes_keys() {
    let site = failed("by_hand").await;
    let restart = async |body: Value| site.post("instances/a/restart", body).await;
    let refusal = hazard(&site, "restart", json!({})).await;
    assert_eq!(refusal, json!({"kind": "keys_in_doubt", "steps": step(3, "release")}));
    restart(json!({"keys": "other"})).await.is_problem(400, "keys");
    let plan = restart(json!({"keys": "new", "dry_run": true})).await.is(200).json();
    assert_eq!(each(&plan["again"], "name"), ["reserve", "charge", "release"]);
    site.start("taken", "waits", Value::Null).await;
    restart(json!({"id": "taken", "keys": "new", "dry_run": true})).await.is_problem(409, "already exists");
    assert_eq!(site.ended("a").await["execution"], 0);

    restart(json!({"keys": "new"})).await.is(202);
    let again = site.ended("a").await;
    assert_eq!((&again["execution"], &again["output"]), (&json!(1), &json!(5)));
}

#[tokio::test]
async fn a_retry_that_is_in_doubt_waits_for_keys_unless_its_policy_has_them() {
    let site = Site::new().await;
    let start = |id, keys: Value| {
        let retry = json!({"attempts": 2, "first_delay": "1ms", "keys": keys});
        site.post("instances", json!({"name": "by_hand", "id": id, "input": 5, "retry": retry}))
    };
    start("told", json!("new")).await.is(202);
    assert_eq!(site.ended("told").await["attempt"], 2);

    start("a", Value::Null).await.is(202);
    until(async || (site.get("instances/a").await.json()["awaits_keys"] == true).then_some(())).await;
    site.is_mended.store(true, Ordering::SeqCst);
    assert_eq!(hazard(&site, "resume", json!({})).await["kind"], "awaits_keys");
    site.post("instances/a/resume", json!({"keys": "same"})).await.is(204);
    let ended = site.ended("a").await;
    assert_eq!((&ended["output"], &ended["awaits_keys"]), (&json!(5), &json!(false)));
}

#[tokio::test]
async fn a_terminate_cancels_the_children_unless_they_are_spared() {
    let site = Site::new().await;
    for id in ["a", "b"] {
        site.running(id, "family", json!(1)).await;
        until(async || {
            (site.get(&format!("instances/{id}%2F0")).await.json()["status"] == "running").then_some(())
        })
        .await;
    }
    assert_eq!(site.get("instances/a%2F0").await.json()["on_parent_end"], "cancel_if_abandoned");
    site.post("instances/a/terminate", json!({"spare_children": true, "cascade": true})).await.is(400);
    site.post("instances/a/terminate", json!({"spare_children": true})).await.is(204);
    let refusal = hazard(&site, "restart", json!({})).await;
    assert_eq!(refusal, json!({"kind": "live_descendant", "steps": [], "descendant": "a/0"}));
    site.post("instances/a%2F0/events/go", 7).await.is(204);
    assert_eq!(site.ended("a%2F0").await["output"], 7);

    site.post("instances/b/terminate", "").await.is(204);
    assert_eq!(site.ended("b%2F0").await["status"], "cancelled");
}
