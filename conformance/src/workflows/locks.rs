//! Locks over entities, and what a rewind or a rerun makes of calls and locks.

use std::time::Duration;

use futures_util::future::join_all;
use outlast_client::{Client, HistoryEvent, IfExists, Status};
use outlast_core::{
    backend::{BackendExt, Expect, QueueKind, QueueQuery, WriteLimits},
    engine::Record,
};
use outlast_worker::{
    Activity, Context, Either, Failure, Operation, Orchestration, Result, Worker, WorkerBuilder,
};

use super::{
    cast::{ECHO, GO, cast},
    crashes::{LEASE, at_every_cut},
    lists::{LIST, List, PUSH, READ, grown_to, lists, push, signal, summary_when},
};
use crate::{
    mortal::Mortal,
    rig::Rig,
    samples::{id, on, random_text},
    tally::Tally,
};

/// Locks the lists with these keys, and then ends as [`GO`] says. It never drops its lock.
const HOLD: Orchestration<Vec<String>, ()> = Orchestration::new("hold");
/// Locks the lists with these keys, and pushes its id onto each twice.
const VISIT: Orchestration<Vec<String>, ()> = Orchestration::new("visit");

async fn hold(ctx: Context, keys: Vec<String>) -> Result<()> {
    if keys.is_empty() {
        return ctx.wait(GO).await.map(drop);
    }
    let mut asked = Box::pin(ctx.lock(keys.iter().map(|key| LIST.key(key))));
    ctx.set_custom_status("asked")?;
    let how = match ctx.race(&mut asked, ctx.wait(GO)).await {
        Either::Left(lock) => {
            std::mem::forget(lock?);
            ctx.set_custom_status("locked")?;
            ctx.wait(GO).await
        }
        Either::Right(how) => {
            std::mem::forget(asked);
            how
        }
    };
    match how?.as_str() {
        "fail" => Err("as planned".into()),
        "continue" => ctx.continue_as_new(List::new()).await,
        "push" => ctx.call(PUSH.key(&keys[0]), "holder".to_owned()).await.map(drop),
        _ => Ok(()),
    }
}

async fn visit(ctx: Context, keys: Vec<String>) -> Result<()> {
    let _lock = ctx.lock(keys.iter().map(|key| LIST.key(key))).await?;
    for _ in 0..2 {
        ctx.all(keys.iter().map(|key| ctx.call(PUSH.key(key), ctx.instance_id().to_string()))).await?;
    }
    Ok(())
}

fn deploy(worker: WorkerBuilder) -> Worker {
    let worker = lists(cast(worker)).max_deliveries(u32::MAX);
    worker.orchestration(HOLD, hold).orchestration(VISIT, visit).start().unwrap()
}

fn keys(keys: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    keys.into_iter().map(|key| key.to_string()).collect()
}

async fn go(rig: &Rig, id: &str, how: &str) {
    rig.client.raise(id, GO, how.to_owned()).await.unwrap();
}

pub(crate) async fn overlapping_locks_exclude_each_other_and_never_deadlock(rig: Rig) {
    rig.rule("Locks over overlapping sets, named in any order, are all granted, and one at a time for each entity.");
    let _workers = [deploy(rig.worker()), deploy(rig.worker())];
    let sets = ["ab", "ba", "bc", "ca", "cba", "ac"];
    let visits = join_all(sets.map(|set| rig.run(VISIT.id(set), keys(set.chars()))));
    tokio::join!(visits, join_all(["a", "b", "c"].map(|key| signal(&rig, key, "signal"))));
    for key in ["a", "b", "c"] {
        let count = sets.iter().filter(|set| set.contains(key)).count();
        let list = grown_to(&rig, key, 2 * count + 1).await;
        let runs =
            Vec::from_iter(list.chunk_by(|a, b| a == b).filter(|run| run[0] != "signal").map(<[_]>::len));
        assert_eq!(runs, vec![2; count], "{key} has {list:?}");
    }
}

