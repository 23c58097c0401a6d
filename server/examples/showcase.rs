//! Fills a hub with a shop's instances in every state, for the dashboard to show, and then goes on as its
//! worker: `cargo run --example showcase -- outlast.db [STEPS]`.
//!
//! With `STEPS`, it also runs an import of that many steps, to try a long history.

use std::{
    env,
    error::Error,
    future::pending,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, SystemTime},
};

use outlast_client::{Client, Overlap, Schedule, Status};
use outlast_sqlite::Sqlite;
use outlast_worker::{
    Activity, ActivityContext, Context, Entity, EntityContext, Event, Failure, Operation, Orchestration,
    Result, RetryPolicy, Worker, graph::Graph,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::sleep;

type Done = Result<(), Box<dyn Error>>;

const DAY: Duration = Duration::from_secs(86_400);
const THRICE: RetryPolicy = RetryPolicy::attempts(3).backoff(Duration::from_millis(120), 2.0);
const MARKUP: &str = r#"<img src=x onerror="alert(1)"><script>alert(2)</script> & 'co' /?#%"#;

const ORDER: Orchestration<Order, Value> = Orchestration::new("order");
const PACKING: Orchestration<Vec<String>, String> = Orchestration::new("packing");
const RENEWAL: Orchestration<String, ()> = Orchestration::new("renewal");
const MONITOR: Orchestration<u32, ()> = Orchestration::new("price_monitor");
const RELEASE: Orchestration<String, ()> = Orchestration::new("release");
const REPORT: Orchestration<String, String> = Orchestration::new("report");
const IMPORT: Orchestration<u32, u32> = Orchestration::new("import");
const TRIP: Orchestration<String, String> = Orchestration::new("trip");
const GIFT: Orchestration<String, String> = Orchestration::new("gift");
const REVIEW: Orchestration<String, ()> = Orchestration::new("<b>review</b>");

const CHARGE: Activity<Order, Value> = Activity::new("charge_card").retry(THRICE);
const BOOK: Activity<String, String> = Activity::new("book_carrier").retry(THRICE);
const FREE_ROOM: Activity<String, ()> = Activity::new("free_room");
const COPY: Activity<u32, u32> = Activity::new("copy_row");
const MODERATE: Activity<String, ()> = Activity::new("<i>moderate</i>");
const APPROVAL: Event<bool> = Event::new("approval");

const STOCK: Entity<Stock> = Entity::new("stock");
const ADJUST: Operation<Stock, i64, i64> = STOCK.operation("adjust");

/// Steps that only take some time. Each has a name of its own, so that histories read well.
const CHORES: [&str; 11] = [
    "pick",
    "print_label",
    "send_email",
    "check_plan",
    "fetch_prices",
    "compile",
    "run_tests",
    "deploy",
    "hold_room",
    "take_points",
    "return_points",
];

/// The carrier is away while the hub is filled, so a rewind mends what failed then.
static IS_CARRIER_BACK: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Serialize, Deserialize)]
struct Order {
    customer: String,
    items: Vec<String>,
    cents: u64,
    country: String,
}

#[derive(Default, Serialize, Deserialize)]
struct Stock {
    on_hand: i64,
    movements: u64,
}

async fn order(ctx: Context, order: Order) -> Result<Value> {
    for item in &order.items {
        ctx.call(ADJUST.key(item), -1).await?;
    }
    if order.cents > 50_000 {
        ctx.set_custom_status("awaiting approval")?;
        if ctx.wait(APPROVAL.timeout(DAY * 3)).await? != Some(true) {
            return Err(Failure::new("NotApproved", "nobody approved the order"));
        }
        ctx.clear_custom_status();
    }
    let payment = ctx.call(CHARGE, order.clone()).await?;
    ctx.sleep(Duration::from_millis(200)).await?;
    let parcel = ctx.call(PACKING.id(format!("{}-packing", ctx.instance_id())), order.items).await?;
    let tracking = ctx.call(BOOK, order.country).await?;
    ctx.call(chore("send_email"), order.customer).await?;
    Ok(json!({ "payment": payment, "parcel": parcel, "tracking": tracking }))
}

