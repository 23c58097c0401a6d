//! Dead letters, stalled entities and idempotency keys.

use serde_json::json;

use crate::hub::{Hub, assert_says};

#[test]
fn a_dead_letter_is_shown_sent_again_and_discarded() {
    let hub = Hub::idle();
    hub.ok("start approval --id a");
    for input in [1, 2, 3] {
        hub.ok(&format!("raise a approve --input {input}"));
    }
    hub.ok("terminate a");
    let letters = hub.json("dead-letter list --target a")["dead_letters"].clone();
    assert_eq!(hub.json("show a")["dead_letters"], letters);
    assert_eq!((&letters[1]["data"], &letters[1]["cause"]), (&json!(2), &json!("unread")));
    let id = letters[0]["id"].as_str().unwrap();
    assert_says(
        &hub.ok("show a"),
        &["Dead letters", id, "ended as terminated", "dead-letter list --target=a"],
    );
    assert_says(&hub.ok(&format!("dead-letter show {id}")), &["approve", "unread"]);
    assert_says(&hub.ok("dead-letter list"), &["CAUSE", id]);
    assert_eq!(hub.json("dead-letter list -n 1")["next"], id);

    assert_says(&hub.fails(4, &format!("dead-letter resend {id}")), &["already ended"]);
    assert_eq!(hub.json(&format!("dead-letter discard {id}")), json!({"discarded": 1}));
    hub.fails(3, &format!("dead-letter discard {id}"));
    hub.fails(2, "dead-letter discard");
    hub.ok("start approval --id a --if-exists replace");
    assert_eq!(hub.json("dead-letter resend --target a"), json!({"resent": 2}));
    assert_eq!(hub.json("dead-letter list"), json!({"dead_letters": [], "next": null}));
}

#[test]
fn a_stalled_entity_says_why_and_its_operation_is_set_aside() {
    let hub = Hub::working();
    hub.ok("entity signal @counter@a add --input true");
    hub.ok("entity signal @counter@a add --input 2");
    assert_says(&hub.until("entity show @counter@a", "Stalled"), &["wrong shape", "entity set-aside"]);
    hub.ok("entity resume @counter@a");
    assert_eq!(hub.json("entity set-aside @counter@a"), json!({"name": "add", "caller": null}));
    let shown = hub.until("entity show @counter@a --json", "\"state\":2");
    assert_says(&shown, &["\"cause\":\"set_aside\""]);
    hub.fails(4, "entity set-aside @counter@a");
    hub.fails(3, "entity resume @counter@missing");
}

#[test]
fn a_command_that_is_run_again_with_its_key_does_nothing() {
    let hub = Hub::working();
    hub.ok("start approval --id a");
    hub.ok("raise a approve --input 1 --key k");
    hub.ok("wait a");
    hub.ok("raise a approve --input 1 --key k");
    hub.fails(4, "raise a approve --input 1 --key other");
    hub.ok("purge a");
    assert_eq!(hub.json("raise a approve --input 1 --key k"), json!({"id": "a"}));

    for flags in ["1 --key k", "1 --key k", "10"] {
        hub.ok(&format!("entity signal @counter@a add --input {flags}"));
    }
    hub.until("entity show @counter@a --json", "\"state\":11");
}