pub(crate) async fn a_locked_entity_serves_its_holder_and_keeps_the_rest_in_order(rig: Rig) {
    rig.rule("What others send to a locked entity waits, and keeps no worker busy.");
    let _worker = deploy(rig.worker());
    rig.client.start(HOLD.id("holder"), keys(["x"])).await.unwrap();
    rig.reached("holder", "locked").await;
    let mut texts = keys(0..7);
    texts[3] = random_text(6000);
    // Its limits are those of the store, so at lower ones a message has to be cut up to be set aside.
    let entities = Client::new(rig.store.backend.clone()).entities();
    for text in &texts {
        entities.signal(PUSH.key("x"), text.clone()).await.unwrap();
    }
    let locked = summary_when(&rig, "x", |entity| entity.backlog == 7).await;
    assert!(locked.locked_by == Some(id("holder")) && !locked.has_state, "{locked:?}");
    rig.until("the workers to rest", || async {
        let queues = rig.store.queues(QueueQuery::all()).await.due;
        queues.iter().all(|(queue, _)| queue.kind == QueueKind::Tasks).then_some(())
    })
    .await;
    assert_eq!(entities.clean().await.unwrap(), Default::default());

    rig.rule(
        "The holder's call overtakes what waits, and that then runs in order, before what is sent later.",
    );
    go(&rig, "holder", "push").await;
    rig.result::<()>("holder").await;
    signal(&rig, "x", "late").await;
    let list = grown_to(&rig, "x", 9).await;
    assert!(list[0] == "holder" && list[1..8] == texts && list[8] == "late", "the order differs");
}

async fn end(rig: &Rig, id: &str, how: &str) {
    match how {
        "terminate" => rig.client.terminate(id).await.unwrap(),
        "cancel" => rig.client.cancel(id).await.unwrap(),
        "replace" => {
            drop(rig.client.start(HOLD.id(id), Vec::new()).if_exists(IfExists::Replace).await.unwrap())
        }
        "purge" => {
            rig.client.terminate(id).await.unwrap();
            rig.client.purge(id).await.unwrap();
        }
        _ => go(rig, id, how).await,
    }
}

pub(crate) async fn a_lock_is_released_however_its_holder_ends(rig: Rig) {
    rig.rule("A lock is released when its holder ends in any way, be it granted or still on its way.");
    let (rig, _worker) = (&rig, deploy(rig.worker()));
    let ways = ["complete", "fail", "continue", "terminate", "cancel", "replace", "purge"];
    join_all(ways.map(|how| async move {
        let [a, b, c] = ["a", "b", "c"].map(|key| format!("{how}-{key}"));
        let (holder, waiter) = (format!("{how}-holder"), format!("{how}-waiter"));
        rig.client.start(HOLD.id(&holder), keys([&b, &c])).await.unwrap();
        rig.reached(&holder, "locked").await;
        rig.client.start(HOLD.id(&waiter), keys([&a, &b, &c])).await.unwrap();
        summary_when(rig, &b, |entity| entity.backlog == 1).await;
        end(rig, &waiter, how).await;
        rig.run(VISIT, keys([&a])).await;
        let still = summary_when(rig, &c, |_| true).await.locked_by;
        assert_eq!(still, Some(id(&holder)), "{how}: the waiter released the holder's lock");
        end(rig, &holder, how).await;
        rig.run(VISIT, keys([&a, &b, &c])).await;
    }))
    .await;

    rig.rule("So is one whose holder runs out of time, or whose holder's data is lost.");
    rig.client.start(HOLD.id("lost"), keys(["y", "z"])).await.unwrap();
    rig.reached("lost", "locked").await;
    // On a slow store the time may run out before the request is made, which is fine.
    rig.client.start(HOLD.id("slow").timeout(Duration::from_millis(500)), keys(["x", "y"])).await.unwrap();
    rig.status("slow", Status::Failed).await;
    rig.run(VISIT, keys(["x"])).await;
    let revision = rig.store.head(&id("lost")).await.unwrap().revision;
    rig.store.apply(on(&id("lost"), Expect::Revision(revision)).delete()).await;
    let clean = || async { rig.client.entities().clean().await.unwrap() };
    rig.until("the clean-up", || async { (clean().await.released > 0).then_some(()) }).await;
    rig.run(VISIT, keys(["x", "y", "z"])).await;
}

