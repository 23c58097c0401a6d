//! Schedules. Most cases give theirs times in the past, so that they wait for no clock.

use std::time::Duration;

use outlast_client::{
    Client, Error, Failure, IfExists, InstanceId, Missed, Overlap, ParentEnd, Query, RetryPolicy, Schedule,
    ScheduleDetails, Status, Timestamp,
};
use outlast_core::limits::LAST_RESULT_BYTES;
use outlast_worker::{Context, Orchestration, Worker};

use super::cast::{ECHO, GO, WAIT, assert_gone, cast, exists};
use crate::{
    faults::{Faults, Link},
    mortal::Mortal,
    rig::Rig,
    samples::random_text,
};

const SECOND: Duration = Duration::from_secs(1);
pub(super) const DAY: Duration = Duration::from_secs(86_400);
/// Returns the time that it is for.
const STAMP: Orchestration<(), Timestamp> = Orchestration::new("stamp");

async fn stamp(ctx: Context, (): ()) -> Result<Timestamp, Failure> {
    Ok(ctx.scheduled().ok_or("no schedule started it")?.time)
}

fn this_second() -> Timestamp {
    Timestamp::from_millis(Timestamp::now().as_millis() / 1000 * 1000)
}

/// One that fires only when it is triggered.
pub(super) fn idle() -> Schedule {
    Schedule::every(DAY)
}

/// One whose only time is long past, and the id of that run in the schedule `id`.
fn once(id: &str) -> (Schedule, String) {
    let time = Timestamp::EPOCH + DAY;
    (idle().start_at(time).end_at(time), format!("{id}@1970-01-02T00:00:00Z"))
}

pub(super) async fn when(rig: &Rig, id: &str, is_it: impl Fn(&ScheduleDetails) -> bool) -> ScheduleDetails {
    rig.until(("the schedule", id), || async {
        let found = rig.client.schedules().get(id).await.unwrap().expect("the schedule exists");
        assert_eq!(found.stall_reason, None);
        is_it(&found).then_some(found)
    })
    .await
}

/// Waits until it has no time left and no run open.
pub(super) async fn spent(rig: &Rig, id: &str) -> ScheduleDetails {
    when(rig, id, |it| it.next.is_none() && it.waiting == 0 && it.running.is_empty()).await
}

pub(super) async fn trigger(rig: &Rig, id: &str) -> InstanceId {
    let run = rig.client.schedules().trigger(id).await.unwrap();
    exists(rig, &run).await;
    run
}

pub(crate) async fn each_time_fires_once_and_not_early_on_three_workers(rig: Rig) {
    rig.rule("Each time of a schedule starts one run, at that time or later, however many workers run.");
    let mut workers = Vec::new();
    for _ in 0..3 {
        workers.push(Worker::builder(rig.connect().await).orchestration(STAMP, stamp).start().unwrap());
    }
    let first = this_second() + SECOND;
    let times = [0, 1, 2].map(|n| first + SECOND * n);
    let schedule = Schedule::cron("* * * * * *").time_zone("Asia/Kathmandu").start_at(first).end_at(times[2]);
    let schedule = schedule.overlap(Overlap::Allow).missed(Missed::CatchUp(DAY));
    rig.client.schedules().create("tick", schedule, STAMP, ()).await.unwrap();
    // A second start for one time would find its id taken, and count as skipped.
    let end = spent(&rig, "tick").await;
    assert_eq!((end.started, end.skipped), (3, 0));
    for time in times {
        let run = rig.client.get(format!("tick@{time}")).await.unwrap().unwrap();
        assert_eq!(run.output.decode(), Ok(time));
        assert!(run.created_at >= time, "{run:?}");
    }
    let runs = || async { rig.client.list().schedule("tick").await.unwrap().instances };
    rig.until("three runs in the listing", || async { (runs().await.len() == 3).then_some(()) }).await;
    assert_eq!(rig.client.list().schedule("tock").await.unwrap().instances, []);
}