async fn packing(ctx: Context, items: Vec<String>) -> Result<String> {
    ctx.all(items.into_iter().map(|item| ctx.call(chore("pick"), item))).await?;
    ctx.call(chore("print_label"), "parcel".into()).await
}

/// A deploy that changes `first_step` stalls the renewals that are under way.
async fn renewal(ctx: Context, customer: String, first_step: &'static str) -> Result<()> {
    ctx.call(chore(first_step), customer).await?;
    ctx.set_custom_status("awaiting approval")?;
    ctx.wait(APPROVAL).await.map(drop)
}

async fn monitor(ctx: Context, round: u32) -> Result<()> {
    ctx.call(chore("fetch_prices"), format!("round {round}")).await?;
    ctx.sleep(if round < 3 { Duration::from_millis(100) } else { DAY / 24 }).await?;
    ctx.continue_as_new(round + 1).await
}

async fn release(ctx: Context, version: String) -> Result<()> {
    let mut graph = Graph::new(&ctx, format!("release {version}"));
    let mut tested = Vec::new();
    for part in ["shop", "api", "mobile"] {
        let input = format!("{part} {version}");
        let built = graph.task(format!("build {part}")).call(chore("compile"), |()| input);
        tested.push(graph.task(format!("test {part}")).needs(built).call(chore("run_tests"), |built| built));
    }
    let staged = graph.task("stage").after(tested).call(chore("deploy"), |()| "staging".into());
    let approved = graph.task("sign off").describe("Someone tries it first").after(staged).wait(APPROVAL);
    for region in ["eu", "us"] {
        graph.task(format!("deploy {region}")).after(approved).call(chore("deploy"), move |()| region.into());
    }
    graph.run().await.map(drop)
}

async fn import(ctx: Context, rows: u32) -> Result<u32> {
    ctx.all_bounded(500, (0..rows).map(|row| ctx.call(COPY, row))).await?;
    Ok(rows)
}

/// A saga, which frees the room if the journey cannot be booked.
async fn trip(ctx: Context, city: String) -> Result<String> {
    let saga = ctx.saga();
    saga.run(async {
        ctx.call(chore("hold_room"), city.clone()).await?;
        saga.undo_with(FREE_ROOM, city);
        ctx.call(BOOK, "NO".into()).await
    })
    .await
}

/// It refunds outside a saga, so the engine cannot tell which keys another attempt needs.
async fn gift(ctx: Context, customer: String) -> Result<String> {
    ctx.call(chore("take_points"), customer.clone()).await?;
    let tracking = ctx.call(BOOK, "NO".into()).await;
    if tracking.is_err() {
        ctx.call(chore("return_points"), customer).await?;
    }
    tracking
}

async fn review(ctx: Context, text: String) -> Result<()> {
    ctx.set_custom_status(&text)?;
    ctx.call(MODERATE, text).await
}

fn chore(name: &str) -> Activity<String, String> {
    Activity::named(name)
}

async fn do_chore(name: &'static str, input: String) -> Result<String> {
    let spread = name.bytes().chain(input.bytes()).map(u64::from).sum::<u64>() % 120;
    sleep(Duration::from_millis(40 + spread)).await;
    if name == "run_tests" && input.contains("mobile 2.4.0") {
        return Err(Failure::new("TestsFailed", "3 of 412 tests failed"));
    }
    Ok(format!("{name}: {input}"))
}

async fn charge(ctx: ActivityContext, order: Order) -> Result<Value> {
    sleep(Duration::from_millis(90)).await;
    if order.items.len() > 1 && ctx.attempt() == 1 {
        return Err(Failure::new("GatewayTimeout", "the payment gateway did not answer in time"));
    }
    // Past 2^53, where a JavaScript number would lose its last digits.
    Ok(json!({ "reference": 9_007_199_254_740_993_u64, "cents": order.cents, "captured": true }))
}

