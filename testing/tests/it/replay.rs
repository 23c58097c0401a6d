//! Replaying a history against the same code, and against changed code.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use outlast_client::HistoryEvent;
use outlast_testing::{Divergence, ReplayError, Replayer, Sandbox, SavedHistory};
use outlast_worker::{Activity, Context, Orchestration};

use crate::DAY;

const FLOW: Orchestration<u32, ()> = Orchestration::new("flow");

/// Each letter is one thing to do, and any other is the name of an activity.
async fn follow(ctx: Context, script: &'static str) -> outlast_worker::Result<()> {
    for letter in script.chars() {
        match letter {
            'S' => ctx.sleep(DAY).await?,
            'E' => _ = ctx.side_effect(|| 1)?,
            'P' => panic!("no"),
            '?' if ctx.patched("x") => ctx.call(Activity::new("c"), ()).await?,
            '?' => {}
            '2' => _ = ctx.change_version("x", 2..=2),
            name => ctx.call(Activity::named(name), ()).await?,
        }
    }
    Ok(())
}

/// The history of `script`, half a day after its start.
pub(crate) async fn record(script: &'static str) -> Result<SavedHistory> {
    let mut builder = Sandbox::builder().orchestration(FLOW, move |ctx, _| follow(ctx, script));
    for name in ["a", "b", "c"] {
        builder = builder.fake(Activity::<(), ()>::new(name), Ok);
    }
    let sandbox = builder.start().await?;
    sandbox.client().start(FLOW.id("one"), 0).await?;
    sandbox.advance(DAY / 2).await;
    Ok(sandbox.client().history("one").save().await?)
}

pub(crate) fn replayer(script: &'static str) -> Replayer {
    Replayer::new(|worker| worker.orchestration(FLOW, move |ctx, _| follow(ctx, script))).unwrap()
}

fn divergence(history: &SavedHistory, script: &'static str) -> Divergence {
    match replayer(script).replay(history) {
        Err(ReplayError::Diverged(divergence)) => *divergence,
        other => panic!("{script} gave {other:?}"),
    }
}

#[tokio::test]
async fn the_same_code_replays_and_so_does_a_change_that_is_patched_or_not_yet_reached() -> Result<()> {
    for (old, new) in [("aEb", "aEb"), ("ab", "a?b"), ("a?b", "a?b"), ("aSb", "aSc")] {
        replayer(new).replay(&record(old).await?)?;
    }
    Ok(())
}

#[tokio::test]
async fn a_changed_step_is_reported_with_its_event() -> Result<()> {
    let found = divergence(&record("abc").await?, "acc");
    assert!(matches!(&found.event, HistoryEvent::ActivityScheduled { step: 2, name, .. } if name == "b"));
    assert_eq!(found.expected.as_deref(), Some("activity \"b\" (step 2)"));
    assert_eq!(found.actual.as_deref(), Some("activity \"c\" (step 2)"));
    assert_eq!(
        found.to_string(),
        "the replay of \"one\" stops at event 5: the code no longer matches the history: expected activity \"b\" \
         (step 2), actual activity \"c\" (step 2)"
    );
    Ok(())
}

#[tokio::test]
async fn every_sort_of_change_is_placed() -> Result<()> {
    let cases = [
        ("ab", "abc", "Completed", "completion", "activity \"c\" (step 3)"),
        ("ab", "a", "ActivityScheduled", "activity \"b\" (step 2)", "completion"),
        ("aS", "ab", "TimerCreated", "a sleep timer (step 2)", "activity \"b\" (step 2)"),
        ("aEb", "ab", "SideEffect", "a side effect", "no step"),
        ("ab", "aEb", "ActivityCompleted", "no such value", "a side effect"),
        ("a?", "a2c", "Patched", "version 1 of the change \"x\"", "versions 2 to 2"),
    ];
    for (old, new, event, expected, actual) in cases {
        let history = record(old).await?;
        let found = divergence(&history, new);
        assert!(format!("{:?}", found.event).starts_with(event), "{old} to {new}: {found:?}");
        assert_eq!(history.events()[found.index], found.event);
        assert_eq!((found.expected.as_deref(), found.actual.as_deref()), (Some(expected), Some(actual)));
    }
    Ok(())
}

#[tokio::test]
async fn a_panic_is_reported_at_the_event_that_led_to_it() -> Result<()> {
    let found = divergence(&record("abc").await?, "abP");
    assert!(matches!(found.event, HistoryEvent::ActivityCompleted { step: 2, .. }), "{found:?}");
    assert_eq!((&*found.reason, found.expected), ("the orchestration panicked: no", None));
    Ok(())
}

#[tokio::test]
async fn code_is_chosen_by_version() -> Result<()> {
    let history = record("a").await?;
    let under = |version| {
        Replayer::new(|worker| worker.orchestration(FLOW.version(version), |ctx, _| follow(ctx, "a")))
    };
    under("*")?.replay(&history)?;
    let error = under("2")?.replay(&history).unwrap_err();
    assert_eq!(error.to_string(), "no code is registered for orchestration \"flow\" with no version");
    Ok(())
}

#[tokio::test]
async fn each_execution_replays_with_its_own_random_values() -> Result<()> {
    let flow = |ctx: Context, left: u32| async move {
        drop(ctx.call(Activity::<(), ()>::named(ctx.uuid().to_string()), ()));
        if left == 0 { Ok(()) } else { ctx.continue_as_new(left - 1).await }
    };
    let sandbox = Sandbox::builder().orchestration(FLOW, flow).start().await?;
    sandbox.run(FLOW.id("one"), 2).await?;
    let replayer = Replayer::new(|worker| worker.orchestration(FLOW, flow))?;
    for number in 0..=2 {
        let saved = sandbox.client().history("one").execution(number).save().await?;
        assert_eq!(saved.execution_id().number(), number);
        replayer.replay(&SavedHistory::from_bytes(&saved.to_bytes())?)?;
    }
    Ok(())
}

#[tokio::test]
async fn a_history_that_was_rewound_replays() -> Result<()> {
    static MENDED: AtomicBool = AtomicBool::new(false);
    let sandbox = Sandbox::builder()
        .orchestration(FLOW, |ctx, _| follow(ctx, "aa"))
        .fake(Activity::new("a"), |()| if MENDED.swap(true, Relaxed) { Ok(()) } else { Err("down".into()) })
        .start()
        .await?;
    let run = sandbox.client().start(FLOW, 0).await?;
    assert!(sandbox.result(&run).await.unwrap_err().failure().is_some());
    sandbox.client().rewind(run.id()).await?;
    sandbox.result(&run).await?;

    let history = sandbox.client().history(run.id()).save().await?;
    replayer("aa").replay(&history)?;
    assert_eq!(divergence(&history, "ab").expected.as_deref(), Some("activity \"a\" (step 2)"));
    Ok(())
}
