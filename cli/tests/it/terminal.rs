//! What may and may not reach a terminal, a pipe and the disk.

use std::io;

use serde_json::Value;

use crate::hub::{Hub, Ran, assert_says};

#[test]
fn users_text_cannot_act_on_a_terminal() {
    let hub = Hub::working();
    let (id, text) = ("a\u{202e}b", "\u{1b}[2J\u{7}\r\u{9b}\u{7f}\u{2066}end");
    let input = serde_json::to_string(text).unwrap();
    let mut said = hub.run(&["start", "complain", "--id", id, "--input", &input, "--wait"]).fails(5);
    let echoed = hub.run(&["start", "echo", "--input", &input, "--wait"]).ok();
    assert_eq!(serde_json::from_str::<Value>(&echoed).unwrap(), text);
    assert_eq!(hub.json(&format!("show {id}"))["failure"]["message"], text);
    said += &echoed;
    for arguments in [
        &["list"][..],
        &["list", "--json"],
        &["show", id],
        &["show", id, "--json"],
        &["history", id],
        &["history", id, "--json"],
        &["show", text],
        &["list", "--status", text],
    ] {
        let ran = hub.run(arguments);
        said += &(ran.out + &ran.err);
    }
    assert_says(&said, &[r"a\u{202e}b", r"\u{1b}[2J"]);
    assert!(
        !said.contains(['\u{1b}', '\u{7}', '\r', '\u{9b}', '\u{7f}', '\u{2066}', '\u{202e}']),
        "{said:?}"
    );
}

#[test]
fn a_closed_pipe_ends_a_command_quietly_and_undoes_no_order() {
    let hub = Hub::idle();
    hub.fill("order", 2);
    for line in [
        "list",
        "list --json",
        "show order-0",
        "history order-0",
        "top --interval 1s",
        "completions bash",
        "--help",
        "suspend order-0 order-1",
    ] {
        let (reader, writer) = io::pipe().unwrap();
        drop(reader);
        let ran = Ran::of(hub.command(&line.split(' ').collect::<Vec<_>>()).stdout(writer), b"");
        assert!(ran.code == 0 && ran.err.is_empty(), "{line}: {ran:?}");
    }
    assert_eq!(hub.ids("--status suspended").len(), 2);
}

#[test]
fn a_password_reaches_no_output() {
    let hub = Hub::idle();
    let url = "postgres://me:s3cret@127.0.0.1:port/db";
    for line in [
        format!("list --store {url}"),
        format!("list {url}"),
        format!("--store={url} list"),
        format!("show {url}"),
        format!("list --since {url}"),
        "list --help".to_owned(),
    ] {
        let ran = Ran::of(
            hub.command(&line.split(' ').collect::<Vec<_>>())
                .env("OUTLAST_STORE", if line.contains("help") { url } else { "sqlite:hub.db" }),
            b"",
        );
        let said = ran.out + &ran.err;
        assert!(!said.is_empty() && !said.contains("s3cret"), "{line}: {said}");
    }
}

#[test]
fn a_mistyped_path_leaves_no_file() {
    let hub = Hub::idle();
    for line in ["list", "show x", "top", "schedule list", "entity list", "purge --all --yes", "suspend x"] {
        assert_says(
            &hub.fails(1, &format!("{line} --store SQLite://hbu.db?hub=a")),
            &["there is no file", "hbu.db"],
        );
    }
    hub.fails(2, "start order --input { --store sqlite:hbu.db");
    assert!(!hub.path("hbu.db").exists());
    hub.ok("start order --store sqlite:new.db");
    assert_eq!((hub.ids("--store sqlite:new.db").len(), hub.ids("").len()), (1, 0));
}

#[test]
fn completions_know_the_flags() {
    let hub = Hub::idle();
    for shell in ["bash", "zsh", "fish", "PowerShell"] {
        assert_says(&hub.ok(&format!("completions {shell}")), &["rewind", "dry-run"]);
    }
}
