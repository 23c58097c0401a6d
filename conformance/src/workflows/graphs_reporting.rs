//! What a task graph tells others: reports, hooks, replies and sequence numbers.

use std::{sync::Arc, time::Duration};

use futures_util::FutureExt;
use outlast_client::Status;
use outlast_worker::{
    Activity, Context, Event, Orchestration, Result, RetryPolicy,
    graph::{
        AbortPolicy, Graph, GraphSpec, GraphState, Report, Sequence, Sequences, TaskInput, TaskReport,
        TaskState, TaskTarget,
    },
};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{
    cast::GO,
    diary::{Diary, NOTE},
    graphs::{FLOW, noting, shows, states},
};
use crate::rig::Rig;

pub(crate) async fn every_graph_of_an_instance_is_reported_with_no_worker(rig: Rig) {
    rig.rule(
        "A client reads each graph's states and results while it runs and after the end, with no worker.",
    );
    let flow = |ctx: Context, ()| async move {
        let [mut lost, mut first, mut second] = ["lost", "twin", "twin"].map(|name| Graph::new(&ctx, name));
        lost.task("never").wait(Event::<()>::new("never"));
        let _ = ctx.race(lost.run(), ctx.sleep(Duration::ZERO)).await;
        noting(&mut first, "a", None);
        let b = second.task("b").describe("The <b> task").call(NOTE, |()| "result".into());
        second.task("c").after(b).wait(GO);
        let first = async {
            let outcome = first.run().await?;
            ctx.set_custom_status(outcome.report()).map(|()| outcome)
        };
        ctx.all_settled([first.boxed(), second.run().boxed()]).await;
        Ok(String::new())
    };
    let worker = Diary::default().worker(&rig).orchestration(FLOW, flow).start().unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    shows(&rig, "flow", "b:finished c:waiting").await;
    let seen_by_code = rig.until("the first twin", || async {
        rig.client.get("flow").await.unwrap()?.custom_status.decode::<Option<Value>>().unwrap()
    });
    let seen_by_code = seen_by_code.await;
    worker.shutdown().await;

    let [lost, first, second]: [Report; 3] = rig.client.graphs("flow").await.unwrap().try_into().unwrap();
    assert_eq!((lost.state, &*states(&lost)), (GraphState::Abandoned, "never:waiting"));
    assert_eq!((json!(first), &seen_by_code["tasks"][0]["result"]), (seen_by_code.clone(), &json!("a")));
    assert_eq!((second.state, second.ended_at), (GraphState::Running, None));
    assert_eq!(second.task("b").unwrap().output::<String>().unwrap(), "result");
    let drawn = ["t0[\"b<br>The #60;b#62; task<br>finished\"]", "t1([\"c<br>waiting\"])", "t0 --> t1"];
    assert!(drawn.iter().all(|line| second.mermaid().contains(line)), "{}", second.mermaid());

    rig.client.terminate("flow").await.unwrap();
    let after = rig.client.graphs("flow").await.unwrap();
    assert_eq!((&after[1], after[2].state, &after[2].tasks), (&first, GraphState::Abandoned, &second.tasks));
}

pub(crate) async fn ten_thousand_tasks_are_reported_and_skipped(rig: Rig) {
    rig.rule("The report of a graph has no limit of its own, and a long chain is skipped without recursion.");
    let diary = Diary::default();
    diary.set_broken(&["0"]);
    let flow = |ctx: Context, ()| async move {
        let mut graph = Graph::new(&ctx, "g");
        let gate = graph.task("gate").wait(GO);
        let last = (0..10_000).fold(gate, |before, n| noting(&mut graph, &n.to_string(), Some(before)));
        graph.abort_policy(AbortPolicy::Continue);
        graph.run().await?.get(last)
    };
    let _worker =
        diary.worker(&rig).cached_instances(1).turn_limit(None).orchestration(FLOW, flow).start().unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    rig.status("flow", Status::Running).await;
    let report = rig.client.graphs("flow").await.unwrap().remove(0);
    assert_eq!((report.count(TaskState::Unstarted), &*report.tasks[10_000].needs), (10_000, &[9_999][..]));
    rig.client.raise("flow", GO, String::new()).await.unwrap();
    rig.status("flow", Status::Failed).await;
    assert_eq!(rig.client.graphs("flow").await.unwrap()[0].count(TaskState::Skipped), 9_999);
}

