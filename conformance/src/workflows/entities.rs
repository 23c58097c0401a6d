//! Entities: signals, calls, state, listing and clean-up.

use std::{future::pending, time::Duration};

use futures_util::future::join_all;
use outlast_client::{Client, Error, Status, Timestamp};
use outlast_core::{
    backend::{Backend, Claim, Op, Queue, QueueKind, Scan, Section, TaskStart},
    engine::{guest::roster, route},
    limits::PAYLOAD_BYTES,
};
use outlast_worker::{
    Context, Entity, EntityContext, Failure, Operation, Orchestration, Worker, WorkerBuilder,
};

use super::{
    cast::{ECHO, GO, cast},
    crashes::{LEASE, at_every_cut},
    lists::{CLEAR, LIST, List, PUSH, READ, RELAY, SPOIL, grown_to, lists, push, signal, summary_when},
};
use crate::{
    faults::{Faults, Link},
    mortal::Mortal,
    rig::Rig,
    samples::{id, random_text, token, unguarded},
};

/// How many pages an entity has, and how many of them are the receipts of clients.
async fn pages(rig: &Rig, key: &str) -> (usize, usize) {
    let pages = rig.store.scan(Section::Pages, Scan::new(id(LIST.key(key)), 1000).keys_only()).await;
    (pages.len(), pages.iter().filter(|page| page.key.group < 1 << 60).count())
}

async fn listed(rig: &Rig, key: &str) {
    let list = || rig.client.entities().list().with_empty().id_prefix(LIST.key(key).as_str());
    rig.until("the listing", || async { list().await.unwrap().entities.pop() }).await;
}

pub(crate) async fn each_senders_operations_run_once_and_in_order(rig: Rig) {
    rig.rule("Operations from clients, orchestrations and entities each take effect once, in their sender's order.");
    const SENDER: Orchestration<String, usize> = Orchestration::new("sender");
    const EACH: usize = 6;
    let sender = |ctx: Context, name: String| async move {
        for n in 0..EACH - 1 {
            ctx.signal(PUSH.key("all"), format!("{name} {n}"))?;
        }
        ctx.call(PUSH.key("all"), format!("{name} {}", EACH - 1)).await
    };
    let _workers = [0, 1].map(|_| lists(rig.worker()).orchestration(SENDER, sender).start().unwrap());
    let by_client = async {
        for n in 0..EACH {
            signal(&rig, "all", format!("client {n}")).await;
            let relayed = ("all".to_owned(), format!("entity {n}"));
            rig.client.entities().signal(RELAY.key("other"), relayed).await.unwrap();
        }
    };
    let ((), lengths) =
        tokio::join!(by_client, join_all(["a", "b"].map(|name| rig.run(SENDER, name.into()))));

    let all = grown_to(&rig, "all", 4 * EACH).await;
    for name in ["client", "entity", "a", "b"] {
        let own = all.iter().filter(|text| text.split(' ').next() == Some(name)).cloned();
        assert!(own.eq((0..EACH).map(|n| format!("{name} {n}"))), "{name} in {all:?}");
    }
    rig.rule("A call returns what its own operation returned.");
    assert_eq!([&all[lengths[0] - 1], &all[lengths[1] - 1]], ["a 5", "b 5"]);
}

