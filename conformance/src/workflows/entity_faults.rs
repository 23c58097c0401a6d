//! Entities under wrong code, signals that fail, and signals for one later time.

use std::{sync::mpsc, time::Duration};

use outlast_client::{DeadLetterCause::*, Error, Timestamp};
use outlast_worker::{
    Context, Entity, EntityContext, Failure, Operation, Orchestration, Result, WorkerBuilder,
};
use parking_lot::Mutex;

use super::{
    letters::{assert_kept, letters},
    lists::{LIST, List, PUSH, SPOIL, grown_to, lists, signal, summary_when},
};
use crate::{rig::Rig, samples::random_text};

const ACCOUNT: Entity<i64> = Entity::new("account");
const OPEN: Operation<i64, i64, ()> = ACCOUNT.operation("open");
const ADD: Operation<i64, i64, ()> = ACCOUNT.operation("add");

fn add(account: &mut EntityContext<i64>, cents: i64) -> Result<()> {
    let balance = account.get()?.unwrap_or(0) + cents;
    account.set(&balance)
}

async fn balance_is(rig: &Rig, key: &str, cents: i64) {
    let read =
        || async { rig.client.entities().state(ACCOUNT.key(key)).await.unwrap().filter(|it| *it == cents) };
    rig.until(("the balance", key, cents), read).await;
}

pub(crate) async fn wrong_code_stalls_an_entity_until_a_good_deploy(rig: Rig) {
    rig.rule("An entity that a release cannot run stalls with the reason, and loses no signal.");
    let (entities, base) = (rig.client.entities(), || rig.worker().operation(OPEN, add));
    let good = || base().operation(ADD, add).start().unwrap();
    let worker = good();
    entities.signal(OPEN.key("first"), 1).await.unwrap();
    balance_is(&rig, "first", 1).await;
    worker.shutdown().await;

    let as_text = Entity::<String>::new("account").operation::<i64, ()>("add");
    let (unblock, blocked) = mpsc::channel::<()>();
    let blocked = Mutex::new(blocked);
    let releases: [(&str, WorkerBuilder); 5] = [
        ("has no operation \"add\"", base()),
        ("panicked: as planned", base().operation(ADD, |_, _| panic!("as planned"))),
        // The code swallows the error, and would put a new state in the place of the balance.
        (
            "the state of",
            base().operation(as_text, |it, _| it.set(&it.get().ok().flatten().unwrap_or_default())),
        ),
        ("the input of", base().operation(ACCOUNT.operation::<String, ()>("add"), |_, _| Ok(()))),
        (
            "`turn_limit`",
            base()
                .turn_limit(Duration::from_secs(1))
                .operation(ADD, move |_, _| Ok(blocked.lock().recv()?)),
        ),
    ];
    for (key, (reason, release)) in releases.into_iter().enumerate() {
        let key = &key.to_string();
        for (operation, cents) in [(OPEN, 100), (ADD, 30), (OPEN, 5)] {
            entities.signal(operation.key(key), cents).await.unwrap();
        }
        let worker = release.start().unwrap();
        let stall = || async { entities.get(ACCOUNT.key(key)).await.unwrap()?.stall_reason };
        let stalled = rig.until(reason, stall).await;
        assert!(stalled.contains(reason), "{stalled}");
        assert_eq!(entities.state(ACCOUNT.key(key)).await.unwrap(), Some(100), "{reason}");
        worker.shutdown().await;
        rig.until("the listing", || async {
            let listed = entities.list().await.unwrap().entities;
            listed.iter().any(|entity| entity.key == *key).then_some(())
        })
        .await;
        let worker = good();
        balance_is(&rig, key, 135).await;
        assert_eq!(stall().await, None);
        worker.shutdown().await;
    }
    drop(unblock);
    assert!(rig.client.dead_letters().list().await.unwrap().dead_letters.is_empty());
}

