//! Sub-orchestrations.

use outlast_client::Status;
use outlast_worker::{Context, Event, Failure, Orchestration, Worker};

use crate::{rig::Rig, samples::random_text};

/// Calls a child under the given id, and returns its output or the kind of its failure.
const PARENT: Orchestration<String, String> = Orchestration::new("parent");
const CHILD: Orchestration<(), String> = Orchestration::new("child");
const GO: Event<Option<String>> = Event::new("go");

fn family(rig: &Rig) -> Worker {
    rig.worker()
        .orchestration(PARENT, |ctx: Context, id| async move {
            Ok(ctx.call(CHILD.id(id), ()).await.unwrap_or_else(|failure| failure.kind().to_owned()))
        })
        .orchestration(CHILD, |ctx: Context, ()| async move {
            ctx.set_custom_status("waiting")?;
            ctx.wait(GO).await?.ok_or(Failure::new("Refused", "no answer"))
        })
        .start()
        .unwrap()
}

async fn start_pair(rig: &Rig, parent: &str, child: &str) {
    rig.client.start(PARENT.id(parent), child.to_owned()).await.unwrap();
    rig.reached(child, "waiting").await;
}

pub(crate) async fn a_failed_or_terminated_child_is_catchable(rig: Rig) {
    rig.rule("A parent is told when its child fails or is terminated.");
    let _worker = family(&rig);
    start_pair(&rig, "first", "failing").await;
    rig.client.raise("failing", GO, None).await.unwrap();
    assert_eq!(rig.result::<String>("first").await, "Refused");
    start_pair(&rig, "second", "doomed").await;
    rig.client.terminate("doomed").await.unwrap();
    assert_eq!(rig.result::<String>("second").await, Failure::TERMINATED);
}

pub(crate) async fn a_taken_id_is_a_catchable_conflict(rig: Rig) {
    rig.rule("A child cannot take the id of another's child or of its parent, and the holder is untouched.");
    let _worker = family(&rig);
    start_pair(&rig, "first", "wanted").await;
    assert_eq!(rig.run(PARENT, "wanted".to_owned()).await, Failure::ID_TAKEN);
    assert_eq!(rig.run(PARENT.id("itself"), "itself".to_owned()).await, Failure::ID_TAKEN);
    assert_eq!(rig.status("wanted", Status::Running).await.summary.parent.unwrap().instance, "first");
    rig.client.raise("wanted", GO, Some("done".to_owned())).await.unwrap();
    assert_eq!(rig.result::<String>("first").await, "done");
    assert_eq!(rig.run(PARENT, "wanted".to_owned()).await, Failure::ID_TAKEN);
}

pub(crate) async fn a_parent_can_reuse_the_id_of_its_ended_child(rig: Rig) {
    rig.rule("A child's id is free for its own parent once the child has ended and the parent has continued as new.");
    const ECHO: Orchestration<u32, u32> = Orchestration::new("echo");
    const REUSE: Orchestration<u32, ()> = Orchestration::new("reuse");
    let _worker = rig
        .worker()
        .orchestration(REUSE, |ctx: Context, from| async move {
            assert_eq!(ctx.call(ECHO.id("reused"), from).await?, from);
            if from < 5 {
                return ctx.continue_as_new(from + 1).await;
            }
            drop(ctx.call(CHILD.id("busy"), ()));
            assert_eq!(ctx.call(ECHO.id("busy"), 0).await.unwrap_err().kind(), Failure::ID_TAKEN);
            Ok(())
        })
        .orchestration(ECHO, |_, n| async move { Ok(n) })
        .start()
        .unwrap();
    rig.run(REUSE, 0).await;
    assert_eq!(rig.result::<u32>("reused").await, 5);
}

pub(crate) async fn many_children_take_and_give_large_values(rig: Rig) {
    rig.rule(
        "Children started in one turn each get their own input and return their own output, of any size.",
    );
    const DOUBLE: Orchestration<String, String> = Orchestration::new("double");
    const FAN: Orchestration<Vec<String>, Vec<String>> = Orchestration::new("fan");
    let _worker = rig
        .worker()
        .orchestration(FAN, |ctx: Context, texts| async move {
            ctx.all(texts.into_iter().map(|text| ctx.call(DOUBLE, text))).await
        })
        .orchestration(DOUBLE, |_, text| async move { Ok(text.repeat(2)) })
        .start()
        .unwrap();
    let texts = Vec::from_iter((0..40).map(|n| random_text(if n % 20 == 7 { 40_000 } else { n })));
    let doubled = Vec::from_iter(texts.iter().map(|text| text.repeat(2)));
    assert!(rig.run(FAN, texts).await == doubled, "the outputs differ");
}