pub(crate) async fn a_failed_operation_is_rolled_back_alone(rig: Rig) {
    rig.rule("An operation that fails leaves no state and sends nothing, and its neighbours count.");
    const TRY: Orchestration<(), (Vec<String>, List)> = Orchestration::new("try");
    let worker = lists(rig.worker()).orchestration(TRY, |ctx: Context, ()| async move {
        ctx.signal(PUSH.key("x"), "before".to_owned())?;
        ctx.signal(SPOIL.key("x"), false)?;
        let failing = [
            ctx.call(SPOIL.key("x"), false),
            ctx.call(Operation::named(LIST, "unknown").key("x"), ()),
            ctx.call(Entity::<()>::new("a@b").operation("push").key("x"), ()),
        ];
        ctx.call(PUSH.key("x"), "after".to_owned()).await?;
        let kinds = ctx.all_settled(failing).await.into_iter().filter_map(|it| Some(it.err()?.kind().into()));
        Ok((kinds.collect(), ctx.call(READ.key("x"), ()).await?))
    });
    let _worker = worker.start().unwrap();
    let (kinds, list) = rig.run(TRY, ()).await;
    assert_eq!(kinds, ["Spoilt", Failure::INVALID, Failure::INVALID]);
    assert_eq!(list, ["before", "after"]);
}

pub(crate) async fn an_operation_starts_instances_and_runs_at_its_time(rig: Rig) {
    rig.rule(
        "A scheduled operation is never early and holds up no other, and what an operation starts runs.",
    );
    const LAUNCH: Operation<List, (), usize> = LIST.operation("launch");
    let worker = lists(cast(rig.worker())).operation(LAUNCH, |list, ()| {
        let started = list.start(ECHO, list.now().as_millis().to_string())?;
        push(list, started.to_string())
    });
    let _worker = worker.start().unwrap();
    let (entities, soon) = (rig.client.entities(), rig.store.now().await + 300);
    entities.signal(PUSH.key("x").at(Timestamp::MAX), "never".to_owned()).await.unwrap();
    for _ in 0..2 {
        entities.signal(LAUNCH.key("x").at(Timestamp::from_millis(soon)), ()).await.unwrap();
    }
    let started = grown_to(&rig, "x", 2).await;
    assert!(rig.store.now().await >= soon && started.len() == 2 && started[0] != started[1], "{started:?}");
    for id in started {
        assert!(rig.result::<String>(&id).await.parse::<i64>().unwrap() >= soon);
        assert_eq!(rig.status(&id, Status::Completed).await.parent, None);
    }
    rig.rule("An entity with an operation still to come is not cleaned away.");
    entities.signal(CLEAR.key("x"), ()).await.unwrap();
    summary_when(&rig, "x", |entity| !entity.has_state).await;
    listed(&rig, "x").await;
    assert_eq!(entities.clean().await.unwrap().removed, 0);
}

