//! Starting instances, and what happens when the id is taken.

use std::time::Duration;

use futures_util::future::join_all;
use outlast_client::{Error, Failure, IfExists, Status, Timestamp};
use outlast_worker::{Context, Orchestration};

use super::cast::{ECHO, GO, PARENT, WAIT, cast, exists};
use crate::{rig::Rig, samples::random_text};

pub(crate) async fn a_start_keeps_its_id_version_and_tags(rig: Rig) {
    rig.rule("A start is stored as given with no worker up, and its code reads the same.");
    const WHO: Orchestration<u32, String> = Orchestration::new("who");
    rig.client.start(WHO.id("mine").version("2").tag("shop", "berlin"), 7).await.unwrap();
    let stored = rig.status("mine", Status::Pending).await;
    assert_eq!((&*stored.name, stored.version.as_deref()), ("who", Some("2")));
    assert_eq!(stored.tags, [("shop".into(), "berlin".into())].into());
    assert_eq!((stored.input.text(), stored.output.text(), stored.ended_at), (Some("7"), None, None));
    let who = |ctx: Context, n| async move { Ok(format!("{} {:?} {n}", ctx.instance_id(), ctx.version())) };
    let _worker = rig.worker().orchestration(WHO.version("*"), who).start().unwrap();
    assert_eq!(rig.result::<String>("mine").await, r#"mine Some("2") 7"#);
    assert_ne!(rig.run(WHO, 0).await, rig.run(WHO, 0).await, "generated ids differ");
}

pub(crate) async fn a_scheduled_start_waits_for_its_time(rig: Rig) {
    rig.rule("Neither an event nor a resume brings a scheduled start forward.");
    let _worker = cast(rig.worker()).start().unwrap();
    let soon = Timestamp::now() + Duration::from_millis(300);
    for (id, at) in [("far", soon + Duration::from_secs(86_400)), ("soon", soon)] {
        rig.client.start(WAIT.id(id).start_at(at), String::new()).await.unwrap();
        rig.client.suspend(id).await.unwrap();
        rig.client.resume(id).await.unwrap();
        rig.client.raise(id, GO, "early".into()).await.unwrap();
    }
    assert_eq!(rig.result::<String>("soon").await, "early");
    assert!(Timestamp::now() >= soon);
    rig.status("far", Status::Pending).await;
}

pub(crate) async fn a_taken_id_is_refused_or_skipped(rig: Rig) {
    rig.rule("A second start leaves the first untouched, whether or not that has ended.");
    let _worker = cast(rig.worker()).start().unwrap();
    assert!(rig.client.start(WAIT.id("one"), "first".into()).await.unwrap().is_new());
    for wanted in [Status::Running, Status::Completed] {
        rig.status("one", wanted).await;
        let refused = rig.client.start(ECHO.id("one"), random_text(9000)).await;
        assert!(
            matches!(refused, Err(Error::AlreadyExists { status, .. }) if status == wanted),
            "{refused:?}"
        );
        let kept = rig.client.start(ECHO.id("one"), "x".into()).if_exists(IfExists::Skip).await.unwrap();
        assert!(!kept.is_new());
        if wanted == Status::Running {
            rig.client.raise("one", GO, "!".into()).await.unwrap();
        }
        assert_eq!(kept.result().await.unwrap(), "first!");
    }
}

pub(crate) async fn one_of_fifty_racing_starts_wins(rig: Rig) {
    rig.rule("Of many starts under one id, one wins with its own name and input, and the rest are refused.");
    let name = |n: usize| Orchestration::<String, String>::named(format!("racer-{n}"));
    let input = |n: usize| n.to_string().repeat(1 + n % 2 * 1500);
    let starts = (0..50).map(|n| tokio::spawn(rig.client.start(name(n).id("one"), input(n)).into_future()));
    let mut winners = Vec::new();
    for (n, start) in join_all(starts).await.into_iter().enumerate() {
        match start.unwrap() {
            Ok(_) => winners.push(n),
            Err(error) => assert!(matches!(error, Error::AlreadyExists { .. }), "{error}"),
        }
    }
    let [winner] = winners[..] else { panic!("the winners are {winners:?}") };
    let _worker = rig.worker().orchestration(name(winner), |_, text| async { Ok(text) }).start().unwrap();
    assert_eq!(rig.result::<String>("one").await, input(winner));
}

pub(crate) async fn a_replacement_gets_none_of_the_old_events(rig: Rig) {
    rig.rule("Replacing ends the old instance, and the new one gets only what is sent after.");
    let old = rig.client.start(WAIT.id("one"), "old".into()).await.unwrap();
    for size in [1, 9000, 1, 1, 1, 1] {
        rig.client.raise("one", GO, random_text(size)).await.unwrap();
    }
    let input = random_text(9000);
    let new = rig.client.start(WAIT.id("one"), input.clone()).if_exists(IfExists::Replace).await.unwrap();
    assert!(matches!(old.result().await, Err(Error::Terminated { .. })));
    rig.client.raise("one", GO, "!".into()).await.unwrap();
    let _worker = cast(rig.worker()).start().unwrap();
    assert_eq!(new.result().await.unwrap(), input + "!");
}

pub(crate) async fn replacing_a_child_tells_its_parent(rig: Rig) {
    rig.rule("The parent of a replaced child gets a failure, and is no parent of the replacement.");
    let _worker = cast(rig.worker()).start().unwrap();
    rig.client.start(PARENT.id("parent"), "child".into()).await.unwrap();
    exists(&rig, "child").await;
    rig.client.start(WAIT.id("child"), String::new()).if_exists(IfExists::Replace).await.unwrap();
    assert_eq!(rig.result::<String>("parent").await, Failure::TERMINATED);
    assert_eq!(rig.client.purge("parent").cascade().await.unwrap(), 1);
    assert_eq!(rig.status("child", Status::Running).await.parent, None);
}
