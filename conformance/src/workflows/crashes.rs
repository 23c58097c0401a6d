//! Cuts each job of several writes after its first write, then after its second, and so on to its last.
//! Another process must then finish it, correctly.

use std::{sync::Arc, time::Duration};

use outlast_client::{Client, Error, HistoryEvent, IfExists, Status};
use outlast_worker::{Activity, Context, Event, Orchestration, Worker, WorkerBuilder};
use parking_lot::Mutex;

use super::cast::{GO, PARENT, WAIT, assert_gone, cast, count_events, exists};
use crate::{mortal::Mortal, rig::Rig, samples::random_text};

/// The lease of the process that dies. Nothing here needs it to last.
pub(super) const LEASE: Duration = Duration::from_millis(100);
/// A job with more writes than this is not making progress.
const MOST_CUTS: usize = 300;

const FAN: Orchestration<String, usize> = Orchestration::new("fan");
const NEST: Orchestration<String, String> = Orchestration::new("nest");
const INNER: Orchestration<String, String> = Orchestration::new("inner");
const RELAY: Orchestration<Vec<String>, Vec<String>> = Orchestration::new("relay");
const NUMBER: Activity<usize, usize> = Activity::new("number");
const NOTE: Event<()> = Event::new("note");
const WIDTH: usize = 7;

/// Text that takes several writes.
fn large() -> String {
    random_text(2500)
}

/// Returns the worker, and the inputs of the activities that it runs.
fn deploy(worker: WorkerBuilder) -> (Worker, Arc<Mutex<Vec<usize>>>) {
    let runs = Arc::new(Mutex::new(Vec::new()));
    let seen = runs.clone();
    let worker = cast(worker)
        .max_deliveries(u32::MAX)
        .activity(NUMBER, move |_, n| {
            seen.lock().push(n);
            async move { Ok(n) }
        })
        .orchestration(FAN, |ctx: Context, _| async move {
            drop(ctx.sleep(Duration::from_secs(3600)));
            let numbers = ctx.all((0..WIDTH).map(|n| ctx.call(NUMBER, n)));
            ctx.sleep(Duration::ZERO).await?;
            Ok(numbers.await?.iter().sum())
        })
        .orchestration(NEST, |ctx: Context, text| async move {
            let echo = ctx.call(INNER.id(format!("{}-child", ctx.instance_id())), text).await?;
            ctx.wait(NOTE).await?;
            Ok(echo)
        })
        .orchestration(INNER, |ctx: Context, text| async move {
            ctx.send(&ctx.parent().ok_or("it has no parent")?.instance, NOTE, ())?;
            Ok(text)
        })
        .orchestration(RELAY, |ctx: Context, mut taken| async move {
            taken.push(ctx.wait(GO).await?);
            if taken.len() == 2 {
                return Ok(taken);
            }
            drop(ctx.call(NUMBER, 0));
            ctx.sleep(Duration::ZERO).await?;
            ctx.continue_as_new(taken).await
        });
    (worker.start().unwrap(), runs)
}

/// Calls `round` with 1, 2, 3 and so on, until it says that its job outlived that many writes.
pub(super) async fn at_every_cut<F: Future<Output = bool>>(least: usize, round: impl Fn(String, usize) -> F) {
    for cut in 1..MOST_CUTS {
        if !round(format!("cut-{cut}"), cut).await {
            return assert!(cut > least, "the job took only {cut} writes, so it was not chunked");
        }
    }
    panic!("the job had not ended after {MOST_CUTS} writes");
}

/// Runs an instance on a worker that dies at write number `cut`, and returns whether it did.
async fn run_until(rig: &Rig, id: &str, cut: usize) -> bool {
    let mortal = Mortal::new(rig.store.backend.clone(), cut);
    let _worker = deploy(Worker::builder(mortal.clone()).lease(LEASE));
    mortal.dies_during(async { rig.client.wait(id).await.unwrap() }).await
}

fn mortal_client(rig: &Rig, cut: usize) -> (Mortal, Client) {
    let mortal = Mortal::new(rig.store.backend.clone(), cut);
    (mortal.clone(), Client::new(mortal).lease(LEASE))
}