pub(crate) async fn entities_are_listed_and_cleaned_and_are_no_instances(rig: Rig) {
    rig.rule(
        "Entities have a listing of their own, which leaves out those with no state unless it is asked.",
    );
    const TWIN: Orchestration<(), bool> = Orchestration::new("list");
    let (client, entities, head) = (&rig.client, rig.client.entities(), "@list@a");
    for key in ["a", "b@c", "gone"] {
        signal(&rig, key, "text").await;
    }
    entities.signal(CLEAR.key("gone"), ()).await.unwrap();
    signal(&rig, "gone", "text").await;
    entities.signal(CLEAR.key("gone"), ()).await.unwrap();
    let twin = move |ctx: Context, ()| ctx.deliver(head, GO, String::new());
    let _workers =
        [lists(rig.worker()), rig.worker().orchestration(TWIN, twin)].map(|it| it.start().unwrap());
    rig.until("the operations", || async {
        rig.store.messages(&id("@list@gone")).await.is_empty().then_some(())
    })
    .await;
    let keys = async |list: outlast_client::ListEntities| {
        let (mut keys, mut after) = (Vec::new(), None);
        loop {
            let page = list.clone().page_size(1).after(after).await.unwrap();
            keys.extend(page.entities.into_iter().map(|entity| entity.key));
            after = page.next;
            if after.is_none() {
                keys.sort();
                return keys;
            }
        }
    };
    rig.until("the listing", || async {
        (keys(entities.list().name("LIST")).await == ["a", "b@c"]).then_some(())
    })
    .await;
    rig.until("all", || async { (keys(entities.list().with_empty()).await.len() == 3).then_some(()) }).await;
    assert_eq!(keys(entities.list().id_prefix("@list@b")).await, ["b@c"]);
    assert!(keys(entities.list().name("other")).await.is_empty());
    assert_eq!(entities.state(LIST.key("gone")).await.unwrap(), None);

    rig.rule("An entity is no instance, and an orchestration of the same name is no entity.");
    assert!(client.list().await.unwrap().instances.is_empty());
    assert!(client.schedules().list().await.unwrap().schedules.is_empty());
    assert_eq!((client.get(head).await.unwrap(), client.purge(head).await.unwrap()), (None, 0));
    assert!(matches!(client.terminate(head).await, Err(Error::NotFound { .. })));
    assert!(matches!(client.raise(head, GO, String::new()).await, Err(Error::NotFound { .. })));
    assert!(client.start(TWIN.id("@list@new"), ()).await.unwrap_err().to_string().contains("reserved"));
    assert!(!rig.run(TWIN, ()).await, "an event found an entity");
    let like_a_schedule = Entity::<()>::new("schedule:a").operation::<(), ()>("x").key("b");
    assert!(entities.signal(like_a_schedule, ()).await.unwrap_err().to_string().contains("reserved"));
    assert!(entities.get("list").await.unwrap_err().to_string().contains("`@name@key`"));

    rig.rule("A clean-up removes only the entities that hold nothing, and a signal brings one back.");
    rig.until("the clean-up", || async { (entities.clean().await.unwrap().removed == 1).then_some(()) })
        .await;
    assert_eq!(entities.get("@LIST@gone").await.unwrap(), None);
    assert_eq!(grown_to(&rig, "a", 1).await, ["text"]);
    signal(&rig, "gone", "back").await;
    assert_eq!(grown_to(&rig, "gone", 1).await, ["back"]);
}

pub(crate) async fn an_entity_does_not_grow_with_its_operations(rig: Rig) {
    rig.rule("Once an entity has sent all its replies, it keeps no page but those of its present state.");
    const CHURN: Orchestration<String, ()> = Orchestration::new("churn");
    let worker = lists(rig.worker()).orchestration(CHURN, |ctx: Context, text: String| async move {
        for _ in 0..3 {
            ctx.call(PUSH.key("x"), text.clone()).await?;
            assert!(ctx.call(READ.key("x"), ()).await? == [text.clone()], "the state differs");
            ctx.call(CLEAR.key("x"), ()).await?;
        }
        Ok(())
    });
    let _worker = worker.start().unwrap();
    rig.run(CHURN, random_text(9000)).await;
    rig.until("the pages to go", || async { (pages(&rig, "x").await.0 == 0).then_some(()) }).await;

    rig.rule("The receipts of clients' signals have a task that sweeps them, in about an hour.");
    for n in 0..3 {
        signal(&rig, "x", n).await;
    }
    grown_to(&rig, "x", 3).await;
    assert_eq!(pages(&rig, "x").await, (3, 3));
    let (now, mut tasks) = (rig.store.now().await, rig.store.tasks(&id("@list@x")).await);
    tasks.retain(|task| task.key.group < 1 << 60);
    assert!(matches!(tasks.len(), 1 | 2), "{tasks:?}");
    for task in tasks {
        assert!((50..80).contains(&((task.schedule.due - now) / 60_000)), "{task:?}");
        let hurried =
            Op::AddTask { key: task.key, route: task.route, body: task.body, start: TaskStart::At(0) };
        rig.store.apply(unguarded(&task.instance, hurried)).await;
    }
    rig.until("the receipts to go", || async { (pages(&rig, "x").await.0 == 0).then_some(()) }).await;
}

