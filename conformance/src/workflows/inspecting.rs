//! Reading, awaiting and listing instances.

use std::time::Duration;

use outlast_client::{Error, Failure, HistoryEvent, List, PageToken, SavedHistory, Status};
use outlast_worker::Orchestration;

use super::cast::{ECHO, GO, PARENT, WAIT, assert_gone, cast, exists};
use crate::rig::Rig;

pub(crate) async fn an_unknown_id_is_reported(rig: Rig) {
    rig.rule("Calls on an id that no instance has say so, and create nothing.");
    let client = &rig.client;
    assert_eq!(client.get("nobody").await.unwrap(), None);
    assert_eq!(client.purge("nobody").cascade().await.unwrap(), 0);
    for outcome in [
        client.history("nobody").await.map(drop),
        client.wait("nobody").await.map(drop),
        client.raise("nobody", GO, "x".repeat(9000)).await,
        client.suspend("nobody").await,
        client.resume("nobody").await,
        client.terminate("nobody").await,
        client.terminate("nobody").cascade().await,
    ] {
        assert!(matches!(outcome, Err(Error::NotFound { .. })), "{outcome:?}");
    }
    assert_gone(&rig, &["nobody"]).await;
}

pub(crate) async fn a_wait_ends_with_the_instance_or_its_timeout(rig: Rig) {
    rig.rule("A wait times out without harm, and otherwise gives the instance as it then is.");
    let (client, brief) = (&rig.client, Duration::from_millis(20));
    let run = client.start(WAIT.id("one"), "a".into()).await.unwrap();
    assert!(matches!(client.wait("one").until_started().timeout(brief).await, Err(Error::Timeout { .. })));
    let _worker = cast(rig.worker()).start().unwrap();
    assert_eq!(client.wait("one").until_started().await.unwrap().status, Status::Running);
    assert!(matches!(run.result().timeout(brief).await, Err(Error::Timeout { .. })));
    let (ended, raised) = tokio::join!(client.wait("one"), client.raise("one", GO, "b".into()));
    raised.unwrap();
    assert_eq!(ended.unwrap().output.text(), Some(r#""ab""#));
    assert_eq!(run.result().timeout(Duration::ZERO).await.unwrap(), "ab");
    assert!(matches!(client.raise("one", GO, "c".into()).await, Err(Error::Ended { .. })));
}

pub(crate) async fn a_failure_shows_in_result_get_and_history(rig: Rig) {
    rig.rule("Every way to read a failed instance gives the same failure.");
    const FAIL: Orchestration<(), ()> = Orchestration::new("fail");
    let declined = || Failure::new("Declined", "no funds");
    let _worker =
        rig.worker().orchestration(FAIL, move |_, ()| async move { Err(declined()) }).start().unwrap();
    let result = rig.client.start(FAIL.id("one"), ()).await.unwrap().result().await;
    assert!(matches!(result, Err(Error::Failed { failure, .. }) if failure == declined()));
    assert_eq!(rig.status("one", Status::Failed).await.failure, Some(declined()));
    let history = rig.client.history("one").await.unwrap();
    assert!(
        matches!(&history[..], [HistoryEvent::Started { .. }, .., HistoryEvent::Failed { failure, .. }] if *failure == declined()),
        "{history:?}"
    );
    let file = rig.client.history("one").save().await.unwrap().to_bytes();
    let (saved, instance) =
        (SavedHistory::from_bytes(&file).unwrap(), rig.status("one", Status::Failed).await);
    assert_eq!((saved.events(), saved.execution_id()), (&history[..], instance.execution));
}

/// Waits until the listing, read two at a time, is exactly these ids in this order.
async fn lists(rig: &Rig, list: List, wanted: &[&str]) {
    rig.until((&list, wanted), || async {
        let (mut ids, mut after) = (Vec::new(), None::<PageToken>);
        loop {
            let page = list.clone().page_size(2).after(after).await.unwrap();
            assert!(page.instances.len() <= 2);
            ids.extend(page.instances.into_iter().map(|instance| instance.id));
            let Some(next) = page.next else { return (ids == wanted).then_some(()) };
            after = Some(next.to_string().parse().unwrap());
        }
    })
    .await;
}

pub(crate) async fn every_filter_lists_in_pages(rig: Rig) {
    rig.rule("A listing gives each match once, newest first.");
    let (client, tick) = (&rig.client, || tokio::time::sleep(Duration::from_millis(2)));
    for (n, id) in ["a1", "a2", "a3", "b4", "A5"].into_iter().enumerate() {
        let name = if n % 2 == 0 { ECHO } else { WAIT };
        client.start(name.id(id).tag("half", (n / 2).to_string()).tag("all", ""), id.into()).await.unwrap();
        tick().await;
    }
    for id in ["a2", "a1"] {
        client.terminate(id).await.unwrap();
        tick().await;
    }
    client.suspend("b4").await.unwrap();
    let created = client.get("a3").await.unwrap().unwrap().created_at;
    let ended = client.get("a1").await.unwrap().unwrap().ended_at.unwrap();
    let list = || client.list();
    lists(&rig, list(), &["A5", "b4", "a3", "a2", "a1"]).await;
    lists(&rig, list().status(Status::Pending), &["A5", "a3"]).await;
    lists(&rig, list().status(Status::Suspended).status(Status::Terminated), &["b4", "a2", "a1"]).await;
    lists(&rig, list().name("echo"), &["A5", "a3", "a1"]).await;
    lists(&rig, list().tag("half", "1").tag("all", ""), &["b4", "a3"]).await;
    lists(&rig, list().id_prefix("a"), &["a3", "a2", "a1"]).await;
    lists(&rig, list().created_from(created), &["A5", "b4", "a3"]).await;
    lists(&rig, list().created_before(created), &["a2", "a1"]).await;
    lists(&rig, list().ended_from(ended), &["a1"]).await;
    lists(&rig, list().ended_before(ended), &["a2"]).await;
    lists(&rig, list().name("wait").id_prefix("a").status(Status::Pending), &[]).await;
}

pub(crate) async fn odd_ids_complete_list_and_purge(rig: Rig) {
    rig.rule("An id is only text, for a child too: it is refused up front or kept exactly.");
    let _worker = cast(rig.worker()).start().unwrap();
    let (longest, too_long) = ("x".repeat(512), "x".repeat(513));
    let ids = ["a::b", "a#b", "a/b", "{x}", "%", "_", "🦀", "end ", "twin", "Twin", "'\"\\", &longest];
    for id in ids {
        rig.client.start(ECHO.id(id), id.into()).await.unwrap();
    }
    for id in ids {
        assert_eq!(rig.result::<String>(id).await, id);
        lists(&rig, rig.client.list().id_prefix(id), &[id]).await;
        assert_eq!(rig.client.purge(id).await.unwrap(), 1);
        let parent = rig.client.start(PARENT, id.into()).await.unwrap();
        exists(&rig, id).await;
        rig.client.raise(id, GO, id.into()).await.unwrap();
        assert_eq!(parent.result().await.unwrap(), id);
        assert_eq!(rig.client.purge(parent.id()).cascade().await.unwrap(), 2);
    }
    assert_gone(&rig, &ids).await;
    for id in ["", "a\0b", "a\nb", &too_long] {
        assert!(matches!(rig.client.start(ECHO.id(id), String::new()).await, Err(Error::Invalid(_))));
        assert_eq!(rig.run(PARENT, id.into()).await, Failure::INVALID);
    }
}
