//! Rewinding, restarting and resuming without repeating an effect, and what `show` says and advises about that.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use outlast_worker::{Activity, ActivityContext, Context, Event, Failure, Orchestration, Result};
use serde_json::json;

use crate::hub::{Hub, assert_says};

const CHARGE: Activity<(), ()> = Activity::new("charge");
const SHIP: Activity<(), ()> = Activity::new("ship");
const REFUND: Activity<(), ()> = Activity::new("refund");
const GO: Event<()> = Event::new("go");

/// A hub whose activities take effect once for each idempotency key, unless they are broken.
struct Shop {
    hub: Hub,
    books: Arc<Mutex<Books>>,
}

#[derive(Default)]
struct Books {
    broken: Vec<&'static str>,
    /// Each effect with its key.
    effects: Vec<(&'static str, String)>,
}

async fn plain(ctx: Context, (): ()) -> Result<()> {
    ctx.call(CHARGE, ()).await?;
    ctx.call(SHIP, ()).await
}

async fn saga(ctx: Context, (): ()) -> Result<()> {
    let saga = ctx.saga();
    saga.run(async {
        ctx.call(CHARGE, ()).await?;
        saga.undo_with(REFUND, ());
        ctx.call(SHIP, ()).await
    })
    .await
}

/// Refunds outside a saga.
async fn manual(ctx: Context, (): ()) -> Result<()> {
    let shipped = plain(ctx.clone(), ()).await;
    if shipped.is_err() {
        ctx.call(REFUND, ()).await?;
    }
    shipped
}

async fn hasty(ctx: Context, (): ()) -> Result<()> {
    ctx.wait(GO.timeout(Duration::from_millis(1))).await?.ok_or_else(|| "nobody came".into())
}

async fn payment(ctx: Context, (): ()) -> Result<()> {
    ctx.call(CHARGE, ()).await?;
    ctx.wait(GO).await
}

/// Calls the orchestration that it is given, as the child `ID-child`.
async fn parent(ctx: Context, name: String) -> Result<()> {
    ctx.call(Orchestration::named(name).id(format!("{}-child", ctx.instance_id())), ()).await
}

impl Shop {
    fn with_broken(broken: &[&'static str]) -> Self {
        let books = Arc::new(Mutex::new(Books { broken: broken.to_vec(), ..Books::default() }));
        let hub = Hub::with_code(|builder| {
            let builder = builder
                .orchestration(Orchestration::new("plain"), plain)
                .orchestration(Orchestration::new("saga"), saga)
                .orchestration(Orchestration::new("manual"), manual)
                .orchestration(Orchestration::new("hasty"), hasty)
                .orchestration(Orchestration::new("payment"), payment)
                .orchestration(Orchestration::new("parent"), parent);
            ["charge", "ship", "refund"].into_iter().fold(builder, |builder, name| {
                let books = books.clone();
                builder.activity(Activity::new(name), move |ctx: ActivityContext, ()| {
                    std::future::ready(books.lock().unwrap().enter(name, ctx.idempotency_key().to_string()))
                })
            })
        });
        Self { hub, books }
    }

    fn fix(&self) {
        self.books.lock().unwrap().broken.clear();
    }

    fn effects(&self) -> Vec<&'static str> {
        self.books.lock().unwrap().effects.iter().map(|(name, _)| *name).collect()
    }