pub(crate) async fn a_state_and_a_payload_at_the_limit_arrive_whole(rig: Rig) {
    rig.rule("An input, a state and a result can each be as large as a payload, and no larger.");
    const BLOB: Entity<String> = Entity::new("blob");
    const SET: Operation<String, String, ()> = BLOB.operation("set");
    const GROW: Operation<String, (), ()> = BLOB.operation("grow");
    const GET: Operation<String, (), Option<String>> = BLOB.operation("get");
    const FETCH: Orchestration<(), (String, usize)> = Orchestration::new("fetch");
    // Where writes are small, the full size would only take more of them.
    let size = if rig.has_roomy_writes() { PAYLOAD_BYTES - 2 } else { 600 << 10 };
    let mut text = random_text(65_537).repeat(size / 65_537 + 1);
    text.truncate(size);
    let worker = rig
        .worker()
        .turn_limit(None)
        .operation(SET, |blob, text| blob.set(&text))
        .operation(GROW, |blob, ()| blob.set(&"x".repeat(PAYLOAD_BYTES - 1)))
        .operation(GET, |blob, ()| blob.get())
        .orchestration(FETCH, |ctx: Context, ()| async move {
            let refusal = ctx.call(GROW.key("x"), ()).await.err().ok_or("it grew")?;
            Ok((refusal.message().to_owned(), ctx.call(GET.key("x"), ()).await?.unwrap_or_default().len()))
        });
    rig.client.entities().signal(SET.key("x"), text.clone()).await.unwrap();
    let _worker = worker.start().unwrap();
    let (refusal, length) = rig.run(FETCH, ()).await;
    assert!(
        refusal.contains("the state of \"@blob@x\" is too large") && length == size,
        "{refusal}, {length}"
    );
    assert!(rig.client.entities().state(BLOB.key("x")).await.unwrap() == Some(text), "the state differs");
}

pub(crate) async fn a_signal_that_is_sent_again_counts_once(rig: Rig) {
    rig.rule("A signal whose reply is lost counts once, and so does the batch that takes it in.");
    let lossy = Faults::new(rig.connect().await);
    lossy.set(Link::Lossy);
    let _worker = lists(Worker::builder(lossy.clone())).start().unwrap();
    let (entities, texts) =
        (Client::new(lossy.clone()).entities(), ["a".to_owned(), random_text(5000), "c".to_owned()]);
    for text in &texts {
        entities.signal(RELAY.key("x"), ("y".to_owned(), text.clone())).await.unwrap();
    }
    entities.signal(RELAY.key("x"), ("y".to_owned(), "last".to_owned())).await.unwrap();
    for key in ["x", "y"] {
        let list = grown_to(&rig, key, 4).await;
        assert!(list[..3] == texts && list[3] == "last", "{key} differs");
    }
    assert!(lossy.failures.get() >= 4);
}

pub(crate) async fn a_batch_survives_a_crash_at_every_write(rig: Rig) {
    rig.rule("Through a crash at any write, an operation's state, signal and reply each take effect once.");
    const SWELL: Operation<List, String, usize> = LIST.operation("swell");
    const CALLER: Orchestration<(String, String), usize> = Orchestration::new("caller");
    let caller = |ctx: Context, (key, text): (String, String)| ctx.call(SWELL.key(key), text);
    let swell = |list: &mut EntityContext<List>, text: String| {
        list.signal(PUSH.key(format!("{}-copy", list.key())), text.clone())?;
        push(list, text.repeat(8))
    };
    let lists = |worker: WorkerBuilder| lists(worker.max_deliveries(u32::MAX)).operation(SWELL, swell);
    let (rig, _callers) = (&rig, rig.worker().orchestration(CALLER, caller).start().unwrap());
    let text = &random_text(1100);
    at_every_cut(10, |key, cut| async move {
        let run = rig.client.start(CALLER, (key.clone(), text.clone())).await.unwrap();
        let mortal = Mortal::new(rig.store.backend.clone(), cut);
        let doomed = lists(Worker::builder(mortal.clone()).lease(LEASE)).start().unwrap();
        let died = mortal.dies_during(async { run.result().await.unwrap() }).await;
        drop(doomed);
        let heir = lists(rig.worker()).start().unwrap();
        assert_eq!(rig.result::<usize>(run.id()).await, 1, "{key}");
        for (key, text) in [(format!("{key}-copy"), text.clone()), (key, text.repeat(8))] {
            signal(rig, &key, "last").await;
            assert!(grown_to(rig, &key, 2).await == [&text, "last"], "{key} differs");
        }
        heir.shutdown().await;
        died
    })
    .await;
}

