//! Terminating and purging by filter.

use crate::hub::{Hub, assert_says};

fn stocked() -> Hub {
    let hub = Hub::idle();
    hub.fill("import", 12);
    hub.fill("order", 1);
    hub
}

#[test]
fn only_a_yes_changes_anything_and_only_what_matches() {
    let hub = stocked();
    assert_says(&hub.fails(2, "terminate --name import"), &["--yes", "--dry-run"]);
    let dry = hub.run(&["terminate", "--name", "import", "--dry-run", "--yes"]);
    assert_says(&dry.err, &["import pending", "and 2 more"]);
    assert_eq!(dry.ok(), "12 instances would be terminated\n");
    assert_eq!(hub.json("top")["by_status"]["pending"], 13);

    assert_eq!(hub.ok("terminate --name import --yes"), "12 instances terminated\n");
    assert_eq!(hub.ids("--status pending"), ["order-0"]);

    hub.fails(2, "purge --all");
    assert_eq!(hub.json("purge --all --dry-run")["count"], 12);
    assert_eq!(hub.json("purge --ended-before 30d --yes")["count"], 0);
    assert_eq!(hub.json("purge --all --yes")["count"], 12);
    assert_eq!(hub.ids(""), ["order-0"]);
}

#[test]
fn a_command_that_names_nothing_clearly_is_refused() {
    let hub = stocked();
    for line in [
        "terminate --yes",
        "terminate --yes --name=",
        "terminate --yes --id-prefix=",
        "terminate order-0 --name import",
        "terminate --all --yes --cascade",
        "purge --status running --yes",
        "purge --ended-before 3M --yes",
    ] {
        hub.fails(2, line);
    }
    assert_eq!(hub.json("top")["by_status"]["pending"], 13);
}

#[test]
fn a_dry_run_by_id_changes_nothing() {
    let hub = stocked();
    assert_says(&hub.ok("terminate order-0 --dry-run"), &["would be terminated"]);
    hub.fails(4, "purge order-0 --dry-run");
    hub.fails(4, "purge order-0");
    hub.ok("terminate order-0");
    assert_says(&hub.ok("purge order-0 --dry-run"), &["would be purged"]);
    assert_eq!(hub.ok("purge order-0"), "order-0: purged\n");
    hub.fails(3, "show order-0");
}

#[test]
fn a_dry_run_counts_the_descendants_that_a_cascade_reaches() {
    let hub = Hub::working();
    hub.fails(5, "start batch --id whole --input 1 --wait");
    assert_eq!(hub.json("terminate whole --cascade --dry-run")["count"], 0);
    assert_eq!(hub.json("purge whole --cascade --dry-run")["count"], 2);
    assert_eq!(hub.json("purge whole --cascade")["count"], 2);
}

/// Runs `line` on a terminal, which `script` from util-linux gives it. Gives its exit code.
#[cfg(target_os = "linux")]
pub(crate) fn answer(hub: &Hub, line: &str, meanwhile: &str, answer: &str) -> Option<i32> {
    use std::io::{BufRead, BufReader, Read, Write};

    let mut script = hub.program("script");
    script.env("OUTLAST", env!("CARGO_BIN_EXE_outlast"));
    let mut child = script.args(["-qec", &format!("\"$OUTLAST\" {line}"), "/dev/null"]).spawn().unwrap();
    let (mut screen, mut asked) = (BufReader::new(child.stdout.take().unwrap()), Vec::new());
    while !asked.ends_with(b"[y/N]") {
        assert_ne!(screen.read_until(b']', &mut asked).unwrap(), 0, "{}", String::from_utf8_lossy(&asked));
    }
    hub.ok(meanwhile);
    let mut keyboard = child.stdin.take().unwrap();
    keyboard.write_all(answer.as_bytes()).unwrap();
    screen.read_to_end(&mut asked).unwrap();
    child.wait().unwrap().code()
}

#[cfg(target_os = "linux")]
#[test]
fn a_terminal_is_asked_first_and_agrees_only_to_what_it_was_shown() {
    let hub = stocked();
    assert_eq!(answer(&hub, "terminate --name import", "start import --id a", "\n"), Some(1));
    assert_eq!(hub.ids("--status pending").len(), 14);
    assert_eq!(answer(&hub, "terminate --name import", "start import --id b", "Y\n"), Some(0));
    assert_eq!(hub.ids("--status pending"), ["b", "order-0"]);

    // Each time, an older instance comes to match.
    hub.ok("suspend b");
    assert_eq!(answer(&hub, "terminate --status suspended", "suspend order-0", "y\n"), Some(4));
    assert_eq!(answer(&hub, "purge --all", "terminate order-0", "y\n"), Some(0));
    assert_eq!(hub.ids(""), ["b", "order-0"]);
}
