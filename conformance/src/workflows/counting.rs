//! Counts by status, and the backlog.

use std::time::Duration;

use outlast_client::{Counts, Priority, Schedule, Status, Timestamp, WorkKind};

use super::{
    cast::{ECHO, JOB, WAIT, cast},
    lists::signal,
};
use crate::{rig::Rig, samples::LONG};

async fn counts_when(rig: &Rig, statuses: &[(Status, u64)], backlogs: usize) -> Counts {
    rig.until((statuses, backlogs), || async {
        let mut counts = rig.client.counts().await.unwrap();
        // How much the engine leaves for later depends on the store's limits.
        counts.backlog.retain(|backlog| backlog.kind != WorkKind::Engine);
        let found = counts.by_status.clone().into_iter().filter(|&(_, count)| count > 0);
        (found.eq(statuses.iter().copied()) && counts.backlog.len() == backlogs).then_some(counts)
    })
    .await
}

pub(crate) async fn counts_follow_instances_and_show_what_waits(rig: Rig) {
    use Status::*;
    rig.rule(
        "Counts have each instance once under its status, and no schedule, entity or other hub's instance.",
    );
    let (client, worker) = (&rig.client, cast(rig.worker()).start().unwrap());
    for id in ["job-1", "job-2"] {
        client.start(JOB.id(id), ()).await.unwrap();
        rig.status(id, Running).await;
    }
    for id in ["done-1", "done-2"] {
        rig.run(ECHO.id(id), String::new()).await;
    }
    worker.shutdown().await;
    let began = Timestamp::from_millis(rig.store.now().await);
    for orchestration in [WAIT, WAIT.priority(Priority::High), WAIT.queue("eu"), WAIT.start_at(began + LONG)]
    {
        client.start(orchestration, String::new()).await.unwrap();
    }
    client.start(WAIT.id("paused"), String::new()).await.unwrap();
    client.suspend("paused").await.unwrap();
    client.schedules().create("daily", Schedule::every(LONG).paused(), JOB, ()).await.unwrap();
    signal(&rig, "a", "text").await;
    rig.other_hub().await.client.start(JOB, ()).await.unwrap();
    rig.store.pass(rig.store.now().await + 20).await;
    let statuses = [(Pending, 4), (Running, 2), (Suspended, 1), (Completed, 2)];
    let counts = counts_when(&rig, &statuses, 4).await;
    assert!(counts.is_exact && counts.total() == 9, "{counts:?}");

    rig.rule("The backlog has what is due by kind, task queue and name, with its size if that is known.");
    let expected = [
        (WorkKind::Orchestration, "default", "wait", 2),
        (WorkKind::Orchestration, "eu", "wait", 1),
        (WorkKind::Activity, "default", "work", 2),
        (WorkKind::Entity, "default", "list", 1),
    ];
    for (backlog, (kind, queue, name, due)) in counts.backlog.iter().zip(expected) {
        assert_eq!((backlog.kind, backlog.queue.as_str(), backlog.name.as_str()), (kind, queue, name));
        assert!(backlog.due.is_none_or(|counted| counted == due), "{backlog:?}");
        assert!((Duration::from_millis(20)..LONG).contains(&backlog.waited), "{backlog:?}");
    }

    rig.rule("Counts follow an instance that ends, is replaced or is purged.");
    client.terminate("job-1").await.unwrap();
    client.terminate("job-2").await.unwrap();
    client.purge("done-1").await.unwrap();
    client.restart("done-2").await.unwrap();
    counts_when(&rig, &[(Pending, 5), (Suspended, 1), (Terminated, 2)], 4).await;
}