pub(crate) async fn a_signal_outlasts_a_clean_up_that_is_cut_short(rig: Rig) {
    rig.rule("A signal that meets a clean-up at any of its writes is not lost.");
    let (rig, _worker) = (&rig, lists(rig.worker()).start().unwrap());
    at_every_cut(2, |key, cut| async move {
        let head = id(LIST.key(&key));
        rig.client.entities().signal(CLEAR.key(&key), ()).await.unwrap();
        rig.until("the operation", || async { rig.store.messages(&head).await.is_empty().then_some(()) })
            .await;
        listed(rig, &key).await;
        let mortal = Mortal::new(rig.store.backend.clone(), cut);
        let died = mortal.dies_during(Client::new(mortal.clone()).entities().clean()).await;
        signal(rig, &key, "after").await;
        assert_eq!(grown_to(rig, &key, 1).await, ["after"], "{key}");
        died
    })
    .await;
}

pub(crate) async fn an_operation_delivered_too_often_fails_alone(rig: Rig) {
    rig.rule("An operation that keeps killing its workers fails, and those in its batch do not.");
    const THREE: Orchestration<(), Vec<String>> = Orchestration::new("three");
    let three = |ctx: Context, ()| async move {
        let calls = ["fatal", "b", "c"].map(|text| ctx.call(PUSH.key("x"), text.to_owned()));
        let outcomes = ctx.all_settled(calls).await.into_iter();
        Ok(outcomes
            .map(|it| it.map_or_else(|failure| failure.kind().to_owned(), |n| n.to_string()))
            .collect())
    };
    let _callers = rig.worker().orchestration(THREE, three).start().unwrap();
    let (run, head) = (rig.client.start(THREE, ()).await.unwrap(), id("@list@x"));
    rig.until("the calls", || async { (rig.store.messages(&head).await.len() == 3).then_some(()) }).await;
    let queue = Queue { kind: QueueKind::Instances, route: route::entity("list") };
    let die_twice = async || {
        for _ in 0..2 {
            let claim = || {
                rig.store.backend.claim(Claim::new(
                    vec![(queue.clone(), 1)],
                    token(),
                    Duration::from_millis(1),
                ))
            };
            rig.until("a claim", || async { claim().await.unwrap().instances.pop() }).await;
        }
    };
    // So that enrolling is not the one write that the next worker makes.
    let entry = roster::entry(roster::Kind::Entity, route::DEFAULT_QUEUE, "list");
    let operations =
        ["push", "relay", "read", "clear", "spoil"].map(|name| roster::operation_entry("list", name));
    roster::enrol(rig.client.store(), operations.into_iter().chain([entry]).collect()).await.unwrap();
    // The first worker to see that the batch is suspect dies as soon as it has written so.
    die_twice().await;
    let mortal = Mortal::new(rig.store.backend.clone(), 1);
    // With one slot it cannot claim the entity from itself, which would get that write refused.
    let doomed = Worker::builder(mortal.clone()).lease(LEASE).max_deliveries(2).max_instances(1);
    let doomed = lists(doomed).start().unwrap();
    mortal.dies_during(pending::<()>()).await;
    drop(doomed);
    die_twice().await;
    let _heir = lists(rig.worker().max_deliveries(2)).start().unwrap();
    assert_eq!(rig.result::<Vec<String>>(run.id()).await, [Failure::TOO_MANY_DELIVERIES, "1", "2"]);
}
