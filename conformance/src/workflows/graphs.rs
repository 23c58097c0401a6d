//! Task graphs: declaring them, the order that tasks start in, and how a graph ends.

use std::time::Duration;

use outlast_client::{HistoryEvent, Status};
use outlast_worker::{
    Activity, Context, Event, Failure, Orchestration, Result,
    graph::{AbortPolicy, Graph, GraphSpec, GraphState, Report, Task, TaskInput, TaskReport, TaskState},
};
use serde_json::{Value, json};

use super::{
    cast::{ECHO, GO, Latch, WORK, cast, count_events},
    diary::{Diary, NOTE, kind},
};
use crate::rig::Rig;

pub(super) const FLOW: Orchestration<(), String> = Orchestration::new("flow");
const FROM_DATA: Orchestration<GraphSpec, ()> = Orchestration::new("from data");

/// Adds a task that notes its own name.
pub(super) fn noting(graph: &mut Graph, name: &str, after: Option<Task<String>>) -> Task<String> {
    let text = name.to_owned();
    graph.task(name).after(after).call(NOTE, |()| text)
}

/// Such as `a:finished b:waiting`.
pub(super) fn states(report: &Report) -> String {
    report.tasks.iter().map(|task| format!("{}:{}", task.name, task.state)).collect::<Vec<_>>().join(" ")
}

/// Waits until the instance's last graph has these states.
pub(super) async fn shows(rig: &Rig, id: &str, wanted: &str) -> Report {
    let look =
        || async { rig.client.graphs(id).await.unwrap().pop().filter(|report| states(report) == wanted) };
    rig.until(wanted, look).await
}

async fn from_data(ctx: Context, spec: GraphSpec) -> Result<()> {
    Graph::from_spec(&ctx, spec).run().await.map(drop)
}

fn spec(tasks: Value) -> GraphSpec {
    serde_json::from_value(json!({ "name": "g", "tasks": tasks })).unwrap()
}