pub(crate) async fn a_chunked_turn_survives_a_crash_at_every_write(rig: Rig) {
    rig.rule(
        "After a crash a turn is either not begun or certain to complete, and nothing takes effect twice.",
    );
    let rig = &rig;
    at_every_cut(6, |id, cut| async move {
        rig.client.start(FAN.id(&id), large()).await.unwrap();
        let died = run_until(rig, &id, cut).await;
        let before = rig.client.history(&id).await.unwrap();
        let (worker, runs) = deploy(rig.worker());
        assert_eq!(rig.result::<usize>(&id).await, (0..WIDTH).sum::<usize>(), "{id}");
        worker.shutdown().await;

        for event in before {
            if let HistoryEvent::ActivityCompleted { output, .. } = event {
                assert!(
                    !runs.lock().contains(&output.decode().unwrap()),
                    "{id}: a recorded activity ran again"
                );
            }
        }
        let results = count_events(rig, &id, |event| matches!(event, HistoryEvent::ActivityCompleted { .. }));
        assert_eq!(results.await, WIDTH, "{id}");
        rig.rule(
            "However the last turn was cut, get, list, wait and purge agree that the instance completed.",
        );
        let listed = || async { rig.client.list().status(Status::Completed).await.unwrap().instances.pop() };
        rig.until("the listing", || async { listed().await.filter(|found| found.id == id.as_str()) }).await;
        assert_eq!(rig.client.purge(&id).await.unwrap(), 1);
        assert_gone(rig, &[&id]).await;
        died
    })
    .await;
}

pub(crate) async fn a_child_starts_once_through_a_crash_at_every_write(rig: Rig) {
    rig.rule("Through a crash at any write, exactly one child runs, and its parent hears from it once.");
    let rig = &rig;
    at_every_cut(10, |id, cut| async move {
        let (text, child) = (random_text(1200), format!("{id}-child"));
        rig.client.start(NEST.id(&id), text.clone()).await.unwrap();
        let died = run_until(rig, &id, cut).await;
        let first = rig.client.get(&child).await.unwrap().map(|child| child.execution);
        let (worker, _) = deploy(rig.worker());
        assert!(rig.result::<String>(&id).await == text, "{id}: the result differs");
        worker.shutdown().await;

        let last = rig.status(&child, Status::Completed).await.execution;
        assert!(first.is_none_or(|first| first == last), "{id}: the child was started again");
        let heard = |event: &HistoryEvent| {
            matches!(event, HistoryEvent::EventRaised { .. } | HistoryEvent::ChildCompleted { .. })
        };
        assert_eq!(count_events(rig, &id, heard).await, 2, "{id}");
        died
    })
    .await;
}

pub(crate) async fn continue_as_new_survives_a_crash_at_every_write(rig: Rig) {
    rig.rule("Through a crash at any write, continue-as-new happens once and carries each unread event over whole.");
    let rig = &rig;
    at_every_cut(8, |id, cut| async move {
        let events = ["first".to_owned(), random_text(1200)];
        rig.client.start(RELAY.id(&id), Vec::new()).await.unwrap();
        for event in &events {
            rig.client.raise(&id, GO, event.clone()).await.unwrap();
        }
        let died = run_until(rig, &id, cut).await;
        let (worker, _) = deploy(rig.worker());
        assert!(rig.result::<Vec<String>>(&id).await == events, "{id}: the events differ");
        worker.shutdown().await;
        assert_eq!(rig.status(&id, Status::Completed).await.execution.number(), 1, "{id}");
        died
    })
    .await;
}

pub(crate) async fn a_replacement_is_atomic_through_a_crash_at_every_write(rig: Rig) {
    rig.rule("A replacement that is cut short has happened wholly, with the old parent told, or not at all.");
    let (rig, _worker) = (&rig, deploy(rig.worker()));
    at_every_cut(6, |id, cut| async move {
        let (parent, input) = (format!("{id}-parent"), large());
        rig.client.start(PARENT.id(&parent), id.clone()).await.unwrap();
        exists(rig, &id).await;
        rig.client.suspend(&id).await.unwrap();
        for _ in 0..4 {
            rig.client.raise(&id, GO, "old".to_owned()).await.unwrap();
        }
        let (mortal, client) = mortal_client(rig, cut);
        let replace = client.start(WAIT.id(&id), input.clone()).if_exists(IfExists::Replace);
        let died = mortal.dies_during(async { replace.await.unwrap() }).await;

        let is_replaced = rig.client.get(&id).await.unwrap().unwrap().parent.is_none();
        assert!(is_replaced || died, "{id}: the replacement was acknowledged");
        rig.client.raise(&id, GO, "new".to_owned()).await.unwrap();
        rig.client.resume(&id).await.unwrap();
        let wanted = if is_replaced { (input + "new", "Terminated") } else { ("old".to_owned(), "old") };
        assert!(rig.result::<String>(&id).await == wanted.0, "{id}: the two instances were mixed");
        assert_eq!(rig.result::<String>(&parent).await, wanted.1, "{id}");
        died
    })
    .await;
}

