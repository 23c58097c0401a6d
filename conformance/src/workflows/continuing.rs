//! Continue-as-new.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use outlast_core::{
    HistoryEvent,
    backend::{Backend, Chunk, StoreError, Written, async_trait},
};
use outlast_worker::{Activity, Context, Either, Event, Orchestration, Worker};
use tokio::sync::Semaphore;

use crate::{
    rig::Rig,
    samples::{id, random_text},
};

const NUMBER: Event<u32> = Event::new("number");
const GO: Event<()> = Event::new("go");

pub(crate) async fn no_event_is_lost_between_executions(rig: Rig) {
    rig.rule("Events that arrive while an instance continues as new count once, in each sender's order.");
    const COUNTER: Orchestration<[u32; 4], [u32; 4]> = Orchestration::new("counter");
    const TICK: Event<(usize, u32)> = Event::new("tick");
    let _worker = rig
        .worker()
        .orchestration(COUNTER, |ctx: Context, mut counts| async move {
            let (sender, n) = ctx.wait(TICK).await?;
            assert_eq!(n, counts[sender], "from sender {sender}");
            counts[sender] += 1;
            ctx.sleep(Duration::ZERO).await?;
            if counts == [50; 4] { Ok(counts) } else { ctx.continue_as_new(counts).await }
        })
        .start()
        .unwrap();
    let client = &rig.client;
    client.start(COUNTER.id("counter"), [0; 4]).await.unwrap();
    join_all((0..4).map(|sender| async move {
        for n in 0..50 {
            client.raise("counter", TICK, (sender, n)).await.unwrap();
        }
    }))
    .await;
    assert_eq!(rig.result::<[u32; 4]>("counter").await, [50; 4]);
}

pub(crate) async fn an_event_in_every_turn_does_not_hold_it_up(rig: Rig) {
    rig.rule("An event sent in the turn that continues as new reaches the next execution.");
    const RELAY: Orchestration<u32, u32> = Orchestration::new("relay");
    rig.client.start(RELAY.id("relay"), 0).await.unwrap();
    rig.client.raise("relay", NUMBER, 0).await.unwrap();
    let _worker = rig
        .worker()
        .orchestration(RELAY, |ctx: Context, n| async move {
            assert_eq!(ctx.wait(NUMBER).await?, n);
            ctx.send("relay", NUMBER, n + 1)?;
            if n == 10 { Ok(ctx.execution_id().number()) } else { ctx.continue_as_new(n + 1).await }
        })
        .start()
        .unwrap();
    assert_eq!(rig.result::<u32>("relay").await, 10);
}

pub(crate) async fn unread_events_are_kept_or_dropped(rig: Rig) {
    rig.rule("Unread events, read into the history or still queued, pass on whole unless they are dropped.");
    const TEXT: Event<String> = Event::new("text");
    const PASS: Orchestration<bool, Vec<String>> = Orchestration::new("pass");
    let texts = [random_text(30_000), "small".to_owned(), random_text(30_001)];
    for (id, keeps) in [("keeps", true), ("drops", false)] {
        rig.client.start(PASS.id(id), keeps).await.unwrap();
        rig.client.raise(id, TEXT, texts[0].clone()).await.unwrap();
        rig.client.raise(id, TEXT, texts[1].clone()).await.unwrap();
        rig.client.raise(id, GO, ()).await.unwrap();
    }
    rig.client.raise("keeps", TEXT, texts[2].clone()).await.unwrap();
    let _worker = rig
        .worker()
        .orchestration(PASS, |ctx: Context, keeps| async move {
            match ctx.execution_id().number() {
                0 => {
                    let _held_but_never_read = ctx.wait(TEXT);
                    ctx.wait(GO).await?;
                    let next = ctx.continue_as_new(keeps);
                    if keeps { next.await } else { next.drop_events().await }
                }
                1 | 2 => ctx.continue_as_new(keeps).await,
                _ => {
                    ctx.set_custom_status("continued")?;
                    ctx.all((0..if keeps { 3 } else { 1 }).map(|_| ctx.wait(TEXT))).await
                }
            }
        })
        .start()
        .unwrap();
    assert!(rig.result::<Vec<String>>("keeps").await == texts, "the events differ");
    rig.reached("drops", "continued").await;
    rig.client.raise("drops", TEXT, "new".to_owned()).await.unwrap();
    assert!(rig.result::<Vec<String>>("drops").await == ["new"], "a dropped event arrived");
}

