//! Finding an instance that is stuck, seeing why, and mending it.

use crate::hub::{Hub, assert_says};

#[test]
fn a_failed_order_is_found_explained_and_rewound() {
    let hub = Hub::working();
    hub.ok("start echo --id fine --wait");
    assert_says(
        &hub.fails(5, "start order --id order-17 --input 250 --wait"),
        &["CarrierDown: the carrier is away"],
    );

    assert_says(
        &hub.ok("top"),
        &["COMPLETED FAILED TERMINATED CANCELLED 0 0 0 0 1 1 0 0", "--status failed"],
    );
    let listed = hub.ok("list --status failed,stalled");
    assert_says(&listed, &["order-17 order failed", "the carrier is away"]);
    assert!(!listed.contains("fine"), "{listed}");
    assert_says(
        &hub.ok("show order-17"),
        &[
            "Caused by connection refused",
            "Failed step step 2, activity ship",
            "Input 250",
            "outlast rewind order-17",
        ],
    );

    hub.mend();
    assert_says(&hub.ok("rewind order-17"), &["order-17: rewound"]);
    assert_eq!(hub.ok("wait order-17"), "\"shipped\"\n");
    let history = hub.ok("history order-17");
    assert_says(
        &history,
        &["2 activity ship failed (undone) CarrierDown", "rewound", "2 activity ship completed \"shipped\""],
    );
    assert_eq!(history.matches("activity charge scheduled").count(), 1, "{history}");
    assert_says(&hub.fails(4, "rewind order-17"), &["is completed"]);
}

#[test]
fn a_failed_parent_points_to_its_child() {
    let hub = Hub::working();
    hub.fails(5, "start batch --id b --input 1 --wait");
    assert_says(&hub.ok("show b"), &["Failed step step 1, child order as part-1", "outlast show part-1"]);
    assert_says(&hub.ok("show part-1"), &["Parent b (step 1)"]);
    assert_says(&hub.ok("purge b --cascade"), &["with 1 descendant"]);
    hub.fails(3, "show part-1");
}

#[test]
fn a_changed_input_is_explained_and_accepted() {
    let hub = Hub::working();
    hub.fails(5, "start drifting --id d --wait");
    hub.mend();
    hub.ok("rewind d");
    assert_says(&hub.until("show d", "stalled"), &["has 100, and the code now gives 80", "--accept-inputs"]);
    assert_eq!(hub.json("resume d --accept-inputs")["id"], "d");
    assert_eq!(hub.ok("wait d"), "\"shipped\"\n");
    assert_says(&hub.ok("history d"), &["inputs accepted up to step 2"]);
    hub.fails(4, "resume d --accept-inputs");
}

#[test]
fn a_stall_is_explained_and_a_resume_tries_again() {
    let hub = Hub::working();
    hub.ok("start buggy --id b");
    assert_eq!(hub.ok("wait b --until-started"), "stalled\n");
    assert_says(&hub.ok("list"), &["b buggy stalled", "the tax table is missing"]);
    assert_says(&hub.ok("show b"), &["Reason", "the tax table is missing", "outlast resume b"]);
    hub.mend();
    hub.ok("resume b");
    assert_eq!(hub.json("wait b")["status"], "completed");
}

#[test]
fn a_pause_between_attempts_shows_the_last_failure() {
    let hub = Hub::working();
    hub.ok("start patient --id p");
    assert_says(&hub.until("show p", "pause after step 1"), &["due in", "activity ship failed: CarrierDown"]);
}

#[test]
fn an_activity_that_no_worker_has_is_named() {
    let hub = Hub::working();
    hub.ok("start orphan --id o");
    let shown = hub.until("show o", "Backlog");
    assert_says(
        &shown,
        &["Waiting for step 1, activity invoice", "activity invoice has waited", "queue \"default\""],
    );
    assert_says(&hub.ok("top"), &["activity invoice default 1"]);
    assert_eq!(hub.json("top")["by_status"]["running"], 1);
}

#[test]
fn a_pending_instance_says_which_worker_it_needs() {
    let hub = Hub::idle();
    hub.ok("start ordr --id o --version 2 --queue eu");
    assert_says(
        &hub.ok("show o"),
        &["a worker running that has \"ordr\" (version 2) and serves the task queue \"eu\""],
    );
    hub.ok("start order --id later --start-at 3h");
    assert_says(&hub.ok("show later"), &["Waiting for its start", "(in 2h 5"]);
}

#[test]
fn a_wait_for_an_event_says_how_to_send_it() {
    let hub = Hub::working();
    hub.ok("start approval --id it's");
    assert_says(
        &hub.until("show it's", "timeout for event approve"),
        &[r"outlast raise --input JSON 'it'\''s' approve"],
    );
}

#[test]
fn part_of_an_id_gets_a_suggestion() {
    let hub = Hub::idle();
    hub.ok("start order --id order-17");
    for command in ["show", "history", "suspend"] {
        assert_says(&hub.fails(3, &format!("{command} order-1")), &["Did you mean \"order-17\"?"]);
    }
}