pub(crate) async fn a_purge_is_finished_after_a_crash_at_every_write(rig: Rig) {
    rig.rule("A purge that is cut short shows no instance, is finished by a worker or the next start, and leaves nothing.");
    let rig = &rig;
    for restarts in [false, true] {
        at_every_cut(3, |id, cut| async move {
            let (_, setting_up) = mortal_client(rig, usize::MAX);
            setting_up.start(WAIT.id(&id), random_text(7000)).await.unwrap();
            rig.client.terminate(&id).await.unwrap();
            let (mortal, client) = mortal_client(rig, cut);
            let died = mortal.dies_during(async { client.purge(&id).await.unwrap() }).await;
            assert_eq!(rig.client.get(&id).await.unwrap(), None, "{id}");
            assert!(
                matches!(rig.client.raise(&id, GO, String::new()).await, Err(Error::NotFound { .. })),
                "{id}"
            );

            if restarts {
                rig.client.start(WAIT.id(&id), "again".to_owned()).await.unwrap();
                rig.client.raise(&id, GO, "!".to_owned()).await.unwrap();
            }
            let (worker, _) = deploy(rig.worker());
            if restarts {
                assert_eq!(rig.result::<String>(&id).await, "again!");
                rig.client.purge(&id).await.unwrap();
            }
            let stored = crate::samples::id(&id);
            rig.until("the purge", || async { rig.store.head(&stored).await.is_none().then_some(()) }).await;
            worker.shutdown().await;
            assert_gone(rig, &[&id]).await;
            died
        })
        .await;
    }
}

pub(crate) async fn results_that_arrive_together_survive_a_crash(rig: Rig) {
    rig.rule("A turn with about as many messages as a transaction holds records each once, across a crash.");
    const WIDE: Orchestration<usize, usize> = Orchestration::new("wide");
    let wide = |ctx: Context, width| async move {
        Ok(ctx.all((0..width).map(|n| ctx.call(NUMBER, n))).await?.len())
    };
    for width in [99, 100, 101] {
        let run = rig.client.start(WIDE, width).await.unwrap();
        let scheduler = rig.worker().orchestration(WIDE, wide).start().unwrap();
        rig.status(run.id(), Status::Running).await;
        scheduler.shutdown().await;
        let (doer, runs) = deploy(rig.wide_worker());
        rig.until("every result", || async {
            (rig.store.messages(run.id()).await.len() == width).then_some(())
        })
        .await;
        doer.shutdown().await;

        let mortal = Mortal::new(rig.store.backend.clone(), 3);
        let doomed = Worker::builder(mortal.clone()).lease(LEASE).orchestration(WIDE, wide).start().unwrap();
        assert!(mortal.dies_during(async { run.result().await }).await);
        drop(doomed);
        let heir = rig.worker().orchestration(WIDE, wide).start().unwrap();
        assert_eq!(rig.result::<usize>(run.id()).await, width);
        heir.shutdown().await;
        let results =
            count_events(&rig, run.id(), |event| matches!(event, HistoryEvent::ActivityCompleted { .. }));
        assert_eq!((results.await, runs.lock().len()), (width, width));
    }
}

pub(crate) async fn a_wide_purge_resumes_and_spares_the_living(rig: Rig) {
    rig.rule(
        "A purge of more instances than one page holds can be cut short and repeated, and removes only them.",
    );
    const BROOD: Orchestration<usize, ()> = Orchestration::new("brood");
    let children = if rig.has_roomy_writes() { 2500 } else { 90 };
    let child = |n| format!("child-{n}");
    let worker = cast(rig.worker()).orchestration(BROOD, move |ctx: Context, count| async move {
        ctx.all((0..count).map(|n| ctx.call(super::cast::ECHO.id(child(n)), String::new()))).await.map(drop)
    });
    let _worker = worker.start().unwrap();
    rig.client.start(WAIT.id("child-alive"), "still ".to_owned()).await.unwrap();
    rig.run(BROOD.id("brood"), children).await;

    let (mortal, client) = mortal_client(&rig, 20);
    assert!(mortal.dies_during(async { client.purge("brood").cascade().await }).await);
    let purged = rig.client.purge("brood").cascade().await.unwrap() as usize;
    assert!((children - 20..children).contains(&purged), "the second purge reported {purged}");

    rig.client.raise("child-alive", GO, "here".to_owned()).await.unwrap();
    assert_eq!(rig.result::<String>("child-alive").await, "still here");
    let ids: Vec<_> = (0..children).map(child).chain(["brood".to_owned()]).collect();
    assert_gone(&rig, &Vec::from_iter(ids.iter().map(String::as_str))).await;
}
