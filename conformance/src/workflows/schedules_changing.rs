//! Schedules that are changed, and whose runs stall or are rewound.

use std::time::Duration;

use outlast_client::{Missed, Overlap, Schedule, Status, Timestamp};
use outlast_worker::{Context, Orchestration};

use super::{
    cast::{ECHO, GO, WAIT, assert_gone, cast},
    diary::{Diary, note},
    schedules::{DAY, idle, spent, trigger, when},
};
use crate::{
    rig::Rig,
    samples::{id, random_text},
};

const FLOW: Orchestration<(), String> = Orchestration::new("flow");

pub(crate) async fn each_time_is_run_or_counted(rig: Rig) {
    rig.rule("A time that gets no run counts as skipped or as missed.");
    let _worker = cast(rig.worker()).start().unwrap();
    let start = Timestamp::EPOCH + DAY;
    for (name, cadence, missed, counts) in [
        ("once", Schedule::every(DAY), Missed::RunOnce, (1, 3000)),
        ("never", Schedule::cron("0 * * * *"), Missed::Skip, (0, 72_001)),
    ] {
        let schedule = cadence.start_at(start).end_at(start + DAY * 3000).missed(missed);
        rig.client.schedules().create(name, schedule, ECHO, String::new()).await.unwrap();
        let end = spent(&rig, name).await;
        assert_eq!(((end.started, end.times_missed), end.skipped), (counts, 0));
    }
}

pub(crate) async fn a_stalled_run_that_blocks_its_schedule_shows_there(rig: Rig) {
    rig.rule("A schedule's `stall_reason` names the stalled run that it waits for, until that goes on.");
    let deploy = |is_fixed: bool| {
        let flow = move |ctx: Context, ()| async move {
            assert!(is_fixed, "a bug");
            ctx.wait(GO).await
        };
        rig.worker().orchestration(FLOW, flow).start().unwrap()
    };
    let (schedules, broken) = (rig.client.schedules(), deploy(false));
    schedules.create("free", idle().overlap(Overlap::Allow), FLOW, ()).await.unwrap();
    schedules.create("blocked", idle(), FLOW, ()).await.unwrap();
    let (other, run) = (trigger(&rig, "free").await, trigger(&rig, "blocked").await);
    rig.status(&other, Status::Stalled).await;
    rig.status(&run, Status::Stalled).await;
    let reason = async |name| schedules.get(name).await.unwrap().unwrap().summary.stall_reason;
    let shown = reason("blocked").await.unwrap();
    assert!(shown.contains(run.as_str()) && shown.contains("a bug"), "{shown}");
    assert_eq!(reason("free").await, None);
    let listed =
        || async { schedules.list().await.unwrap().schedules.into_iter().find_map(|it| it.stall_reason) };
    assert_eq!(rig.until("the listing", listed).await, shown);

    broken.shutdown().await;
    let _fixed = deploy(true);
    rig.status(&run, Status::Running).await;
    assert_eq!(reason("blocked").await, None);
}

pub(crate) async fn a_rewound_run_counts_for_overlap(rig: Rig) {
    rig.rule("A run that is rewound is open again, and the next one waits for it.");
    let (diary, schedules) = (Diary::default(), rig.client.schedules());
    let flow = |ctx: Context, ()| async move {
        note(&ctx, "bill").await?;
        ctx.wait(GO).await
    };
    let _worker = diary.worker(&rig).orchestration(FLOW, flow).start().unwrap();
    diary.set_broken(&["bill"]);
    schedules.create("billing", idle(), FLOW, ()).await.unwrap();
    let (first, second) = (trigger(&rig, "billing").await, trigger(&rig, "billing").await);
    when(&rig, "billing", |it| it.started == 2 && it.running.is_empty()).await;

    diary.set_broken(&[]);
    rig.client.rewind(&first).await.unwrap();
    let third = schedules.trigger("billing").await.unwrap();
    let open = when(&rig, "billing", |it| !it.running.is_empty()).await;
    assert_eq!((&open.running[..], open.waiting), (std::slice::from_ref(&first), 1));
    rig.client.raise(&first, GO, String::new()).await.unwrap();
    let open = when(&rig, "billing", |it| it.started == 3).await;
    assert_eq!((&open.running[..], &open.last_failure), (&[third][..], &None));

    rig.rule("A run of a deleted schedule can still be rewound.");
    schedules.delete("billing").await.unwrap();
    rig.client.rewind(&second).await.unwrap();
    rig.client.raise(&second, GO, "done".to_owned()).await.unwrap();
    assert_eq!(rig.result::<String>(&second).await, "done");
}

pub(crate) async fn a_put_creates_or_changes_and_keeps_counts_and_open_runs(rig: Rig) {
    rig.rule("A put that changes nothing writes nothing, and keeps an operator's pause.");
    let schedules = rig.client.schedules();
    let revision = async || rig.store.head(&id("@schedule:s")).await.unwrap().revision;
    assert!(schedules.put("s", idle(), WAIT, "old ".to_owned()).await.unwrap());
    schedules.pause("s").await.unwrap();
    let before = revision().await;
    assert!(!schedules.put("s", idle(), WAIT, "old ".to_owned()).await.unwrap());
    assert_eq!(revision().await, before);
    schedules.resume("s").await.unwrap();

    rig.rule("A change keeps the counts and the open run, and applies to the next run.");
    let worker = cast(rig.worker()).start().unwrap();
    let first = trigger(&rig, "s").await;
    let mut text = String::new();
    for _ in 0..3 {
        text = random_text(10_000);
        let hourly = Schedule::every(Duration::from_secs(3600));
        assert!(!schedules.put("s", hourly, ECHO.tag("k", "v"), text.clone()).await.unwrap());
    }
    let second = schedules.trigger("s").await.unwrap();
    let changed = schedules.get("s").await.unwrap().unwrap();
    assert_eq!((&*changed.name, changed.started, changed.waiting, changed.tags.len()), ("echo", 1, 1, 1));
    assert_eq!(
        (&changed.running[..], changed.input.decode()),
        (std::slice::from_ref(&first), Ok(text.clone()))
    );
    assert!(changed.next.unwrap() < Timestamp::now() + DAY / 2);
    rig.client.raise(&first, GO, "run".to_owned()).await.unwrap();
    assert_eq!(
        (rig.result::<String>(&first).await, rig.result::<String>(&second).await),
        ("old run".into(), text)
    );

    rig.rule("The inputs that a schedule no longer has are swept, and a bad change leaves it as it was.");
    rig.until("the sweep", || async {
        let pages = rig.store.pages(&id("@schedule:s")).await;
        (pages.iter().map(|page| page.body.len()).sum::<usize>() < 15_000).then_some(())
    })
    .await;
    schedules.put("s", Schedule::cron("often"), ECHO, String::new()).await.unwrap_err();
    assert_eq!(when(&rig, "s", |it| it.running.is_empty()).await.input, changed.input);
    worker.shutdown().await;
    schedules.delete("s").await.unwrap();
    for run in [first, second] {
        rig.client.purge(run).await.unwrap();
    }
    assert_gone(&rig, &["@schedule:s"]).await;
}