    /// The commands that `show` advises, but for those that read a history.
    fn advice(&self, id: &str) -> Vec<String> {
        let shown = self.hub.ok(&format!("show {id}"));
        let commands = shown.lines().filter_map(|line| line.strip_prefix("outlast ")?.split('#').next());
        commands.map(|line| line.trim().to_owned()).filter(|line| !line.starts_with("history")).collect()
    }
}

impl Books {
    fn enter(&mut self, name: &'static str, key: String) -> Result<()> {
        if self.broken.contains(&name) {
            let failure = Failure::new("Broken", format!("{name} is broken"));
            // A compensation would otherwise be retried for minutes.
            return Err(if name == "refund" { failure.permanent() } else { failure });
        }
        let effect = (name, key);
        if !self.effects.contains(&effect) {
            self.effects.push(effect);
        }
        Ok(())
    }
}

#[test]
fn a_dry_run_of_a_rewind_shows_its_plan_and_changes_nothing() {
    let shop = Shop::with_broken(&["ship"]);
    let hub = &shop.hub;
    hub.fails(5, "start plain --id o --wait");
    assert_says(
        &hub.ok("rewind o --dry-run"),
        &["Runs again step 2, activity ship Kept step 1, activity charge Forgotten no step"],
    );
    let step = |step, name| json!([{"instance": "o", "step": step, "kind": "activity", "name": name}]);
    assert_eq!(
        hub.json("rewind o --dry-run"),
        json!({"id": "o", "again": step(2, "ship"), "kept": step(1, "charge"), "forgotten": [], "dry_run": true})
    );
    assert!(!hub.ok("history o").contains("rewound"));
    hub.fails(2, "rewind o --step 9");
    // A restart would send the charge again.
    assert_eq!(shop.advice("o"), ["rewind o"]);
}

#[test]
fn a_rewind_that_would_forget_an_effect_needs_force() {
    let shop = Shop::with_broken(&["ship"]);
    let hub = &shop.hub;
    hub.fails(5, "start manual --id o --wait");
    shop.fix();
    for flags in ["", "--dry-run"] {
        assert_says(
            &hub.fails(4, &format!("rewind o --step 2 {flags}")),
            &["\"refund\" (step 3)", "--force"],
        );
    }
    assert_eq!(shop.advice("o"), ["rewind o"]);
    assert_says(&hub.ok("rewind o --step 2 --force --dry-run"), &["Forgotten step 3, activity refund"]);
    assert_eq!(hub.ok("rewind o --step 1 --force"), "o: rewound to step 1\n");
    hub.ok("wait o");
    assert_eq!(shop.effects(), ["charge", "refund", "charge", "ship"]);
}

#[test]
fn a_refused_rewind_does_not_stop_those_of_other_ids() {
    let shop = Shop::with_broken(&["ship"]);
    let hub = &shop.hub;
    hub.fails(5, "start saga --id undone --wait");
    hub.fails(5, "start plain --id o --wait");
    shop.fix();
    assert_says(&hub.fails(4, "rewind undone o"), &["--step 1", "1 of 2"]);
    hub.ok("wait o");
    assert_eq!(hub.ids("--status failed"), ["undone"]);
}

#[test]
fn show_lists_what_a_saga_owes_and_has_undone_and_its_advice_works() {
    let shop = Shop::with_broken(&["ship", "refund"]);
    let hub = &shop.hub;
    hub.fails(5, "start saga --id o --wait");
    assert_says(&hub.ok("show o"), &["Still owed refund"]);
    assert_eq!(shop.advice("o"), ["rewind o"]);

    shop.fix();
    hub.ok("rewind o");
    hub.fails(5, "wait o");
    let shown = hub.ok("show o");
    assert_says(&shown, &["Compensated step", ", activity refund"]);
    assert!(!shown.contains("Still owed") && !shown.contains("Not undone"), "{shown}");
    assert_says(&hub.ok("history o"), &["compensation refund completed"]);
    assert_eq!(shop.advice("o"), ["rewind --step 1 o", "restart o"]);

    hub.ok("rewind --step 1 o");
    hub.ok("wait o");
    assert_eq!(shop.effects(), ["charge", "refund", "charge", "ship"]);
}

#[test]
fn show_advises_going_back_to_a_timer_that_beat_an_event() {
    let shop = Shop::with_broken(&[]);
    shop.hub.fails(5, "start hasty --id o --wait");
    assert_eq!(shop.advice("o"), ["rewind o", "rewind --step 1 o", "restart o"]);
    shop.hub.ok("rewind --step 1 o");
}

#[test]
fn a_failed_child_points_to_its_parent_and_the_parent_goes_on_with_it() {
    let shop = Shop::with_broken(&["ship"]);
    let hub = &shop.hub;
    hub.fails(5, "start parent --id p --input \"plain\" --wait");
    assert_eq!(shop.advice("p-child"), ["show p"]);
    assert_eq!(shop.advice("p"), ["show p-child", "rewind p"]);
    assert_says(&hub.ok("rewind p --dry-run"), &["step 2 of p-child, activity ship", "step 1 of p-child"]);
    hub.ok("purge p-child");
    assert_says(&hub.fails(4, "rewind p"), &["was purged"]);
    assert_eq!(shop.advice("p"), [""; 0]);
}

#[test]
fn the_restart_of_a_completed_instance_lists_its_steps_and_needs_a_yes() {
    let shop = Shop::with_broken(&[]);
    let hub = &shop.hub;
    hub.ok("start plain --id o --wait");
    let listed = "Runs again step 1, activity charge step 2, activity ship";
    for flags in ["", "--new-id twin", "--keys new"] {
        assert_says(&hub.fails(2, &format!("restart o {flags}")), &[listed, "no terminal", "--yes"]);
    }
    assert_says(&hub.ok("restart o --dry-run"), &[listed]);
    assert_eq!(hub.json("show o")["execution"], 0);

    hub.ok("restart o --yes --wait");
    assert_eq!(shop.effects(), ["charge", "ship", "charge", "ship"]);
    assert_says(&hub.ok("show o"), &["Before this execution 0 completed", "outlast history --execution 0 o"]);
    assert_says(&hub.ok("history --execution 0 o"), &["activity ship completed"]);
}

#[cfg(target_os = "linux")]
#[test]
fn a_terminal_is_asked_before_a_completed_instance_is_restarted() {
    use crate::bulk::answer;

    let shop = Shop::with_broken(&[]);
    let hub = &shop.hub;
    hub.ok("start plain --id o --wait");
    assert_eq!(answer(hub, "restart o", "show o", "\n"), Some(1));
    assert_eq!(answer(hub, "restart o", "restart o --yes --wait", "y\n"), Some(4));
    assert_eq!(answer(hub, "restart o --wait", "show o", "y\n"), Some(0));
    assert_eq!(shop.effects().len(), 6);
}

#[test]
fn keys_that_are_in_doubt_are_left_to_the_operator() {
    for (keys, effects) in
        [("same", &["charge", "refund", "ship"][..]), ("new", &["charge", "refund", "charge", "ship"])]
    {
        let shop = Shop::with_broken(&["ship"]);
        shop.hub.fails(5, "start manual --id o --wait");
        shop.fix();
        for flags in ["", "--dry-run", "--yes"] {
            assert_says(&shop.hub.fails(4, &format!("restart o {flags}")), &["(step 3)", "--keys same"]);
        }
        shop.hub.ok(&format!("restart o --keys {keys} --wait"));
        assert_eq!(shop.effects(), effects);

        let shop = Shop::with_broken(&["ship"]);
        shop.hub.ok("start manual --id o --attempts 2");
        assert_says(&shop.hub.until("show o", "stalled"), &["Before this execution 0 failed"]);
        shop.fix();
        assert_eq!(shop.advice("o"), ["resume --keys same o", "resume --keys new o"]);
        shop.hub.fails(4, "resume o");
        assert_says(&shop.hub.ok(&format!("resume o --keys {keys}")), &[&format!("{keys} keys")]);
        shop.hub.ok("wait o");
        assert_eq!(shop.effects(), effects);
        assert_says(&shop.hub.ok("resume o --keys new"), &["left as it is"]);
    }
}

#[test]
fn a_retry_that_was_given_its_keys_does_not_stall() {
    let shop = Shop::with_broken(&["ship"]);
    shop.hub.fails(5, "start manual --attempts 2 --retry-keys new --wait");
    assert_eq!(shop.effects(), ["charge", "refund", "charge", "refund"]);
}

#[test]
fn a_terminate_cancels_a_child_unless_it_is_spared() {
    let shop = Shop::with_broken(&[]);
    let hub = &shop.hub;
    for id in ["a", "b"] {
        hub.ok(&format!("start parent --id {id} --input \"payment\""));
        hub.until(&format!("history {id}-child"), "charge completed");
    }
    assert_says(&hub.ok("show a-child"), &["If that ends cancel if abandoned"]);
    hub.fails(2, "terminate a --spare-children --cascade");
    hub.ok("terminate a --spare-children");
    hub.ok("raise a-child go");
    hub.ok("wait a-child");

    hub.ok("terminate b");
    assert_says(&hub.fails(5, "wait b-child"), &["was cancelled"]);
    assert_says(&hub.ok("show b"), &["Stopped children did step 1 of b-child, activity charge"]);
    assert_says(&hub.ok("show b-child"), &["Not undone step 1, activity charge"]);
}