pub(crate) async fn an_operator_sets_aside_the_operation_that_blocks_an_entity(rig: Rig) {
    rig.rule("A blocking signal that is set aside is a dead letter, and the operations behind it run.");
    const CALL: Orchestration<(), String> = Orchestration::new("call");
    let call = |ctx: Context, ()| async move {
        Ok(ctx.call(SPOIL.key("x"), true).await.err().ok_or("it returned")?.kind().to_owned())
    };
    let (entities, _worker) =
        (rig.client.entities(), lists(rig.worker()).orchestration(CALL, call).start().unwrap());
    assert!(matches!(entities.set_aside("@list@x").await, Err(Error::NotFound { .. })));
    signal(&rig, "x", "before").await;
    entities.signal(Operation::<List, u32, ()>::named(LIST, "push").key("x"), 17).await.unwrap();
    signal(&rig, "x", "after").await;
    summary_when(&rig, "x", |entity| entity.stall_reason.is_some()).await;
    let blocking = entities.set_aside("@List@x").await.unwrap();
    assert_eq!((&*blocking.name, blocking.caller), ("push", None));
    assert_eq!(grown_to(&rig, "x", 2).await, ["before", "after"]);
    let letter = letters(&rig, "@list@x", 1).await.remove(0);
    assert_eq!((letter.cause, letter.is_signal(), letter.data.text()), (SetAside, true, Some("17")));
    assert!(matches!(entities.set_aside("@list@x").await, Err(Error::NotStalled { .. })));

    rig.rule("A blocking call that is set aside fails, and is no dead letter, since its caller decides what follows.");
    rig.client.start(CALL.id("call"), ()).await.unwrap();
    summary_when(&rig, "x", |entity| entity.stall_reason.is_some()).await;
    assert_eq!(entities.set_aside("@list@x").await.unwrap().caller.as_deref(), Some("call"));
    assert_eq!(rig.result::<String>("call").await, Failure::SET_ASIDE);
    letters(&rig, "@list@x", 1).await;
}

pub(crate) async fn a_signal_that_fails_or_has_no_operation_is_a_dead_letter(rig: Rig) {
    rig.rule("A signal whose operation no release has had, or returns an error, is kept and blocks nothing.");
    const LATER: Operation<List, String, usize> = LIST.operation("later");
    let (entities, large) = (rig.client.entities(), random_text(40_000));
    let worker = lists(rig.worker()).start().unwrap();
    entities.signal(SPOIL.key("y"), false).await.unwrap();
    let failed = letters(&rig, "@list@y", 1).await.remove(0);
    assert_eq!((failed.cause, &*failed.reason), (OperationFailed, "Spoilt: as planned"));
    entities.signal(LATER.key("x"), large.clone()).await.unwrap();
    signal(&rig, "x", "next").await;
    assert_eq!(grown_to(&rig, "x", 1).await, ["next"]);
    let unknown = assert_kept(&rig, "@list@x", UnknownOperation, &[&large]).await.remove(0);
    worker.shutdown().await;

    rig.rule("Once a release has the operation, the signal can be sent again.");
    let _worker = lists(rig.worker()).operation(LATER, super::lists::push).start().unwrap();
    rig.client.dead_letters().resend(unknown.id).await.unwrap();
    assert!(grown_to(&rig, "x", 2).await == ["next", &large], "the list differs");
    letters(&rig, "@list@x", 0).await;
}

pub(crate) async fn signals_for_one_later_time_run_in_the_order_they_were_sent(rig: Rig) {
    rig.rule("Signals for the same time run in their sender's order, from an orchestration, an entity and a client.");
    const EIGHT: Orchestration<i64, ()> = Orchestration::new("eight");
    const PASS_ON: Operation<List, i64, ()> = LIST.operation("pass on");
    let texts = || (0..8).map(|n| if n == 3 { "3".repeat(5000) } else { n.to_string() });
    let at = |key: &str, millis| PUSH.key(key).at(Timestamp::from_millis(millis));
    let eight = move |ctx: Context, due| async move {
        texts().try_for_each(|text| ctx.signal(at("instance", due), text))
    };
    let worker = lists(rig.worker()).orchestration(EIGHT, eight);
    let pass_on = move |list: &mut EntityContext<List>, due| {
        texts().try_for_each(|text| list.signal(at("entity", due), text))
    };
    let (_worker, due) = (worker.operation(PASS_ON, pass_on).start().unwrap(), rig.store.now().await + 300);
    rig.client.start(EIGHT, due).await.unwrap();
    rig.client.entities().signal(PASS_ON.key("sender"), due).await.unwrap();
    for text in texts() {
        rig.client.entities().signal(at("client", due), text).await.unwrap();
    }
    for key in ["instance", "entity", "client"] {
        assert!(grown_to(&rig, key, 8).await.into_iter().eq(texts()), "from the {key}");
    }
}