pub(crate) async fn a_schedule_is_steered_with_no_worker(rig: Rig) {
    rig.rule("Create, pause, resume and delete take effect at once, and show in get and list.");
    let (schedules, start) = (rig.client.schedules(), this_second() - DAY / 2);
    let get = async |id| schedules.get(id).await.unwrap().unwrap();
    for id in ["a", "b", "c"] {
        schedules.create(id, idle().start_at(start), ECHO.tag("k", "v"), id.into()).await.unwrap();
    }
    let taken = schedules.create("a", idle(), ECHO, String::new()).await;
    assert!(matches!(taken, Err(Error::ScheduleExists { .. })), "{taken:?}");
    let a = get("a").await;
    assert_eq!(
        (a.name.as_str(), a.next, a.input.text(), a.tags.len()),
        ("echo", Some(start), Some("\"a\""), 1)
    );
    for id in ["a", "a", "b"] {
        schedules.pause(id).await.unwrap();
    }
    schedules.resume("b").await.unwrap();
    assert_eq!((get("a").await.next, get("b").await.next), (None, Some(start + DAY)));
    assert!(schedules.delete("c").await.unwrap());
    assert!(!schedules.delete("c").await.unwrap());
    assert_eq!(schedules.get("c").await.unwrap(), None);
    assert!(matches!(schedules.pause("c").await, Err(Error::NoSuchSchedule { .. })));
    assert!(matches!(schedules.trigger("c").await, Err(Error::NoSuchSchedule { .. })));
    rig.until("two pages of one schedule", || async {
        let first = schedules.list().page_size(1).await.unwrap();
        let second = schedules.list().page_size(1).after(first.next?).await.unwrap();
        let pages = first.schedules.iter().chain(&second.schedules);
        let found: Vec<_> = pages.map(|it| (it.id.as_str(), it.schedule.paused)).collect();
        (found == [("b", false), ("a", true)] && second.next.is_none()).then_some(())
    })
    .await;

    rig.rule("A paused schedule runs only what is triggered, and a deleted one leaves only its runs.");
    let worker = cast(rig.worker()).start().unwrap();
    let run = trigger(&rig, "a").await;
    assert_eq!(rig.result::<String>(&run).await, "a");
    let end = spent(&rig, "a").await;
    assert_eq!((end.started, end.last_run.as_ref()), (1, Some(&run)));
    worker.shutdown().await;
    assert!(schedules.delete("a").await.unwrap() && schedules.delete("b").await.unwrap());
    assert_eq!(rig.client.purge(&run).await.unwrap(), 1);
    assert_gone(&rig, &["@schedule:a", "@schedule:b", "@schedule:c"]).await;
}

pub(crate) async fn a_bad_schedule_is_refused_by_its_field(rig: Rig) {
    rig.rule("A bad schedule is refused when it is given, and the error names the field.");
    let daily = || Schedule::cron("@daily");
    for (field, schedule, orchestration) in [
        ("`cron`", Schedule::cron(""), STAMP),
        ("`cron`", Schedule::cron("61 * * * *"), STAMP),
        ("`cron`", Schedule::cron("*/0 * * * *"), STAMP),
        ("`cron`", Schedule::cron("é ß ٣ * *"), STAMP),
        ("`cron`", Schedule::cron("0 0 30 2 *"), STAMP),
        ("`cron`", Schedule::cron("1,".repeat(200) + "1 * * * *"), STAMP),
        ("`time_zone`", daily().time_zone("Mars/Olympus_Mons"), STAMP),
        ("`time_zone`", daily().time_zone(""), STAMP),
        ("`time_zone`", idle().time_zone("Europe/Berlin"), STAMP),
        ("`every`", Schedule::every(SECOND / 2), STAMP),
        ("`every`", Schedule::every(Duration::MAX), STAMP),
        ("`end_at`", daily().end_at(Timestamp::EPOCH), STAMP),
        ("`missed`", daily().missed(Missed::CatchUp(Duration::ZERO)), STAMP),
        ("`overlap`", daily().missed(Missed::CatchUp(DAY)).overlap(Overlap::Cancel), STAMP),
        ("`id`", daily(), STAMP.id("mine")),
        ("`start_at`", daily(), STAMP.start_at(Timestamp::MAX)),
        ("`on_parent_end`", daily(), STAMP.on_parent_end(ParentEnd::Cancel)),
        ("`attempts`", daily(), STAMP.retry(RetryPolicy::attempts(0))),
    ] {
        let refused = rig.client.schedules().create("bad", schedule, orchestration, ()).await;
        assert!(
            matches!(&refused, Err(Error::Invalid(it)) if it.to_string().contains(field)),
            "{field}: {refused:?}"
        );
    }
    let unnamed = rig.client.schedules().create("", daily(), STAMP, ()).await.unwrap_err();
    assert_eq!(unnamed.to_string(), "the schedule's id must not be empty");
    assert_gone(&rig, &["@schedule:bad"]).await;
}

