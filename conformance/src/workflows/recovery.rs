//! Where cancellation, rewinds and reruns meet replay and the children of an instance.

use std::{
    future::{pending, ready},
    time::Duration,
};

use outlast_client::Status;
use outlast_worker::{Activity, Context, Either, Event, Failure, Orchestration, RetryPolicy};

use super::cast::{GO, WAIT, WORK, cast};
use crate::{rig::Rig, tally::Tally};

pub(crate) async fn a_rerun_keeps_to_children_of_its_own(rig: Rig) {
    rig.rule("The retries of a rerun's child, and a rewind of the rerun, take no id from the original.");
    const RETRIER: Orchestration<u32, ()> = Orchestration::new("retrier");
    const REFUSER: Orchestration<(), ()> = Orchestration::new("refuser");
    let _worker = rig
        .worker()
        .orchestration(RETRIER, |ctx: Context, attempts| async move {
            ctx.call(REFUSER.retry(RetryPolicy::attempts(attempts).backoff(Duration::ZERO, 1.0)), ()).await
        })
        .orchestration(REFUSER, |_, ()| async { Err(Failure::new("Refused", "no")) })
        .start()
        .unwrap();
    let refused = async |id: &str| {
        assert_eq!(rig.status(id, Status::Failed).await.failure.unwrap().kind(), "Refused");
    };
    for attempts in [2, 1] {
        let original = rig.client.start(RETRIER, attempts).await.unwrap();
        refused(original.id()).await;
        let rerun = rig.client.rerun(original.id(), 1).await.unwrap();
        refused(&rerun).await;
        rig.client.rewind(&rerun).await.unwrap();
        refused(&rerun).await;
    }
}

pub(crate) async fn a_rerun_from_a_step_that_was_not_awaited_is_refused(rig: Rig) {
    rig.rule("A rerun cannot begin at a step that the code took just as it ended.");
    const HASTY: Orchestration<(), ()> = Orchestration::new("hasty");
    let hasty = |ctx: Context, ()| async move {
        let _unused = ctx.sleep(Duration::from_secs(3600));
        Ok(())
    };
    let _worker = rig.worker().orchestration(HASTY, hasty).start().unwrap();
    rig.run(HASTY.id("hasty"), ()).await;
    let refusal = rig.client.rerun("hasty", 1).await.unwrap_err();
    assert!(refusal.to_string().contains("step 1"), "{refusal}");
}

pub(crate) async fn a_rerun_awaits_the_start_of_its_own_child(rig: Rig) {
    rig.rule("In a rerun, `start` finishes once the rerun's own child exists, and gives that child's id.");
    const STARTER: Orchestration<(), (bool, String)> = Orchestration::new("starter");
    let starter = |ctx: Context, ()| async move {
        let child = ctx.start(WAIT, String::new()).await?;
        let found = ctx.deliver(child.id(), GO, ctx.instance_id().to_string()).await?;
        Ok((found, if found { child.result().await? } else { String::new() }))
    };
    let _worker = cast(rig.worker()).orchestration(STARTER, starter).start().unwrap();
    assert_eq!(rig.run(STARTER.id("first"), ()).await, (true, "first".to_owned()));
    rig.client.rerun("first", 1).id("second").await.unwrap();
    assert_eq!(rig.result::<(bool, String)>("second").await, (true, "second".to_owned()));
}