async fn book(_: ActivityContext, country: String) -> Result<String> {
    sleep(Duration::from_millis(110)).await;
    if country == "NO" && !IS_CARRIER_BACK.load(Relaxed) {
        let failure = Failure::new("CarrierUnavailable", "the carrier's booking service answered 503");
        return Err(failure.with_cause("POST /v2/bookings failed").with_cause("down for maintenance"));
    }
    Ok(format!("{country}-4471-0932"))
}

async fn free_room(_: ActivityContext, city: String) -> Result<()> {
    if city == "Bergen" && !IS_CARRIER_BACK.load(Relaxed) {
        return Err(Failure::new("HotelClosed", "the hotel takes no cancellations today").permanent());
    }
    Ok(())
}

fn adjust(entity: &mut EntityContext<Stock>, by: i64) -> Result<i64> {
    let Stock { on_hand, movements } = entity.get()?.unwrap_or_default();
    entity.set(&Stock { on_hand: on_hand + by, movements: movements + 1 })?;
    Ok(on_hand + by)
}

fn deploy(store: &Sqlite, renewals_begin_with: &'static str) -> Result<Worker, Box<dyn Error>> {
    let builder = Worker::builder(store.clone())
        .orchestration(ORDER, order)
        .orchestration(PACKING, packing)
        .orchestration(RENEWAL, move |ctx, customer| renewal(ctx, customer, renewals_begin_with))
        .orchestration(MONITOR, monitor)
        .orchestration(RELEASE, release)
        .orchestration(REPORT, |ctx: Context, to| async move { ctx.call(chore("send_email"), to).await })
        .orchestration(IMPORT, import)
        .orchestration(REVIEW, review)
        .orchestration(TRIP, trip)
        .orchestration(GIFT, gift)
        .activity(FREE_ROOM, free_room)
        .activity(CHARGE, charge)
        .activity(BOOK, book)
        .activity(COPY, |_, row| async move { Ok(row) })
        .activity(MODERATE, |_, text| async move { Err(Failure::new("<u>Refused</u>", text)) })
        .operation(ADJUST, adjust);
    let with_chores = CHORES
        .into_iter()
        .fold(builder, |builder, name| builder.activity(chore(name), move |_, input| do_chore(name, input)));
    Ok(with_chores.start()?)
}

async fn until(client: &Client, id: &str, is_there: impl Fn(&outlast_client::Instance) -> bool) -> Done {
    for _ in 0..3_000 {
        if client.get(id).await?.as_ref().is_some_and(&is_there) {
            return Ok(());
        }
        sleep(Duration::from_millis(20)).await;
    }
    Err(format!("{id} did not get as far as it should within a minute").into())
}

async fn awaiting_approval(client: &Client, id: &str) -> Done {
    until(client, id, |found| found.custom_status.text().is_some()).await
}

fn nth_order(number: usize) -> (Orchestration<Order, Value>, Order) {
    let customer = ["ada", "ben", "chiara", "dmitri", "emeka"][number % 5];
    let country = ["DE", "FR", "JP", "BR"][number % 4];
    let items = ["teapot", "sencha", "cups"][..=number % 3].iter().map(ToString::to_string).collect();
    let name = ORDER.id(format!("order-{number}")).tag("customer", customer);
    let cents = 1_250 + 730 * (number as u64 % 17);
    (name, Order { customer: format!("{customer}@example.com"), items, cents, country: country.into() })
}

