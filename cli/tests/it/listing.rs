//! Filters and pages.

use crate::hub::{Hub, assert_says};

#[test]
fn each_filter_narrows_the_list() {
    let hub = Hub::idle();
    hub.ok("start order --id order-1 --tag shop=berlin --version 2");
    hub.ok("start order --id order-2 --tag shop=lagos");
    hub.ok("start refund --id refund-1");
    hub.ok("cancel order-2");
    let all = ["order-1", "order-2", "refund-1"];
    for (flags, expected) in [
        ("--status CANCELLED", &all[1..2]),
        ("--status Canceled,pending", &all[..]),
        ("--name refund", &all[2..]),
        ("--version 2", &all[..1]),
        ("--tag shop=berlin", &all[..1]),
        ("--id-prefix order- --status pending", &all[..1]),
        ("--since 2h", &all[..]),
        ("--before 7d", &all[..0]),
        ("--since 2001-01-31 --before 2999-01-31T14:30", &all[..]),
        ("--since 2999-01-31T14:30:00Z", &all[..0]),
        ("--ended-since 1H", &all[1..2]),
        ("--ended-before 1h", &all[..0]),
    ] {
        assert_eq!(hub.ids(flags), expected, "{flags}");
    }
}

#[test]
fn a_bad_filter_says_what_is_expected() {
    let hub = Hub::idle();
    assert_says(&hub.fails(2, "list --status stuck"), &["stalled"]);
    assert_says(&hub.fails(2, "list --tag shop"), &["KEY=VALUE"]);
    for time in ["01/02/2030", "2030-02-30", "15", "2months"] {
        assert_says(&hub.fails(2, &format!("list --since {time}")), &["such as 2h", "2030-01-31"]);
    }
}

#[test]
fn pages_cover_every_instance_once() {
    let hub = Hub::idle();
    assert_eq!(hub.json("list"), serde_json::json!({"instances": [], "next": null}));
    // More than the client gives at once.
    hub.fill("order", 1003);
    let first = hub.run(&["list"]);
    assert_says(&first.err, &["There are more"]);
    assert_eq!(first.ok().lines().count(), 51);

    let page = hub.json("list --limit 1001");
    let mut ids = hub.ids(&format!("--after {}", page["next"].as_str().unwrap()));
    assert_eq!(ids.len(), 2);
    ids.extend(
        page["instances"].as_array().unwrap().iter().map(|found| found["id"].as_str().unwrap().to_owned()),
    );
    ids.sort();
    assert_eq!(ids, hub.ids("--all"));
    ids.dedup();
    assert_eq!(ids.len(), 1003);
}