pub(crate) async fn what_could_deadlock_is_refused(rig: Rig) {
    rig.rule("A second lock, and a call outside the first, fail at once. A lock that is dropped can be taken again.");
    const RULES: Orchestration<(), Vec<String>> = Orchestration::new("rules");
    let worker = lists(rig.worker()).orchestration(RULES, |ctx: Context, ()| async move {
        drop(ctx.lock([LIST.key("a"), LIST.key("b")]));
        let asked = ctx.lock(["@LIST@a", "@list@a"]);
        let mut refused = vec![ctx.signal(PUSH.key("a"), String::new()).err()];
        let lock = asked.await?;
        refused.extend([ctx.lock([LIST.key("b")]).await.err(), ctx.call(READ.key("b"), ()).await.err()]);
        ctx.signal(PUSH.key("a"), "own".to_owned())?;
        ctx.signal(PUSH.key("b"), "other".to_owned())?;
        drop(lock);
        refused.extend([ctx.lock(["list"]).await.err(), ctx.lock(List::new()).await.err()]);
        let _lock = ctx.lock([LIST.key("b"), LIST.key("a")]).await?;
        let lists = ctx.all(["a", "b"].map(|key| ctx.call(READ.key(key), ()))).await?;
        Ok(refused.into_iter().flatten().map(|it| it.message().to_owned()).chain(lists.concat()).collect())
    });
    let _worker = worker.cached_instances(0).start().unwrap();
    let said = rig.run(RULES, ()).await;
    let wanted = ["until its lock", "has another", "lacks it", "`@name@key`", "not be empty", "own", "other"];
    assert!(said.len() == 7 && said.iter().zip(wanted).all(|(said, it)| said.contains(it)), "{said:?}");
}

pub(crate) async fn a_lock_survives_a_crash_at_every_write(rig: Rig) {
    rig.rule("Through a crash at any write, a lock is granted once, and is released when its holder ends.");
    let rig = &rig;
    at_every_cut(8, |holder, cut| async move {
        let both = keys([format!("{holder}-a"), format!("{holder}-b")]);
        rig.client.start(HOLD.id(&holder), both.clone()).await.unwrap();
        let mortal = Mortal::new(rig.store.backend.clone(), cut);
        let doomed = deploy(Worker::builder(mortal.clone()).lease(LEASE));
        let freed = async {
            rig.reached(&holder, "locked").await;
            go(rig, &holder, "complete").await;
            summary_when(rig, &both[1], |entity| entity.locked_by.is_none()).await;
        };
        tokio::pin!(freed);
        let mut is_freed = false;
        let died = mortal.dies_during(async { is_freed = ((&mut freed).await, true).1 }).await;
        drop(doomed);
        let heir = deploy(rig.worker());
        if !is_freed {
            freed.await;
        }
        let history = rig.client.history(&holder).await.unwrap();
        assert_eq!(history.iter().filter(|it| matches!(it, HistoryEvent::LockGranted { .. })).count(), 1);
        summary_when(rig, &both[0], |entity| entity.locked_by.is_none()).await;
        heir.shutdown().await;
        died
    })
    .await;
}

pub(crate) async fn a_clean_up_releases_no_lock_before_its_holders_last_signal(rig: Rig) {
    rig.rule("A lock whose holder has ended, and has yet to send all that it did under it, is no orphan.");
    const LAST: Orchestration<String, ()> = Orchestration::new("last words");
    const SIGNALS: usize = 5;
    let last = |ctx: Context, key: String| async move {
        std::mem::forget(ctx.lock([LIST.key(&key)]).await?);
        ctx.set_custom_status("locked")?;
        ctx.wait(GO).await?;
        (0..SIGNALS).try_for_each(|_| ctx.signal(PUSH.key(&key), "holder".to_owned()))
    };
    let rig = &rig;
    at_every_cut(1, |key, cut| async move {
        let first = deploy(rig.worker().orchestration(LAST, last));
        rig.client.start(LAST.id(&key), key.clone()).await.unwrap();
        rig.reached(&key, "locked").await;
        first.shutdown().await;
        signal(rig, &key, "other").await;
        go(rig, &key, "end").await;
        let mortal = Mortal::new(rig.store.backend.clone(), cut);
        let doomed = Worker::builder(mortal.clone().with_limits(WriteLimits::LOWEST)).lease(LEASE);
        let doomed = doomed.orchestration(LAST, last).start().unwrap();
        let is_settled = || async {
            let record = Record::read(&rig.store.backend.instance(&id(&key)).await.unwrap()?).unwrap();
            (record.ended_at().is_some() && !record.has_duty()).then_some(())
        };
        let died = mortal.dies_during(rig.until("the end", is_settled)).await;
        drop(doomed);
        rig.client.entities().clean().await.unwrap();
        let heir = deploy(rig.worker().orchestration(LAST, last));
        assert_eq!(grown_to(rig, &key, SIGNALS + 1).await[SIGNALS], "other");
        heir.shutdown().await;
        died
    })
    .await;
}