pub(crate) async fn a_schedule_is_no_instance(rig: Rig) {
    rig.rule("No call for instances sees a schedule, changes it or takes its place.");
    let (client, head) = (&rig.client, "@schedule:x");
    client.schedules().create("x", idle(), ECHO, String::new()).await.unwrap();
    let before = client.schedules().get("x").await.unwrap();
    client.start(ECHO.id("x"), String::new()).await.unwrap();
    let is_listed = || async { client.schedules().list().await.unwrap().schedules.pop() };
    rig.until("the listing", is_listed).await;
    assert!(client.list().await.unwrap().instances.iter().all(|found| found.id == "x"));
    assert_eq!(client.get(head).await.unwrap(), None);
    for missed in [
        client.terminate(head).await,
        client.cancel(head).await,
        client.suspend(head).await,
        client.raise(head, GO, String::new()).await,
        client.query(head, Query::<(), ()>::new("any"), ()).await,
    ] {
        assert!(matches!(missed, Err(Error::NotFound { .. })), "{missed:?}");
    }
    for refused in [
        client.start(ECHO.id(head), String::new()).if_exists(IfExists::Replace).await.map(drop),
        client.raise("@schedule:y", GO, String::new()).or_start(WAIT, String::new()).await,
        client.restart("x").id("@schedule:y").await.map(drop),
    ] {
        assert!(refused.unwrap_err().to_string().contains("reserved"));
    }
    assert_eq!(client.schedules().get("x").await.unwrap(), before);
}

pub(crate) async fn a_run_has_its_options_and_the_last_outcomes(rig: Rig) {
    rig.rule("Any worker fires a schedule, and each run has the options that it was created with.");
    const RELAY: Orchestration<String, String> = Orchestration::versioned("relay", "2");
    let relay = |ctx: Context, _: String| async move {
        let run = ctx.scheduled().ok_or("no schedule started it")?;
        let last = run.last_result::<String>().unwrap_or_else(|invalid| Some(invalid.to_string()));
        ctx.set_custom_status(&(last, run.last_failure().map(Failure::kind)))?;
        match ctx.wait(GO).await? {
            text if text == "fail" => Err(Failure::new("Broke", text)),
            text if text == "large" => Ok("x".repeat(LAST_RESULT_BYTES - 1)),
            text => Ok(text),
        }
    };
    let options = RELAY.queue("night").timeout(DAY).tag("t", "1").memo("m", "2").header("h", "3");
    let input = random_text(5000);
    rig.client.schedules().create("relay", idle(), options, input.clone()).await.unwrap();
    let _stranger = rig.worker().queue("day").start().unwrap();
    let mut id = trigger(&rig, "relay").await;
    let run = rig.status(&id, Status::Pending).await;
    assert_eq!((run.input.decode(), run.version.as_deref()), (Ok(input), Some("2")));
    assert_eq!((run.schedule.as_deref(), run.parent.as_ref()), (Some("relay"), None));
    assert_eq!((run.terms.queue(), run.terms.timeout()), ("night", Some(DAY)));
    assert_eq!([&run.tags["t"], &run.terms.memo()["m"], &run.terms.headers()["h"]], ["1", "2", "3"]);

    rig.rule("A run is told the last result, and the failure of the run before it.");
    let _worker = rig.worker().queue("night").orchestration(RELAY, relay).start().unwrap();
    let too_large = "the last run's result is too large: 65537 bytes, and the limit is 65536";
    for (end, told) in [
        ("one", (Some("one"), None)),
        ("fail", (Some("one"), Some("Broke"))),
        ("large", (Some(too_large), None)),
    ] {
        rig.client.raise(&id, GO, end.into()).await.unwrap();
        id = trigger(&rig, "relay").await;
        let shown = rig.status(&id, Status::Running).await.summary.custom_status;
        let (last, failure): (Option<String>, Option<String>) = shown.decode().unwrap();
        assert_eq!((last.as_deref(), failure.as_deref()), told);
    }
}

