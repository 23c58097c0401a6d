//! Waiting for events, and sending them.

use std::time::Duration;

use outlast_worker::{Context, Either, Event, Orchestration};

use crate::{rig::Rig, samples::random_text};

const FLOW: Orchestration<(), Vec<u32>> = Orchestration::new("flow");
const NUMBER: Event<u32> = Event::new("Größe");

pub(crate) async fn early_events_are_kept_in_order_in_any_letter_case(rig: Rig) {
    rig.rule("Events are kept until they are waited for, and the oldest wait gets the oldest event.");
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    for (n, name) in ["größe", "GRÖßE", "other", "Größe", "gRöße", "last"].into_iter().enumerate() {
        rig.client.raise("flow", Event::new(name), n).await.unwrap();
    }
    let _worker = rig
        .worker()
        .orchestration(FLOW, |ctx: Context, ()| async move {
            let (older, newer) = (ctx.wait(NUMBER), ctx.wait(NUMBER));
            let last = ctx.wait(Event::new("LAST")).await?;
            let buffered = ctx.wait(NUMBER.timeout(Duration::ZERO)).await?.ok_or("timed out")?;
            Ok(vec![last, newer.await?, older.await?, buffered, ctx.wait(NUMBER).await?])
        })
        .start()
        .unwrap();
    assert_eq!(rig.result::<Vec<u32>>("flow").await, [5, 1, 0, 3, 4]);
}

pub(crate) async fn a_wait_that_lost_swallows_no_event(rig: Rig) {
    rig.rule("A wait that lost a race or timed out leaves the next event for the next wait.");
    const LOSE: Orchestration<u32, u32> = Orchestration::new("lose");
    let _worker = rig
        .worker()
        .orchestration(LOSE, |ctx: Context, continuations| async move {
            if ctx.execution_id().number() == 0 {
                let brief = Duration::from_millis(5);
                assert_eq!(ctx.race(ctx.wait(NUMBER), ctx.sleep(brief)).await, Either::Right(Ok(())));
                assert_eq!(ctx.wait(NUMBER.timeout(brief)).await?, None);
            }
            if continuations > 0 {
                return ctx.continue_as_new(continuations - 1).await;
            }
            ctx.set_custom_status("waiting")?;
            ctx.wait(NUMBER).await
        })
        .start()
        .unwrap();
    for (id, continuations) in [("same", 0), ("continued", 1)] {
        rig.client.start(LOSE.id(id), continuations).await.unwrap();
        rig.reached(id, "waiting").await;
        rig.client.raise(id, NUMBER, 7).await.unwrap();
        assert_eq!(rig.result::<u32>(id).await, 7);
    }
}

pub(crate) async fn the_timeout_of_a_satisfied_wait_does_nothing(rig: Rig) {
    rig.rule("Once its event has come, a timeout changes neither that wait nor a later one.");
    // Raised before any worker runs, the event beats the timeout however slow the machine is.
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    rig.client.raise("flow", NUMBER, 1).await.unwrap();
    let _worker = rig
        .worker()
        .orchestration(FLOW, |ctx: Context, ()| async move {
            let (first, second) = (ctx.wait(NUMBER.timeout(Duration::from_millis(100))), ctx.wait(NUMBER));
            ctx.sleep(Duration::from_millis(200)).await?;
            ctx.set_custom_status("past the timeout")?;
            Ok(vec![first.await?.ok_or("timed out")?, second.await?])
        })
        .start()
        .unwrap();
    rig.reached("flow", "past the timeout").await;
    rig.client.raise("flow", NUMBER, 2).await.unwrap();
    assert_eq!(rig.result::<Vec<u32>>("flow").await, [1, 2]);
}

pub(crate) async fn sent_events_arrive_once_and_in_order(rig: Rig) {
    rig.rule(
        "Events sent to another instance or to oneself arrive in order. Those to nobody create nothing.",
    );
    const SEND: Orchestration<(), Vec<u32>> = Orchestration::new("send");
    let _worker = rig
        .worker()
        .cached_instances(0)
        .orchestration(FLOW, |ctx: Context, ()| {
            ctx.all((0..10).map(|_| ctx.wait(NUMBER)).collect::<Vec<_>>())
        })
        .orchestration(SEND, |ctx: Context, ()| async move {
            let mut echoes = Vec::new();
            for n in 0..9 {
                ["missing", "flow", "send"].iter().try_for_each(|to| ctx.send(to, NUMBER, n))?;
                if n % 3 == 2 {
                    echoes.extend(ctx.all([(); 3].map(|()| ctx.wait(NUMBER))).await?);
                }
            }
            ctx.send("flow", NUMBER, 9)?;
            Ok(echoes)
        })
        .start()
        .unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    assert_eq!(rig.run(SEND.id("send"), ()).await, Vec::from_iter(0..9));
    assert_eq!(rig.result::<Vec<u32>>("flow").await, Vec::from_iter(0..10));
    assert_eq!(rig.store.contents(&crate::samples::id("missing")).await, Default::default());
}

pub(crate) async fn large_events_arrive_whole_and_in_order(rig: Rig) {
    rig.rule("An event that is split into parts keeps its content and its place.");
    const TEXT: Event<String> = Event::new("text");
    const ECHO: Orchestration<(), Vec<String>> = Orchestration::new("echo");
    let _worker = rig
        .worker()
        .orchestration(ECHO, |ctx: Context, ()| async move {
            ctx.send("echo", TEXT, ctx.wait(TEXT).await?)?;
            ctx.send("echo", TEXT, "small".to_owned())?;
            ctx.all([ctx.wait(TEXT), ctx.wait(TEXT)]).await
        })
        .start()
        .unwrap();
    let text = random_text(100_000);
    rig.client.start(ECHO.id("echo"), ()).await.unwrap();
    rig.client.raise("echo", TEXT, text.clone()).await.unwrap();
    assert!(rig.result::<Vec<String>>("echo").await == [&text, "small"], "the events differ");
}