pub(crate) async fn a_rewind_repeats_no_operation_and_enters_no_lock(rig: Rig) {
    rig.rule("A rewind sends again only an operation that has failed, and waits for one that is under way.");
    const FLAKY: Operation<List, (), usize> = LIST.operation("flaky");
    const BREAK: Activity<(), ()> = Activity::new("break");
    const JOB: Orchestration<bool, String> = Orchestration::new("locking job");
    const UNHEARD: Orchestration<(), String> = Orchestration::new("unheard");
    let (mended, client) = (Tally::default(), &rig.client);
    let [for_entity, for_activity] = [0; 2].map(|_| mended.clone());
    let check = |mended: &Tally| if mended.get() == 0 { Err(Failure::from("broken")) } else { Ok(()) };
    let worker = lists(cast(rig.worker()))
        .operation(FLAKY, move |list, ()| check(&for_entity).and_then(|()| push(list, "flaky".to_owned())))
        .activity(BREAK, move |_, ()| std::future::ready(check(&for_activity)))
        .orchestration(JOB, |ctx: Context, is_locked: bool| async move {
            let key = ctx.instance_id().to_string();
            let lock = Some(ctx.lock([LIST.key(&key)]).await?);
            ctx.call(PUSH.key(&key), "first".to_owned()).await?;
            let _lock = lock.filter(|_| is_locked);
            ctx.call(FLAKY.key(&key), ()).await?;
            ctx.call(ECHO, "done".to_owned()).await
        })
        .orchestration(UNHEARD, |ctx: Context, ()| async move {
            let call = ctx.call(PUSH.key("held"), "once".to_owned());
            ctx.call(BREAK, ()).await?;
            Ok(call.await?.to_string())
        });
    let _worker = worker.orchestration(HOLD, hold).start().unwrap();
    client.start(HOLD.id("holder"), keys(["held"])).await.unwrap();
    rig.reached("holder", "locked").await;
    client.start(JOB.id("free"), false).await.unwrap();
    client.start(JOB.id("locked"), true).await.unwrap();
    client.start(UNHEARD.id("unheard"), ()).await.unwrap();
    join_all(["free", "locked", "unheard"].map(|id| rig.status(id, Status::Failed))).await;
    mended.add(1);
    client.rewind("free").await.unwrap();
    client.rewind("unheard").await.unwrap();
    assert_eq!(rig.result::<String>("free").await, "done");
    assert_eq!(grown_to(&rig, "free", 2).await, ["first", "flaky"]);

    signal(&rig, "held", "last").await;
    go(&rig, "holder", "complete").await;
    assert_eq!(grown_to(&rig, "held", 2).await, ["once", "last"]);
    assert_eq!(rig.result::<String>("unheard").await, "1");

    rig.rule("Neither a rewind nor a rerun goes on from under a lock. A rerun can from a call after one.");
    assert!(client.rewind("locked").await.unwrap_err().to_string().contains("under a lock"));
    assert!(client.rerun("free", 2).await.unwrap_err().to_string().contains("under a lock"));
    let again = client.rerun("free", 4).await.unwrap();
    assert_eq!(rig.result::<String>(&again).await, "done");
    assert_eq!(grown_to(&rig, "free", 3).await, ["first", "flaky", "flaky"]);
}
