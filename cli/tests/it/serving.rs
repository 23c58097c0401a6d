//! Starting and stopping.

use std::net::TcpStream;

use tempfile::tempdir;

use crate::{
    hub::Hub,
    run::{Run, get, serve},
};

/// Another program may have those ports, so this only reads the help.
#[test]
fn the_default_addresses_are_on_loopback_and_the_help_shows_no_secret() {
    let folder = tempdir().unwrap();
    let secrets = [("OUTLAST_TOKEN", "s3cret"), ("OUTLAST_STORE", "redis://:s3cret@127.0.0.1")];
    let help = String::from_utf8(serve(&folder, &["--help"]).envs(secrets).output().unwrap().stdout).unwrap();
    let default = |flag: &str| {
        let after = help.split_once(flag).unwrap().1.split_once("[default: ").unwrap().1;
        after.split_once(']').unwrap().0
    };
    assert_eq!([default("--grpc <"), default("--http <")], ["127.0.0.1:4001", "127.0.0.1:3500"]);
    assert!(!help.contains("s3cret"), "{help}");
}

#[test]
fn it_prints_the_ports_that_it_picked_and_keeps_a_sqlite_file_in_the_current_folder() {
    let folder = tempdir().unwrap();
    let mut run = Run::of(&mut serve(&folder, &[]));
    let (grpc, http) = run.listening();
    assert!(folder.path().join("outlast.db").exists());
    assert_eq!(get(http, "/readyz"), "ready\n");
    assert_ne!(grpc, http);
    TcpStream::connect(grpc).unwrap();
}

#[test]
fn a_signal_stops_it_with_success() {
    for signal in ["TERM", "INT"] {
        let folder = tempdir().unwrap();
        let mut run = Run::of(&mut serve(&folder, &[]));
        run.listening();
        run.signal(signal);
        let (status, log) = run.ended();
        assert!(status.success() && log.contains("stopping"), "{status}: {log}");
    }
}

#[test]
fn it_takes_no_port_until_the_store_is_ready() {
    let (folder, taken) = (tempdir().unwrap(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    std::fs::write(folder.path().join("outlast.db"), "This is no database. ".repeat(100)).unwrap();
    // Had it tried either port first, that would be its complaint.
    let address = taken.local_addr().unwrap().to_string();
    let said = Run::of(&mut serve(&folder, &["--grpc", &address, "--http", &address])).refusal();
    assert!(said.contains("cannot open the store") && !said.contains("cannot listen"), "{said}");
}

#[test]
fn commands_reach_its_store_through_a_remote_url() {
    let hub = Hub::idle();
    let mut run = Run::of(&mut serve(hub.path(""), &["--store", "sqlite:hub.db"]));
    let remote = format!("--store outlast://{}", run.listening().0);
    hub.ok(&format!("start order --id far {remote}"));
    assert_eq!([hub.ids(""), hub.ids(&remote)], [["far"], ["far"]]);
}