pub(crate) async fn an_event_outlasts_two_rewinds(rig: Rig) {
    rig.rule(
        "An event that a rewind was to deliver again is kept, even if the instance fails before it comes.",
    );
    const READER: Orchestration<(), String> = Orchestration::new("reader");
    const SECOND: Event<String> = Event::new("second");
    // It fails in three ways, as its code is mended: by its step, then at the first event, then not at all.
    let worker = |mended: u32| {
        let reader = move |ctx: Context, ()| async move {
            let work = ctx.call(WORK, ());
            let first = ctx.wait(GO);
            if let Either::Left(Err(failure)) = ctx.race(work, first).await {
                ctx.set_custom_status("failing")?;
                ctx.wait(SECOND).await?;
                return Err(failure);
            }
            if mended == 1 { Err("not yet".into()) } else { ctx.wait(SECOND).await }
        };
        let work =
            move |_, ()| async move { if mended == 0 { Err("broken".into()) } else { pending().await } };
        rig.worker()
            .shutdown_grace(Duration::ZERO)
            .orchestration(READER, reader)
            .activity(WORK, work)
            .start()
            .unwrap()
    };
    let broken = worker(0);
    rig.client.start(READER.id("reader"), ()).await.unwrap();
    rig.reached("reader", "failing").await;
    rig.client.raise("reader", GO, "first".to_owned()).await.unwrap();
    rig.client.raise("reader", SECOND, "second".to_owned()).await.unwrap();
    rig.status("reader", Status::Failed).await;
    broken.shutdown().await;

    let half_mended = worker(1);
    rig.client.rewind("reader").await.unwrap();
    assert_eq!(rig.status("reader", Status::Failed).await.failure.unwrap().message(), "not yet");
    half_mended.shutdown().await;

    let _mended = worker(2);
    rig.client.rewind("reader").await.unwrap();
    assert_eq!(rig.result::<String>("reader").await, "second");
}

pub(crate) async fn an_early_cancellation_reads_the_same_history_length_on_replay(rig: Rig) {
    rig.rule(
        "An execution that is cancelled before its first turn reads one length of history, warm and cold.",
    );
    const COUNTER: Orchestration<bool, (u64, u64)> = Orchestration::new("counter");
    let counter = |ctx: Context, has_continued: bool| async move {
        if !has_continued {
            return ctx.continue_as_new(true).version("2").await;
        }
        let length = ctx.history_len();
        let recorded = ctx.side_effect(|| length)?;
        ctx.set_custom_status("counted")?;
        ctx.shielded().wait(GO).await?;
        Ok((length, recorded))
    };
    let _first = rig.worker().orchestration(COUNTER, counter).start().unwrap();
    rig.client.start(COUNTER.id("counter"), false).await.unwrap();
    rig.until("the second version", || async { rig.client.get("counter").await.unwrap()?.summary.version })
        .await;
    rig.client.cancel("counter").await.unwrap();
    let _second =
        rig.worker().cached_instances(0).orchestration(COUNTER.version("2"), counter).start().unwrap();
    rig.reached("counter", "counted").await;
    rig.client.raise("counter", GO, String::new()).await.unwrap();
    assert_eq!(rig.result::<(u64, u64)>("counter").await, (2, 2));
}

pub(crate) async fn a_rewind_keeps_what_a_later_attempt_returned(rig: Rig) {
    rig.rule("A call that succeeded on a retry, after the failure that a rewind undoes, is not made again.");
    const ORDER: Orchestration<(), String> = Orchestration::new("order");
    const CHARGE: Activity<(), String> = Activity::new("charge");
    let order = |ctx: Context, ()| async move {
        let charge = ctx.call(CHARGE.retry(RetryPolicy::attempts(2).backoff(Duration::ZERO, 1.0)), ());
        let worked = ctx.call(WORK, ()).await;
        ctx.set_custom_status("worked")?;
        let charged = charge.await?;
        Ok(worked? + &charged)
    };
    let (charges, may_charge, is_mended) = (Tally::default(), Tally::default(), Tally::default());
    let (counted, gate, mended) = (charges.clone(), may_charge.clone(), is_mended.clone());
    let _worker = rig
        .worker()
        .orchestration(ORDER, order)
        .activity(CHARGE, move |ctx, ()| {
            let (counted, gate) = (counted.clone(), gate.clone());
            async move {
                gate.reaches(1).await;
                counted.add(1);
                if ctx.attempt() == 1 { Err("try again".into()) } else { Ok("charged".to_owned()) }
            }
        })
        .activity(WORK, move |_, ()| {
            ready(if mended.get() == 0 { Err("broken".into()) } else { Ok("worked, ".to_owned()) })
        })
        .start()
        .unwrap();
    rig.client.start(ORDER.id("order"), ()).await.unwrap();
    rig.reached("order", "worked").await;
    may_charge.add(1);
    rig.status("order", Status::Failed).await;
    is_mended.add(1);
    rig.client.rewind("order").await.unwrap();
    assert_eq!(rig.result::<String>("order").await, "worked, charged");
    assert_eq!(charges.get(), 2);
}