pub(crate) async fn hooks_act_once_and_not_on_replay(rig: Rig) {
    rig.rule("Each hook hears of each start, finish and abort once, however often the graph is replayed.");
    let (diary, heard) = (Diary::default(), Arc::new(Mutex::new(Vec::new())));
    diary.set_broken(&["bad"]);
    let log = heard.clone();
    let hooked = move |ctx: &Context, name: &str| {
        let of_graph = |what: &'static str| {
            let log = log.clone();
            move |graph: &Report| log.lock().push(format!("{what} {}", graph.name))
        };
        let of_task = |what: &'static str| {
            let log = log.clone();
            move |task: &TaskReport| log.lock().push(format!("{what} {}", task.name))
        };
        let mut graph = Graph::new(ctx, name);
        graph.on_start(of_graph("START")).on_finish(of_graph("FINISH")).on_abort(of_graph("ABORT"));
        graph
            .on_task_start(of_task("start"))
            .on_task_finish(of_task("finish"))
            .on_task_abort(of_task("abort"));
        graph
    };
    let flow = move |ctx: Context, ()| {
        let (mut one, mut two) = (hooked(&ctx, "one"), hooked(&ctx, "two"));
        async move {
            noting(&mut one, "good", None);
            one.run().await?;
            let gate = two.task("gate").wait(GO);
            let bad = noting(&mut two, "bad", Some(gate));
            noting(&mut two, "skipped", Some(bad));
            two.run_settled().await?;
            ctx.wait(GO).await
        }
    };
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    for stage in ["gate:waiting bad:unstarted skipped:unstarted", "gate:finished bad:aborted skipped:skipped"]
    {
        let worker = diary.worker(&rig).orchestration(FLOW, flow.clone()).start().unwrap();
        shows(&rig, "flow", stage).await;
        worker.shutdown().await;
        rig.client.raise("flow", GO, String::new()).await.unwrap();
    }
    let _worker = diary.worker(&rig).orchestration(FLOW, flow).start().unwrap();
    rig.result::<String>("flow").await;
    let wanted = "START one, start good, finish good, FINISH one, \
                  START two, start gate, finish gate, start bad, abort bad, ABORT two";
    assert_eq!(heard.lock().join(", "), wanted);
}

pub(crate) async fn a_reply_reaches_only_the_task_that_asked(rig: Rig) {
    rig.rule("Tasks that wait for replies of one kind each get their own, in any order, and a late one reaches nobody.");
    const ASK: Activity<TaskInput, String> = Activity::new("ask");
    const ROUNDS: Orchestration<GraphSpec, Vec<String>> = Orchestration::new("rounds");
    let rounds = |ctx: Context, spec: GraphSpec| async move {
        let mut answers = Vec::new();
        for _ in 0..2 {
            let outcome = Graph::from_spec(&ctx, spec.clone()).run().await?;
            answers.extend(outcome.report().tasks[2..].iter().map(TaskReport::output));
        }
        answers.into_iter().collect()
    };
    let ask = |_, task: TaskInput| async move { Ok(task.reply_to.into_values().collect()) };
    let _worker =
        rig.worker().cached_instances(0).activity(ASK, ask).orchestration(ROUNDS, rounds).start().unwrap();
    let (asking, answer) = (json!({ "activity": "ask" }), json!({ "event": "answer" }));
    let tasks = json!([
        { "name": "ask-a", "target": asking },
        { "name": "ask-b", "target": asking },
        { "name": "a", "target": answer, "after": ["ask-a"], "reply": true },
        { "name": "b", "target": answer, "after": ["ask-b"], "reply": true },
    ]);
    let spec = serde_json::from_value(json!({ "name": "g", "tasks": tasks })).unwrap();
    rig.client.start(ROUNDS.id("flow"), spec).await.unwrap();
    let reply = async |report: &Report, asker: usize, text: &str| {
        let event: String = report.tasks[asker].output().unwrap();
        assert_eq!(report.tasks[asker + 2].target, TaskTarget::Event(event.clone()));
        rig.client.raise("flow", Event::named(event), text.to_owned()).await.unwrap();
    };
    let first = shows(&rig, "flow", "ask-a:finished ask-b:finished a:waiting b:waiting").await;
    reply(&first, 1, "b1").await;
    reply(&first, 1, "b1 again").await;
    shows(&rig, "flow", "ask-a:finished ask-b:finished a:waiting b:finished").await;
    reply(&first, 0, "a1").await;
    let second = shows(&rig, "flow", "ask-a:finished ask-b:finished a:waiting b:waiting").await;
    reply(&first, 0, "a1 late").await;
    reply(&second, 0, "a2").await;
    reply(&second, 1, "b2").await;
    assert_eq!(rig.result::<Vec<String>>("flow").await, ["a1", "b1", "a2", "b2"]);
}