pub(crate) async fn a_run_keeps_its_occasion_through_retries_and_continuing(rig: Rig) {
    rig.rule("A run is one instance through its retries and executions, and only its last outcome counts.");
    const STUBBORN: Orchestration<bool, Timestamp> = Orchestration::new("stubborn");
    let stubborn = |ctx: Context, has_continued: bool| async move {
        match ctx.attempt() {
            1 => Err(Failure::new("Early", "not yet")),
            _ if has_continued => stamp(ctx, ()).await,
            _ => ctx.continue_as_new(true).await,
        }
    };
    let _worker = rig.worker().orchestration(STUBBORN, stubborn).start().unwrap();
    let ((schedule, run), policy) = (once("s"), RetryPolicy::attempts(2).backoff(Duration::ZERO, 1.0));
    rig.client.schedules().create("s", schedule, STUBBORN.retry(policy), false).await.unwrap();
    assert_eq!(spent(&rig, "s").await.last_failure, None);
    assert_eq!(rig.result::<Timestamp>(&run).await, Timestamp::EPOCH + DAY);
    rig.client.restart(&run).id("again").await.unwrap();
    assert_eq!(rig.result::<Timestamp>("again").await, Timestamp::EPOCH + DAY);
}

pub(crate) async fn missed_times_follow_their_policy(rig: Rig) {
    rig.rule("Of the times that passed with no worker, none, the latest or the recent ones run.");
    let latest = this_second() - DAY / 2;
    let policies = [
        ("skip", Missed::Skip, &[][..]),
        ("once", Missed::RunOnce, &[0]),
        ("up", Missed::CatchUp(DAY * 2), &[1, 0]),
    ];
    for (id, missed, _) in policies {
        let schedule = idle().start_at(latest - DAY * 9000).missed(missed);
        rig.client.schedules().create(id, schedule, STAMP, ()).await.unwrap();
    }
    let _worker = rig.worker().orchestration(STAMP, stamp).start().unwrap();
    for (id, _, days_ago) in policies {
        let is_done =
            |it: &ScheduleDetails| it.next == Some(latest + DAY) && it.waiting + it.running.len() == 0;
        assert_eq!(when(&rig, id, is_done).await.started, days_ago.len() as u64, "{id}");
        for time in days_ago.iter().map(|&days| latest - DAY * days) {
            assert_eq!(rig.result::<Timestamp>(&format!("{id}@{time}")).await, time);
        }
    }
}

pub(crate) async fn an_overlap_is_skipped_buffered_or_allowed(rig: Rig) {
    rig.rule("A time that comes behind other runs is skipped, waits, or starts beside them.");
    let schedules = rig.client.schedules();
    // With this many triggered runs ahead of the time: how many then run, wait and were skipped.
    let policies = [
        ("skip", Overlap::Skip, 1, (1, 0, 1)),
        ("one", Overlap::BufferOne, 1, (1, 1, 0)),
        ("full", Overlap::BufferOne, 2, (1, 1, 1)),
        ("all", Overlap::BufferAll, 2, (1, 2, 0)),
        ("allow", Overlap::Allow, 1, (2, 0, 0)),
    ];
    for (id, overlap, ahead, _) in policies {
        schedules.create(id, once(id).0.overlap(overlap), WAIT, String::new()).await.unwrap();
        for _ in 0..ahead {
            schedules.trigger(id).await.unwrap();
        }
    }
    // It has no code, so the runs stay open.
    let _worker = rig.worker().start().unwrap();
    for (id, _, _, counts) in policies {
        let seen = when(&rig, id, |it| it.next.is_none() && it.running.len() >= counts.0).await;
        assert_eq!((seen.running.len(), seen.waiting, seen.skipped), counts, "{id}");
    }
    rig.rule("A run that waits starts when the one before it ends, in any way.");
    rig.client.terminate(&when(&rig, "one", |_| true).await.running[0]).await.unwrap();
    let seen = when(&rig, "one", |it| it.started == 2).await;
    assert_eq!(seen.running, [once("one").1.as_str()]);
    assert_eq!(seen.last_failure.as_ref().map(Failure::kind), Some(Failure::TERMINATED));
}

