//! A SQLite file in a folder of its own, the commands that are run on it, and a shop's worker.

use std::{
    io::Write,
    path::PathBuf,
    process::{Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use outlast_any::AnyBackend;
use outlast_client::Client;
use outlast_worker::{
    Activity, Context, Entity, EntityContext, Event, Failure, Operation, Orchestration, Query, Result,
    RetryPolicy, Worker, WorkerBuilder,
};
use serde_json::{Value, value::RawValue};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

const ECHO: Orchestration<Box<RawValue>, Box<RawValue>> = Orchestration::new("echo");
/// Fails at its second step until the carrier is back.
const ORDER: Orchestration<u32, String> = Orchestration::new("order");
/// Calls an order as its child.
const BATCH: Orchestration<u32, String> = Orchestration::new("batch");
/// Ships with an hour between its attempts.
const PATIENT: Orchestration<(), String> = Orchestration::new("patient");
/// Calls an activity that no worker has.
const ORPHAN: Orchestration<(), ()> = Orchestration::new("orphan");
/// Panics until the carrier is back.
const BUGGY: Orchestration<(), ()> = Orchestration::new("buggy");
/// Returns the data of the event `approve`.
const APPROVAL: Orchestration<(), Value> = Orchestration::new("approval");
/// Like an order, and charges another price once the carrier is back.
const DRIFTING: Orchestration<(), String> = Orchestration::new("drifting");
const COUNTDOWN: Orchestration<u32, ()> = Orchestration::new("countdown");
/// Fails with its input as the message.
const COMPLAIN: Orchestration<String, ()> = Orchestration::new("complain");
const CHARGE: Activity<u32, u32> = Activity::new("charge");
const SHIP: Activity<u32, String> = Activity::new("ship");
const ADD: Operation<i64, i64, ()> = Entity::new("counter").operation("add");

const HOUR: Duration = Duration::from_secs(3600);
const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) struct Hub {
    worker: Option<Worker>,
    is_mended: Arc<AtomicBool>,
    store: AnyBackend,
    runtime: Runtime,
    folder: TempDir,
}

#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) code: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Hub {
    /// With no worker.
    pub(crate) fn idle() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let url = format!("sqlite:{}", folder.path().join("hub.db").display());
        let store = runtime.block_on(outlast_any::open(url)).unwrap();
        Self { worker: None, is_mended: Arc::default(), store, runtime, folder }
    }

    pub(crate) fn working() -> Self {
        let mut hub = Self::idle();
        let (is_mended, is_fixed) = (hub.is_mended.clone(), hub.is_mended.clone());
        let has_drifted = is_mended.clone();
        let builder = Worker::builder(hub.store.clone())
            .orchestration(ECHO, |_, input| async { Ok(input) })
            .orchestration(ORDER, |ctx: Context, cents| async move {
                ctx.call(CHARGE, cents).await?;
                ctx.call(SHIP, cents).await
            })
            .orchestration(
                BATCH,
                |ctx: Context, cents| async move { ctx.call(ORDER.id("part-1"), cents).await },
            )
            .orchestration(PATIENT, |ctx: Context, ()| async move {
                ctx.call(SHIP.retry(RetryPolicy::attempts(3).backoff(HOUR, 1.0).max_delay(HOUR)), 1).await
            })
            .orchestration(ORPHAN, |ctx: Context, ()| async move {
                ctx.call(Activity::<(), ()>::new("invoice"), ()).await
            })
            .orchestration(BUGGY, move |_, ()| {
                let is_fixed = is_fixed.load(SeqCst);
                async move {
                    assert!(is_fixed, "the tax table is missing");
                    Ok(())
                }
            })
            .orchestration(APPROVAL, approval)
            .orchestration(DRIFTING, move |ctx: Context, ()| {
                let cents = if has_drifted.load(SeqCst) { 80 } else { 100 };
                async move {
                    ctx.call(CHARGE, cents).await?;
                    ctx.call(SHIP, cents).await
                }
            })
            .orchestration(COUNTDOWN, |ctx: Context, left: u32| async move {
                if left == 0 { Ok(()) } else { ctx.continue_as_new(left - 1).await }
            })
            .orchestration(
                COMPLAIN,
                |_, message: String| async move { Err(Failure::new("Complaint", message)) },
            )
            .activity(CHARGE, |_, cents| async move { Ok(cents) })
            .activity(SHIP, move |_, _| {
                let away =
                    Failure::new("CarrierDown", "the carrier is away").with_cause("connection refused");
                std::future::ready(if is_mended.load(SeqCst) { Ok("shipped".to_owned()) } else { Err(away) })
            })
            .operation(ADD, |counter: &mut EntityContext<i64>, more: i64| {
                let sum = counter.get()?.unwrap_or(0) + more;
                counter.set(&sum)
            });
        hub.worker = Some(hub.runtime.block_on(async { builder.start().unwrap() }));
        hub
    }

    /// With a worker that has only what `register` gives it.
    pub(crate) fn with_code(register: impl FnOnce(WorkerBuilder) -> WorkerBuilder) -> Self {
        let mut hub = Self::idle();
        let builder = register(Worker::builder(hub.store.clone()));
        hub.worker = Some(hub.runtime.block_on(async { builder.start().unwrap() }));
        hub
    }

    pub(crate) fn mend(&self) {
        self.is_mended.store(true, SeqCst);
    }

    /// Starts `NAME-0`, `NAME-1` and so on, more quickly than a process for each would.
    pub(crate) fn fill(&self, name: &str, count: usize) {
        let client = Client::new(self.store.clone());
        let start = |number| {
            client
                .start(Orchestration::<(), ()>::named(name).id(format!("{name}-{number}")), ())
                .into_future()
        };
        self.runtime.block_on(futures_util::future::try_join_all((0..count).map(start))).unwrap();
    }

    pub(crate) fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    /// With no setting from the tester's environment.
    pub(crate) fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env_clear().envs([("OUTLAST_STORE", "sqlite:hub.db"), ("AWS_EC2_METADATA_DISABLED", "true")]);
        command.current_dir(&self.folder).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.program(env!("CARGO_BIN_EXE_outlast"));
        command.args(arguments);
        command
    }

    pub(crate) fn run(&self, arguments: &[&str]) -> Ran {
        Ran::of(&mut self.command(arguments), b"")
    }

    /// What a command prints as it succeeds. Spaces part its arguments.
    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> String {
        self.run(&words(line)).ok()
    }

    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// What a command says as it fails with `code`.
    #[track_caller]
    pub(crate) fn fails(&self, code: i32, line: &str) -> String {
        self.run(&words(line)).fails(code)
    }

    /// The ids that `list` finds with these flags, sorted.
    #[track_caller]
    pub(crate) fn ids(&self, flags: &str) -> Vec<String> {
        let mut ids: Vec<_> = self.ok(&format!("list --quiet {flags}")).lines().map(str::to_owned).collect();
        ids.sort();
        ids
    }

    /// Runs a command until it succeeds and prints `wanted`.
    #[track_caller]
    pub(crate) fn until(&self, line: &str, wanted: &str) -> String {
        let began = Instant::now();
        loop {
            let ran = self.run(&words(line));
            if ran.code == 0 && ran.out.contains(wanted) {
                return ran.out;
            }
            assert!(began.elapsed() < PATIENCE, "`{line}` never printed {wanted:?}: {ran:?}");
            thread::sleep(Duration::from_millis(200));
        }
    }
}

