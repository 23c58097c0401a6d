//! Task graphs through crashes, rewinds and changes of code.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use outlast_client::Status;
use outlast_worker::{
    Activity, Context, Event, Orchestration, Result, Worker, WorkerBuilder,
    graph::{Graph, GraphState, Sequence, TaskState},
};
use parking_lot::Mutex;

use super::{
    cast::GO,
    crashes::{LEASE, at_every_cut},
    diary::Diary,
    graphs::{FLOW, noting, shows, states},
};
use crate::{mortal::Mortal, rig::Rig};

const LATTICE: Orchestration<(), u64> = Orchestration::new("lattice");
/// Takes its task's place, its number, and the results of its dependencies.
const ADD: Activity<(usize, Sequence, Vec<u64>), u64> = Activity::new("add");
const TASKS: usize = 6;

/// Each task needs the two before the last, and adds one to their sum.
async fn lattice(ctx: Context, (): ()) -> Result<u64> {
    let (mut graph, mut tasks) = (Graph::new(&ctx, "g"), Vec::new());
    for place in 0..TASKS {
        let needs = (Sequence::next("add"), tasks[place.saturating_sub(3)..place.saturating_sub(1)].to_vec());
        tasks.push(
            graph.task(place.to_string()).needs(needs).call(ADD, move |(number, sums)| (place, number, sums)),
        );
    }
    let outcome = graph.run().await?;
    tasks.into_iter().map(|task| outcome.get(task)).sum()
}

/// The place and the number of each run of [`ADD`], for each instance.
type Runs = Arc<Mutex<BTreeMap<String, Vec<(usize, Sequence)>>>>;

fn deploy(worker: WorkerBuilder, runs: &Runs) -> Worker {
    let runs = runs.clone();
    let worker = worker.max_deliveries(u32::MAX).activity(ADD, move |ctx, (place, number, sums)| {
        runs.lock().entry(ctx.instance_id().to_string()).or_default().push((place, number));
        async move { Ok(sums.iter().sum::<u64>() + 1) }
    });
    worker.orchestration(LATTICE, lattice).start().unwrap()
}

pub(crate) async fn a_graph_survives_a_crash_at_every_write(rig: Rig) {
    rig.rule("A graph whose worker dies resumes, repeats no recorded task, and keeps each task's number.");
    let rig = &rig;
    at_every_cut(TASKS, |id, cut| async move {
        let (before, after) = (Runs::default(), Runs::default());
        rig.client.start(LATTICE.id(&id), ()).await.unwrap();
        let mortal = Mortal::new(rig.store.backend.clone(), cut);
        let doomed = deploy(Worker::builder(mortal.clone()).lease(LEASE), &before);
        let died = mortal.dies_during(async { rig.client.wait(&id).await.unwrap() }).await;
        drop(doomed);
        let recorded = rig.client.graphs(&id).await.unwrap().pop().unwrap_or_default();

        let worker = deploy(rig.worker(), &after);
        assert_eq!(rig.result::<u64>(&id).await, 1 + 1 + 2 + 3 + 4 + 6, "{id}");
        worker.shutdown().await;
        let [before, after] = [before, after].map(|runs| runs.lock().remove(&id).unwrap_or_default());
        let is_recorded =
            |place: usize| recorded.tasks.get(place).is_some_and(|task| task.state == TaskState::Finished);
        assert!(
            !after.iter().any(|(place, _)| is_recorded(*place)),
            "{id}: {after:?} ran after {}",
            states(&recorded)
        );
        // A task that had two numbers would be here twice.
        let distinct: BTreeSet<_> = before.into_iter().chain(after).collect();
        let mut numbers: Vec<_> = distinct.iter().map(|(_, sequence)| sequence.number).collect();
        numbers.sort_unstable();
        assert_eq!(numbers, [1, 2, 3, 4, 5, 6], "{id}");
        assert_eq!(rig.client.graphs(&id).await.unwrap()[0].count(TaskState::Finished), TASKS, "{id}");
        died
    })
    .await;
}

pub(crate) async fn a_rewind_runs_the_aborted_task_again_and_mends_the_report(rig: Rig) {
    rig.rule(
        "A rewind opens the aborted task again, keeps the finished ones, and undoes the skips in the report.",
    );
    let diary = Diary::default();
    diary.set_broken(&["b"]);
    let flow = |ctx: Context, ()| async move {
        let mut graph = Graph::new(&ctx, "g");
        let a = noting(&mut graph, "a", None);
        let b = noting(&mut graph, "b", Some(a));
        let c = noting(&mut graph, "c", Some(b));
        graph.run().await?.get(c)
    };
    let worker = diary.worker(&rig).orchestration(FLOW, flow).start().unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    rig.status("flow", Status::Failed).await;
    worker.shutdown().await;
    rig.client.rewind("flow").await.unwrap();
    let report = rig.client.graphs("flow").await.unwrap().remove(0);
    assert_eq!((report.state, &*states(&report)), (GraphState::Running, "a:finished b:waiting c:unstarted"));

    diary.set_broken(&[]);
    let _worker = diary.worker(&rig).orchestration(FLOW, flow).start().unwrap();
    assert_eq!(rig.result::<String>("flow").await, "c");
    assert_eq!(diary.entries(), ["a", "b", "b", "c"]);
    assert_eq!(shows(&rig, "flow", "a:finished b:finished c:finished").await.tasks[1].failure, None);
}

pub(crate) async fn a_changed_graph_stalls_and_a_reworded_one_goes_on(rig: Rig) {
    rig.rule(
        "Other tasks or dependencies than the history has stall the instance, and other descriptions do not.",
    );
    let deploy = |names: [&'static str; 2], description: &'static str| {
        let flow = move |ctx: Context, ()| async move {
            let mut graph = Graph::new(&ctx, "g");
            let brief = Event::<()>::new("brief").timeout(Duration::ZERO);
            let gate = graph.task(names[0]).describe(description).wait(GO);
            graph.task(names[1]).after(gate).wait(brief);
            graph.run().await?.get(gate)
        };
        rig.worker().orchestration(FLOW, flow).start().unwrap()
    };
    let worker = deploy(["a", "b"], "old");
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    shows(&rig, "flow", "a:waiting b:unstarted").await;
    worker.shutdown().await;

    let worker = deploy(["b", "a"], "old");
    rig.client.raise("flow", GO, "kept".into()).await.unwrap();
    let reason = rig.status("flow", Status::Stalled).await.summary.stall_reason.unwrap();
    assert!(reason.contains(r#"the graph "g" has other tasks or dependencies"#), "{reason}");
    worker.shutdown().await;

    let _worker = deploy(["a", "b"], "new");
    assert_eq!(rig.status("flow", Status::Completed).await.output.decode::<String>().unwrap(), "kept");
}