pub(crate) async fn an_overlap_cancels_or_terminates_the_previous_run(rig: Rig) {
    rig.rule("The earlier run is stopped, and the new one starts only when it has ended.");
    const TIDY: Orchestration<(), ()> = Orchestration::new("tidy");
    let tidy = |ctx: Context, ()| async move {
        ctx.cancelled().await;
        ctx.set_custom_status("tidying")?;
        ctx.shielded().wait(GO).await?;
        ctx.sleep(DAY).await
    };
    let _worker = rig.worker().orchestration(TIDY, tidy).start().unwrap();
    let schedules = rig.client.schedules();
    for (id, overlap, end) in [
        ("cancel", Overlap::Cancel, Status::Cancelled),
        ("terminate", Overlap::Terminate, Status::Terminated),
    ] {
        schedules.create(id, idle().overlap(overlap), TIDY, ()).await.unwrap();
        let first = trigger(&rig, id).await;
        rig.status(&first, Status::Running).await;
        let second = schedules.trigger(id).await.unwrap();
        if overlap == Overlap::Cancel {
            rig.reached(&first, "tidying").await;
            assert_eq!(rig.client.get(&second).await.unwrap(), None);
            rig.client.raise(&first, GO, String::new()).await.unwrap();
        }
        exists(&rig, &second).await;
        assert_eq!(rig.client.get(&first).await.unwrap().unwrap().status, end);
        rig.status(&second, Status::Running).await;
    }
}

pub(crate) async fn a_time_fires_once_through_a_crash_at_every_write(rig: Rig) {
    rig.rule("Wherever a worker dies while it fires a schedule, the time has exactly one run.");
    let (schedules, text) = (rig.client.schedules(), random_text(1000));
    for cut in 1..300 {
        let id = format!("cut-{cut}");
        let (schedule, run) = once(&id);
        schedules.create(&id, schedule, ECHO, text.clone()).await.unwrap();
        let mortal = Mortal::new(rig.store.backend.clone(), cut);
        let doomed =
            Worker::builder(mortal.clone()).lease(SECOND / 10).max_deliveries(u32::MAX).start().unwrap();
        let died = mortal.dies_during(exists(&rig, &run)).await;
        drop(doomed);
        let worker = cast(rig.worker()).max_deliveries(u32::MAX).start().unwrap();
        let end = spent(&rig, &id).await;
        assert_eq!((end.started, end.skipped), (1, 0), "{id}");
        assert_eq!(rig.result::<String>(&run).await, text);
        worker.shutdown().await;
        assert!(schedules.delete(&id).await.unwrap());
        rig.client.purge(&run).await.unwrap();
        assert_gone(&rig, &[&run, &format!("@schedule:{id}")]).await;
        if !died {
            return assert!(cut > 2, "firing took only {cut} writes, so it was not chunked");
        }
    }
    panic!("the schedule had not fired after 300 writes");
}

pub(crate) async fn a_trigger_whose_reply_is_lost_counts_once(rig: Rig) {
    rig.rule("A call for a schedule that is sent again after a lost reply counts once.");
    let faults = Faults::new(rig.connect().await);
    faults.set(Link::Lossy);
    let schedules = Client::new(faults.clone()).patience(DAY).schedules();
    let _worker = cast(rig.worker()).start().unwrap();
    schedules.create("lossy", idle().paused(), ECHO, String::new()).await.unwrap();
    for _ in 0..3 {
        schedules.trigger("lossy").await.unwrap();
    }
    let end = spent(&rig, "lossy").await;
    assert_eq!((end.started, end.skipped), (3, 0));
    assert!(faults.failures.get() >= 4);
}