impl Drop for Hub {
    fn drop(&mut self) {
        if let Some(worker) = self.worker.take() {
            self.runtime.block_on(worker.shutdown());
        }
    }
}

async fn approval(ctx: Context, (): ()) -> Result<Value> {
    ctx.on_query(Query::<u64, u64>::new("double"), |number| Ok(number * 2));
    Ok(ctx.wait(Event::<Value>::new("approve").timeout(HOUR)).await?.unwrap_or_default())
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

impl Ran {
    pub(crate) fn of(command: &mut Command, stdin: &[u8]) -> Self {
        let mut child = command.spawn().unwrap();
        // It may have ended without reading.
        let _ = child.stdin.take().unwrap().write_all(stdin);
        let ended = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { code: ended.status.code().unwrap(), out: text(ended.stdout), err: text(ended.stderr) }
    }

    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.code, 0, "{self:?}");
        self.out
    }

    #[track_caller]
    pub(crate) fn fails(self, code: i32) -> String {
        assert!(self.code == code && self.err.contains("error: "), "{self:?}");
        self.err
    }
}

/// Any run of spaces matches one space, so that the width of a column does not matter.
#[track_caller]
pub(crate) fn assert_says(text: &str, phrases: &[&str]) {
    let flat = words(text).join(" ");
    for phrase in phrases {
        assert!(flat.contains(phrase), "{phrase:?} is not in:\n{text}");
    }
}