async fn place_orders(client: &Client) -> Done {
    for item in ["teapot", "sencha", "cups"] {
        client.entities().signal(ADJUST.key(item), 120).await?;
    }
    for number in 1_010..1_040 {
        let (name, order) = nth_order(number);
        client.start(name, order).await?;
    }
    for number in 1_010..1_040 {
        client.wait(format!("order-{number}")).await?;
    }
    for number in 1_043..=1_046 {
        let (name, order) = nth_order(number);
        client.start(name, Order { cents: 84_900, ..order }).await?;
        awaiting_approval(client, &format!("order-{number}")).await?;
    }
    client.suspend("order-1044").await?;
    client.terminate("order-1045").output("a duplicate of order-1043").await?;
    client.cancel("order-1046").await?;
    client.wait("order-1046").await?;

    let (name, order) = nth_order(1_047);
    client.start(name.start_at(SystemTime::now() + DAY), order).await?;
    let (name, order) = nth_order(1_042);
    client.start(name.memo("channel", "web shop"), Order { country: "NO".into(), ..order }).await?;
    client.wait("order-1042").await?;
    Ok(())
}

async fn fill(store: &Sqlite, client: &Client) -> Result<Worker, Box<dyn Error>> {
    let old = deploy(store, "send_email")?;
    client.start(RENEWAL.id("renewal-ben"), "ben@example.com".into()).await?;
    awaiting_approval(client, "renewal-ben").await?;
    old.shutdown().await;
    let worker = deploy(store, "check_plan")?;
    client.raise("renewal-ben", APPROVAL, true).await?;

    client.start(REVIEW.id(MARKUP).tag("<em>", MARKUP), MARKUP.into()).await?;
    client.entities().signal(ADJUST.key(MARKUP), 1).await?;
    client.start(MONITOR.id("price-monitor"), 0).await?;
    for version in ["2.4.0", "2.4.1"] {
        client.start(RELEASE.id(format!("release-{version}")), version.into()).await?;
    }

    client.start(TRIP.id("trip-oslo"), "Oslo".into()).await?;
    client.start(TRIP.id("trip-bergen"), "Bergen".into()).await?;
    client.start(GIFT.id("gift-ada").retry(THRICE), "ada".into()).await?;
    client.start(GIFT.id("gift-ben"), "ben".into()).await?;

    let schedules = client.schedules();
    let nightly = Schedule::cron("30 2 * * *").time_zone("Europe/Berlin").overlap(Overlap::BufferOne);
    schedules.create("nightly-sales", nightly, REPORT, "sales@example.com".into()).await?;
    schedules.create("stock-count", Schedule::every(DAY / 4), REPORT, "depot@example.com".into()).await?;
    schedules.create("newsletter", Schedule::cron("0 9 * * MON"), REPORT, "news@example.com".into()).await?;
    schedules.pause("newsletter").await?;
    schedules.trigger("nightly-sales").await?;

    place_orders(client).await?;
    until(client, "renewal-ben", |found| found.status == Status::Stalled).await?;
    until(client, "price-monitor", |found| found.execution.number() == 3).await?;
    until(client, "gift-ada", |found| found.awaits_keys).await?;
    for id in ["release-2.4.0", MARKUP, "trip-oslo", "trip-bergen", "gift-ben"] {
        client.wait(id).await?;
    }
    Ok(worker)
}

#[tokio::main]
async fn main() -> Done {
    let mut arguments = env::args().skip(1);
    let store = Sqlite::open(arguments.next().ok_or("give the path of a SQLite file")?).await?;
    let steps = arguments.next().map(|steps| steps.parse::<u32>()).transpose();
    let steps = steps.map_err(|error| format!("the number of steps is not valid: {error}"))?;
    let client = Client::new(store.clone());

    let is_filled = client.get("renewal-ben").await?.is_some();
    let _worker = if is_filled { deploy(&store, "check_plan")? } else { fill(&store, &client).await? };
    IS_CARRIER_BACK.store(true, Relaxed);
    if let Some(steps) = steps {
        let id = format!("import-{steps}");
        client.start(IMPORT.id(&id), steps).await?;
        client.wait(id).await?;
    }
    println!("The hub is filled. This worker runs until you stop it.");
    pending().await
}
