//! `outlast schedule`.

use serde_json::json;

use crate::hub::{Hub, assert_says};

#[test]
fn a_schedule_is_created_triggered_paused_and_deleted() {
    let hub = Hub::working();
    let flags = "--cron @yearly --time-zone Europe/Berlin --overlap buffer-one --catch-up 3d --input [1] --start-at 2999-06-01";
    assert_says(
        &hub.ok(&format!("schedule create new-year echo {flags}")),
        &[
            "When @yearly in Europe/Berlin",
            "Next 2999-12-31 23:00:00 UTC",
            "Overlap buffer_one",
            "catch up on 3d",
        ],
    );
    hub.fails(4, "schedule create new-year echo --every 1h");

    let run = hub.ok("schedule trigger new-year");
    assert_eq!(hub.until(&format!("wait {run}"), "["), "[1]\n");
    assert_eq!(hub.ids("--schedule new-year"), [run.trim()]);

    assert_eq!(hub.json("schedule pause new-year")["paused"], true);
    assert_says(&hub.ok("schedule list"), &["new-year echo @yearly in Europe/Berlin paused 1"]);
    assert_eq!(hub.json("schedule resume new-year")["paused"], false);
    hub.ok("schedule delete new-year");
    assert_eq!(hub.json("schedule list")["schedules"], json!([]));
    for verb in ["show", "pause", "resume", "trigger", "delete"] {
        hub.fails(3, &format!("schedule {verb} new-year"));
    }
}

#[test]
fn a_put_creates_a_schedule_and_then_changes_it() {
    let hub = Hub::idle();
    assert_says(&hub.ok("schedule put s echo --every 1h"), &["every 1h", "0 skipped, 0 missed"]);
    hub.ok("schedule pause s");
    let changed = hub.json("schedule put s echo --cron @daily --input 2");
    let fields = ["cron", "input", "paused", "times_missed"].map(|name| &changed[name]);
    assert_eq!(json!(fields), json!(["@daily", 2, true, 0]));
}

#[test]
fn a_bad_schedule_names_its_field() {
    let hub = Hub::idle();
    for (flags, expected) in [
        ("", "--cron"),
        ("--cron soon", "cron"),
        ("--every 10ms", "at least a second"),
        ("--cron @daily --time-zone Mars/Base", "time_zone"),
    ] {
        assert_says(&hub.fails(2, &format!("schedule create s echo {flags}")), &[expected]);
    }
}