pub(crate) async fn sequence_numbers_rise_without_gaps_for_each_destination(rig: Rig) {
    rig.rule("Numbers pass over refused and skipped tasks, last through retries, and can span graphs and executions.");
    const SEND: Activity<Sequence, ()> =
        Activity::new("send").retry(RetryPolicy::attempts(2).backoff(Duration::ZERO, 1.0));
    const SENDER: Orchestration<Option<Sequences>, ()> = Orchestration::new("sender");
    async fn round(ctx: &Context, shared: Option<&Sequences>) -> Result<()> {
        let mut graph = Graph::new(ctx, "g");
        let refused =
            graph.task("refused").needs(Sequence::next("mail")).call(SEND.timeout(Duration::ZERO), |n| n);
        graph.task("skipped").after(refused).needs(Sequence::next("mail")).call(SEND, |n| n);
        for (name, destination) in [("a", "mail"), ("b", "fax"), ("c", "mail")] {
            graph.task(name).needs(Sequence::next(destination)).call(SEND, |n| n);
        }
        if let Some(shared) = shared {
            graph.sequences(shared);
        }
        graph.abort_policy(AbortPolicy::Continue);
        graph.run_settled().await.map(drop)
    }
    let sender = |ctx: Context, carried: Option<Sequences>| async move {
        if let Some(shared) = carried {
            round(&ctx, Some(&shared)).await?;
            return round(&ctx, None).await;
        }
        let shared = Sequences::new(&ctx);
        ctx.all([round(&ctx, Some(&shared)), round(&ctx, Some(&shared))]).await?;
        ctx.continue_as_new(Some(shared)).await
    };
    let received = Arc::new(Mutex::new(Vec::new()));
    let inbox = received.clone();
    let worker = rig.worker().cached_instances(0).activity(SEND, move |ctx, sequence| {
        inbox.lock().push((ctx.attempt(), sequence));
        async move { if ctx.attempt() == 1 { Err("lost".into()) } else { Ok(()) } }
    });
    let _worker = worker.orchestration(SENDER, sender).start().unwrap();
    rig.run(SENDER, None).await;

    let received = received.lock().clone();
    let numbers = |attempt, sender, destination| {
        let own = received
            .iter()
            .filter(|(a, s)| (*a, s.sender, &*s.destination) == (attempt, sender, destination));
        let mut numbers: Vec<_> = own.map(|(_, sequence)| sequence.number).collect();
        numbers.sort_unstable();
        numbers
    };
    let (shared, own) = (received[0].1.sender, received[received.len() - 1].1.sender);
    for attempt in [1, 2] {
        assert_eq!(numbers(attempt, shared, "mail"), [1, 2, 3, 4, 5, 6]);
        assert_eq!(numbers(attempt, shared, "fax"), [1, 2, 3]);
        assert_eq!((numbers(attempt, own, "mail"), numbers(attempt, own, "fax")), (vec![1, 2], vec![1]));
    }
}

pub(crate) async fn a_task_is_given_distinct_numbers_and_can_tell_an_empty_event_from_a_timeout(rig: Rig) {
    rig.rule("Each number that a task needs is another, and an event with no data is no timeout.");
    type Given = (Vec<u64>, [bool; 2]);
    const ECHO: Activity<Given, Given> = Activity::new("echo");
    const PAID: Event<()> = Event::new("paid");
    const GRAPH: Orchestration<(), Given> = Orchestration::new("graph");
    let flow = |ctx: Context, ()| async move {
        let mut graph = Graph::new(&ctx, "g");
        let paid = graph.task("paid").wait(PAID.timeout(Duration::from_secs(3600)));
        let never = graph.task("never").wait(Event::<()>::new("never").timeout(Duration::from_millis(1)));
        let numbers = Vec::from_iter((0..3).map(|_| Sequence::next("bank")));
        let echoed = graph.task("echo").needs((numbers, paid, never)).call(ECHO, |(numbers, paid, never)| {
            (numbers.iter().map(|it| it.number).collect(), [paid.is_some(), never.is_some()])
        });
        graph.run().await?.get(echoed)
    };
    let worker = rig.worker().orchestration(GRAPH, flow).activity(ECHO, |_, given| async move { Ok(given) });
    let _worker = worker.start().unwrap();
    rig.client.start(GRAPH.id("flow"), ()).await.unwrap();
    rig.client.raise("flow", PAID, ()).await.unwrap();
    assert_eq!(rig.result::<Given>("flow").await, (vec![1, 2, 3], [true, false]));
    let report = &rig.client.graphs("flow").await.unwrap()[0];
    assert_eq!([report.tasks[0].timed_out, report.tasks[1].timed_out], [false, true]);
}