pub(crate) async fn a_task_starts_when_its_own_dependencies_finish_and_gets_their_results(rig: Rig) {
    rig.rule("A task waits for its own dependencies and no others, and gets their typed results in order.");
    const LENGTH: Activity<String, usize> = Activity::new("length");
    let flow = |ctx: Context, ()| async move {
        let mut graph = Graph::new(&ctx, "g");
        let event = graph.task("event").wait(GO);
        let words = ["one", "three"].map(|word| noting(&mut graph, word, None));
        let child = graph.task("child").needs(vec![words[1], words[0]]).call(ECHO, |words| words.join("+"));
        let length = graph.task("length").needs(child).call(LENGTH, |text| text);
        let never = graph.task("never").wait(Event::<u8>::new("never").timeout(Duration::from_millis(1)));
        let all = (event, child, length, never);
        let last = graph.task("last").needs(all).call(NOTE, |all| format!("{all:?}"));
        graph.run().await?.get(last)
    };
    let worker =
        cast(Diary::default().worker(&rig)).activity(LENGTH, |_, text| async move { Ok(text.len()) });
    let _worker = worker.orchestration(FLOW, flow).start().unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    let wanted = "event:waiting one:finished three:finished child:finished length:finished never:finished last:unstarted";
    shows(&rig, "flow", wanted).await;
    rig.client.raise("flow", GO, "go".into()).await.unwrap();
    assert_eq!(rig.result::<String>("flow").await, r#"("go", "three+one", 9, None)"#);
}

pub(crate) async fn a_graph_from_data_runs_in_the_order_of_its_dependencies(rig: Rig) {
    rig.rule(
        "A task from data gets its input, its dependencies' results by name, its number and its options.",
    );
    const SUM: Activity<TaskInput<u64, u64>, u64> = Activity::new("sum");
    const SHOW: Orchestration<Value, Value> = Orchestration::new("show");
    let _worker = rig
        .worker()
        .queue("default")
        .queue("far")
        .activity(SUM, |ctx, task| async move {
            if task.task == "flaky" && ctx.attempt() == 1 {
                return Err("not yet".into());
            }
            Ok(task.input + task.results.values().sum::<u64>())
        })
        .orchestration(SHOW, |_, task| async move { Ok(task) })
        .orchestration(FROM_DATA, from_data)
        .start()
        .unwrap();
    let sum = json!({ "activity": "sum" });
    let tasks = json!([
        { "name": "show", "target": { "orchestration": "show" }, "needs": ["b", "a"], "after": ["flaky"], "sequence": "s" },
        { "name": "b", "target": sum, "input": 10, "needs": ["a"], "queue": "far", "timeout_ms": 600_000 },
        { "name": "a", "target": sum, "input": 1 },
        { "name": "flaky", "target": sum, "input": 0, "attempts": 2 },
        { "name": "brief", "target": { "event": "x" }, "after": ["show"], "timeout_ms": 1, "finish_if": null },
        { "name": "endless", "target": { "event": "y" } },
    ]);
    rig.client.start(FROM_DATA.id("flow"), spec(tasks)).await.unwrap();
    rig.result::<()>("flow").await;
    let report = shows(
        &rig,
        "flow",
        "show:finished b:finished a:finished flaky:finished brief:finished endless:aborted",
    )
    .await;
    let shown: TaskInput = report.tasks[0].output().unwrap();
    assert_eq!((json!(shown.results), shown.sequence.unwrap().number), (json!({ "a": 1, "b": 11 }), 1));
    let is_far = |event: &HistoryEvent| {
        matches!(event, HistoryEvent::ActivityScheduled { queue: Some(_), timeout: Some(_), .. })
    };
    assert_eq!(count_events(&rig, "flow", is_far).await, 1);
}

pub(crate) async fn a_graph_keeps_to_its_bound_and_waits_take_no_room(rig: Rig) {
    rig.rule(
        "No more calls are under way than the bound allows, and a wait for an event is not one of them.",
    );
    let latch = Latch::default();
    let flow = |ctx: Context, ()| async move {
        let mut graph = Graph::new(&ctx, "g");
        for n in 0..5 {
            graph.task(n.to_string()).call(WORK, |()| ());
        }
        let event = graph.task("event").wait(GO);
        graph.max_running(2);
        graph.run().await?.get(event)
    };
    let _worker = latch.work(rig.worker(), "").orchestration(FLOW, flow).start().unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    shows(&rig, "flow", "0:waiting 1:waiting 2:unstarted 3:unstarted 4:unstarted event:waiting").await;
    rig.client.raise("flow", GO, "go".into()).await.unwrap();
    shows(&rig, "flow", "0:waiting 1:waiting 2:unstarted 3:unstarted 4:unstarted event:finished").await;
    latch.released.add(1);
    assert_eq!(rig.result::<String>("flow").await, "go");

    let (mut open, mut seen) = (0, Vec::new());
    for event in rig.client.history("flow").await.unwrap() {
        match event {
            HistoryEvent::ActivityScheduled { .. } => {
                open += 1;
                seen.push(open);
            }
            HistoryEvent::ActivityCompleted { .. } => open -= 1,
            _ => {}
        }
    }
    assert_eq!(seen, [1, 2, 2, 2, 2]);
}

pub(crate) async fn a_bad_graph_is_refused_before_anything_runs(rig: Rig) {
    rig.rule(
        "A cycle, an unknown dependency, a repeated name or another mistake is named, and no task starts.",
    );
    let in_code = |ctx: Context, ()| async move {
        let [mut other, mut needy, mut early, mut unbound] =
            ["other", "a", "b", "c"].map(|name| Graph::new(&ctx, name));
        let foreign = noting(&mut other, "foreign", None);
        noting(&mut needy, "task", Some(foreign));
        early.finish_if(foreign, |_| true);
        unbound.max_running(0);
        let refusals = ctx.all_settled([needy, early, unbound].map(Graph::run)).await;
        Ok(refusals.into_iter().map(|run| run.unwrap_err().to_string()).collect::<Vec<_>>().join("\n"))
    };
    let _worker =
        rig.worker().orchestration(FROM_DATA, from_data).orchestration(FLOW, in_code).start().unwrap();
    let task = |name, needs: &[&str]| json!({ "name": name, "target": { "activity": "x" }, "needs": needs });
    let wait = |name, attempts: Option<u8>| json!({ "name": name, "target": { "event": "x" }, "attempts": attempts });
    let mistakes = [
        (
            [task("a", &["b"]), task("b", &["a"])],
            r#"has a cycle, where each task needs the next: "a" -> "b" -> "a""#,
        ),
        ([task("a", &[]), task("b", &["z"])], r#"has no task "z", which the task "b" depends on"#),
        ([task("a", &[]), task("a", &[])], r#"has two tasks named "a""#),
        ([wait("a", None), wait("b", None)], r#"has two tasks, "a" and "b", that wait for the event "x""#),
        ([task("a", &[]), wait("b", Some(2))], r#"has the task "b", whose kind takes no `attempts`"#),
    ];
    for ([first, second], wanted) in mistakes {
        let run = rig.client.start(FROM_DATA, spec(json!([task("fine", &[]), first, second]))).await.unwrap();
        let failure = rig.status(run.id(), Status::Failed).await.failure.unwrap();
        assert!(failure.kind() == Failure::INVALID && failure.message().contains(wanted), "{failure:?}");
        assert_eq!(
            count_events(&rig, run.id(), |event| matches!(event, HistoryEvent::ActivityScheduled { .. }))
                .await,
            0
        );
    }
    let wanted = [
        r#"the graph "a" has the task "task", which depends on a task of another graph"#,
        r#"the graph "b" was given a task of another graph in `finish_if`"#,
        r#"the `max_running` of graph "c" must be at least 1"#,
    ];
    assert_eq!(rig.run(FLOW, ()).await, wanted.join("\n"));
}

pub(crate) async fn an_empty_graph_finishes_at_once(rig: Rig) {
    rig.rule("A graph with no tasks finishes in the turn that starts it.");
    let _worker = rig.worker().orchestration(FROM_DATA, from_data).start().unwrap();
    rig.run(FROM_DATA.id("flow"), GraphSpec::new("empty", [])).await;
    assert_eq!(shows(&rig, "flow", "").await.state, GraphState::Finished);
    assert_eq!(
        count_events(&rig, "flow", |event| matches!(event, HistoryEvent::TurnStarted { .. })).await,
        1
    );
}

pub(crate) async fn an_abort_skips_dependants_and_the_policy_decides_the_rest(rig: Rig) {
    rig.rule("After an abort no dependant starts, and the others finish, go on or are cancelled, as chosen.");
    const ABORTING: Orchestration<AbortPolicy, ()> = Orchestration::new("aborting");
    let diary = Diary::default();
    diary.set_broken(&["bad"]);
    let flow = |ctx: Context, policy| async move {
        let mut graph = Graph::new(&ctx, "g");
        let bad = noting(&mut graph, "bad", None);
        let child = noting(&mut graph, "child", Some(bad));
        let slow = graph.task("slow").wait(GO);
        graph.task("grandchild").after((child, slow)).call(NOTE, |()| "grandchild".into());
        noting(&mut graph, "unrelated", Some(slow));
        graph.abort_policy(policy);
        graph.run().await.map(drop)
    };
    let _worker = diary.worker(&rig).orchestration(ABORTING, flow).start().unwrap();
    let policies = [
        (AbortPolicy::Stop, Some("skipped"), "slow:finished grandchild:skipped unrelated:skipped"),
        (AbortPolicy::Continue, Some("unstarted"), "slow:finished grandchild:skipped unrelated:finished"),
        (AbortPolicy::Cancel, None, "slow:aborted grandchild:skipped unrelated:skipped"),
    ];
    for (policy, meanwhile, at_last) in policies {
        let run = rig.client.start(ABORTING, policy).await.unwrap();
        if let Some(state) = meanwhile {
            let wanted =
                format!("bad:aborted child:skipped slow:waiting grandchild:skipped unrelated:{state}");
            assert_eq!(shows(&rig, run.id(), &wanted).await.state, GraphState::Running);
            rig.client.raise(run.id(), GO, String::new()).await.unwrap();
        }
        let failure = rig.status(run.id(), Status::Failed).await.failure.unwrap();
        assert_eq!((failure.kind(), &*failure.to_string()), ("Broken", r#"bad: in task "bad" of graph "g""#));
        let report = rig.client.graphs(run.id()).await.unwrap().remove(0);
        assert_eq!(states(&report), format!("bad:aborted child:skipped {at_last}"), "{policy:?}");
        assert_eq!((report.state, report.failure()), (GraphState::Aborted, Some(failure)));
    }
    assert_eq!(["bad", "child", "grandchild", "unrelated"].map(|task| diary.count(task)), [3, 0, 0, 1]);
}

pub(crate) async fn a_task_can_end_its_graph_early(rig: Rig) {
    rig.rule(
        "A result that passes its test ends the graph with success, cancels what waits and skips the rest.",
    );
    let diary = Diary::default();
    let flow = |ctx: Context, ()| async move {
        let mut graph = Graph::new(&ctx, "g");
        let miss = noting(&mut graph, "miss", None);
        let hanging = noting(&mut graph, "hang", Some(miss));
        let hit = graph.task("hit").wait(GO);
        let rest = noting(&mut graph, "rest", Some(hit));
        graph.finish_if(miss, |text| text == "found").finish_if(hit, |text| text == "found");
        let outcome = graph.run().await?;
        Ok(format!("{} {} {}", outcome.get(hit)?, kind(outcome.get(hanging)), kind(outcome.get(rest))))
    };
    let _worker = diary.worker(&rig).orchestration(FLOW, flow).start().unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    diary.gets(&rig, "hang").await;
    rig.client.raise("flow", GO, "found".into()).await.unwrap();
    assert_eq!(rig.result::<String>("flow").await, format!("found Cancelled {}", TaskReport::NO_RESULT));
    let report = shows(&rig, "flow", "miss:finished hang:aborted hit:finished rest:skipped").await;
    assert_eq!((report.state, report.ended_by, report.failure()), (GraphState::Finished, Some(2), None));
    assert_eq!(diary.entries(), ["miss", "hang", "hang: Cancelled"]);
}

pub(crate) async fn a_cancelled_instance_aborts_its_graph(rig: Rig) {
    rig.rule("Cancelling an instance cancels its graph's waiting tasks, and the instance ends as cancelled.");
    let diary = Diary::default();
    let flow = |ctx: Context, ()| async move {
        let mut graph = Graph::new(&ctx, "g");
        let hanging = noting(&mut graph, "hang", None);
        let next = noting(&mut graph, "next", Some(hanging));
        graph.run().await?.get(next)
    };
    let _worker = diary.worker(&rig).orchestration(FLOW, flow).start().unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    diary.gets(&rig, "hang").await;
    rig.client.cancel("flow").await.unwrap();
    rig.status("flow", Status::Cancelled).await;
    assert_eq!(shows(&rig, "flow", "hang:aborted next:skipped").await.state, GraphState::Aborted);
}

pub(crate) async fn an_input_past_the_limit_aborts_only_its_task(rig: Rig) {
    rig.rule(
        "A large result reaches its dependants and the report whole, and too large a fan-in is catchable.",
    );
    const LARGE: Activity<(), String> = Activity::new("large");
    const COUNT: Activity<Vec<String>, usize> = Activity::new("count");
    // Just over one entry of the graph's record, with a character across the cut.
    let large = || "é".repeat((1 << 19) + 10);
    let flow = |ctx: Context, ()| async move {
        let mut graph = Graph::new(&ctx, "g");
        let large = graph.task("large").call(LARGE, |()| ());
        let wide = graph.task("wide").needs(vec![large; 16]).call(COUNT, |texts| texts);
        let narrow = graph.task("narrow").needs(large).call(NOTE, |text| text.len().to_string());
        graph.abort_policy(AbortPolicy::Continue);
        let outcome = graph.run_settled().await?;
        Ok(format!("{} {:?}", outcome.get(narrow)?, outcome.get(wide)))
    };
    let worker = Diary::default().worker(&rig).cached_instances(1).turn_limit(None);
    let _worker = worker
        .activity(LARGE, move |_, ()| async move { Ok(large()) })
        .orchestration(FLOW, flow)
        .start()
        .unwrap();
    let output = rig.run(FLOW.id("flow"), ()).await;
    assert!(
        output.starts_with(r#"1048596 Err(Invalid("the input of activity \"count\" is too large"#),
        "{output}"
    );
    let report = shows(&rig, "flow", "large:finished wide:aborted narrow:finished").await;
    assert!(report.tasks[0].output::<String>().unwrap() == large());
    assert_eq!((report.tasks[1].started_at, report.count(TaskState::Finished)), (None, 2));
}