pub(crate) async fn no_code_sees_the_results_of_an_earlier_execution(rig: Rig) {
    rig.rule("An execution sees only its own results, though its steps have the numbers of earlier ones.");
    const FLOW: Orchestration<usize, [usize; 2]> = Orchestration::new("flow");
    const CHILD: Orchestration<usize, usize> = Orchestration::new("child");
    const GATED: Activity<usize, usize> = Activity::new("gated");
    let gates = Arc::new([Semaphore::new(0), Semaphore::new(0)]);
    let seen = gates.clone();
    let _worker = rig
        .worker()
        .orchestration(FLOW, |ctx: Context, round| async move {
            let (activity, child) =
                (ctx.call(GATED, round), ctx.call(CHILD.id(format!("child-{round}")), round));
            let timer = ctx.sleep(Duration::from_millis([50, 1 << 40][round]));
            if round == 0 {
                ctx.sleep(Duration::ZERO).await?;
                return ctx.continue_as_new(1).await;
            }
            ctx.set_custom_status("continued")?;
            match ctx.race(timer, ctx.all([activity, child])).await {
                Either::Left(_) => Err("an old timer ended a new one".into()),
                Either::Right(results) => results.map(|results| [results[0], results[1]]),
            }
        })
        .orchestration(CHILD, |ctx: Context, round| ctx.call(GATED, round))
        .activity(GATED, move |_, round| {
            let gates = seen.clone();
            async move { Ok(gates[round].acquire().await.map(|_| round)?) }
        })
        .start()
        .unwrap();
    rig.client.start(FLOW.id("flow"), 0).await.unwrap();
    rig.reached("flow", "continued").await;
    let old_timer = rig.store.now().await + 50;
    gates[0].add_permits(2);
    assert_eq!(rig.result::<usize>("child-0").await, 0);
    rig.store.pass(old_timer).await;
    gates[1].add_permits(2);
    assert_eq!(rig.result::<[usize; 2]>("flow").await, [1, 1]);
}

pub(crate) async fn old_histories_are_swept_and_the_parent_gets_the_last_result(rig: Rig) {
    rig.rule("A child that continues for long keeps a bounded number of histories, and answers its parent.");
    const LOOP: Orchestration<u32, u32> = Orchestration::new("loop");
    const PARENT: Orchestration<(), u32> = Orchestration::new("parent");
    let _worker = rig
        .worker()
        .orchestration(PARENT, |ctx: Context, ()| ctx.call(LOOP.id("loop"), 0))
        .orchestration(LOOP, |ctx: Context, n| async move {
            if n == 230 { Ok(n) } else { ctx.continue_as_new(n + 1).await }
        })
        .start()
        .unwrap();
    assert_eq!(rig.run(PARENT, ()).await, 230);
    rig.until("the first hundred histories to go", || async {
        rig.store.pages(&id("loop")).await.iter().all(|page| page.key.index >> 32 >= 100).then_some(())
    })
    .await;
    assert_eq!(rig.result::<u32>("loop").await, 230);
}

/// Pauses before each write, so that whatever starts too early finds a commit half done.
struct Halting(Arc<dyn Backend>);

#[async_trait]
impl outlast_core::backend::Layer for Halting {
    fn inner(&self) -> &dyn Backend {
        &*self.0
    }

    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        tokio::time::sleep(Duration::from_millis(3)).await;
        self.inner().write(chunk).await
    }
}

pub(crate) async fn no_activity_starts_before_its_turn_is_committed(rig: Rig) {
    rig.rule("With pauses between chunks, large events pass on whole and activities wait for the commit.");
    const TEXT: Event<String> = Event::new("text");
    const CHECK: Activity<String, (bool, String)> = Activity::new("check");
    const DRAIN: Orchestration<usize, ()> = Orchestration::new("drain");
    let texts = Arc::new([6000, 6001, 6002].map(random_text));
    rig.client.start(DRAIN.id("drain"), 0).await.unwrap();
    for text in &*texts {
        rig.client.raise("drain", TEXT, text.clone()).await.unwrap();
    }
    let client = rig.client.clone();
    let _worker = Worker::builder(Halting(rig.connect().await))
        .orchestration(DRAIN, move |ctx: Context, n| {
            let expected = texts[n].clone();
            async move {
                let (was_committed, text) = ctx.call(CHECK, ctx.wait(TEXT).await?).await?;
                assert!(was_committed, "the activity started before its step was in the history");
                assert!(text == expected, "event {n} differs");
                if n == 2 { Ok(()) } else { ctx.continue_as_new(n + 1).await }
            }
        })
        .activity(CHECK, move |_, text| {
            let client = client.clone();
            async move {
                let is_mine = |event: &HistoryEvent| match event {
                    HistoryEvent::ActivityScheduled { input, .. } => input.decode().as_ref() == Ok(&text),
                    _ => false,
                };
                Ok((client.history("drain").await?.iter().any(is_mine), text))
            }
        })
        .start()
        .unwrap();
    rig.result::<()>("drain").await;
}
