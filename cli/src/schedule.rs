//! `outlast schedule`: creates, changes, shows and steers schedules.

use std::time::Duration;

use anyhow::Result;
use clap::{ArgGroup, Args, Subcommand, ValueEnum};
use outlast_client::{
    Cadence, Client, Error, PageToken, Schedule, ScheduleDetails, ScheduleSummary, Timestamp,
};
use outlast_server::view;
use serde::Serialize;
use serde_json::json;

use crate::{
    output::{Exit, Format, Table, safe},
    pages::{Listing, Paging},
    parse,
    phrase::{self, moment},
    start::Run,
    store::StoreArgs,
};

#[derive(Args)]
pub(crate) struct Schedules {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    format: Format,
}

#[derive(Subcommand)]
enum Command {
    /// Creates a schedule that starts an orchestration by the clock
    Create(Box<Create>),
    /// Creates a schedule or changes it, keeping its counts, its open runs and any pause
    Put(Box<Create>),
    /// Lists schedules, newest first
    List(Paging),
    /// Shows a schedule, with its next time and its last failure
    Show(Which),
    /// Stops a schedule from starting runs. Open runs go on
    Pause(Which),
    /// Lets a paused schedule go on from its next time
    Resume(Which),
    /// Asks for one more run now, and prints the id that it will have
    Trigger(Which),
    /// Removes a schedule. Its runs stay
    Delete(Which),
}

#[derive(Args)]
struct Which {
    /// The schedule
    id: String,
}

#[derive(Args)]
#[command(group = ArgGroup::new("cadence").args(["cron", "every"]).required(true))]
struct Create {
    /// The schedule's id
    id: String,
    /// At the times of this cron expression, such as "30 2 * * MON-FRI"
    #[arg(long, value_name = "EXPRESSION")]
    cron: Option<String>,
    /// At this interval, such as 90s or 2h
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    every: Option<Duration>,
    /// The zone of the cron expression, such as Europe/Berlin. The default is UTC
    #[arg(long, value_name = "ZONE", conflicts_with = "every")]
    time_zone: Option<String>,
    /// What happens when a time comes and an earlier run has not ended
    #[arg(long, ignore_case = true, default_value = "skip")]
    overlap: Overlap,
    /// What happens to times that passed with no worker up
    #[arg(long, ignore_case = true, default_value = "run-once")]
    missed: Missed,
    /// Run each missed time that is at most this old
    #[arg(long, value_name = "DURATION", conflicts_with = "missed", value_parser = parse::duration)]
    catch_up: Option<Duration>,
    /// Count no time before this one: 2h for two hours from now, or a date
    #[arg(long, value_name = "TIME", value_parser = parse::future)]
    start_at: Option<Timestamp>,
    /// Count no time after this one
    #[arg(long, value_name = "TIME", value_parser = parse::future)]
    end_at: Option<Timestamp>,
    /// Have it paused
    #[arg(long)]
    paused: bool,
    #[command(flatten)]
    run: Run,
}

#[derive(Clone, Copy, ValueEnum)]
enum Overlap {
    Skip,
    #[value(alias = "buffer_one")]
    BufferOne,
    #[value(alias = "buffer_all")]
    BufferAll,
    Allow,
    Cancel,
    Terminate,
}

#[derive(Clone, Copy, ValueEnum)]
enum Missed {
    Skip,
    #[value(alias = "run_once")]
    RunOnce,
}

impl Schedules {
    pub(crate) async fn run(self) -> Result<()> {
        let existing = async || anyhow::Ok(self.store.client().await?.schedules());
        let (schedules, id) = match &self.command {
            Command::Create(create) | Command::Put(create) => {
                let (run, input) = create.run.read()?;
                let schedules = Client::new(self.store.open().await?).schedules();
                match self.command {
                    Command::Put(_) => _ = schedules.put(&create.id, create.schedule(), run, input).await?,
                    _ => schedules.create(&create.id, create.schedule(), run, input).await?,
                }
                (schedules, &create.id)
            }
            Command::List(paging) => return paging.print(existing().await?, self.format).await,
            Command::Show(Which { id }) => (existing().await?, id),
            Command::Pause(Which { id }) | Command::Resume(Which { id }) => {
                let schedules = existing().await?;
                match self.command {
                    Command::Pause(_) => schedules.pause(id).await?,
                    _ => schedules.resume(id).await?,
                }
                (schedules, id)
            }
            Command::Trigger(Which { id }) => {
                let run = existing().await?.trigger(id).await?;
                return self.format.print(&json!({"id": run.as_str()}), || safe(&run));
            }
            Command::Delete(Which { id }) => {
                existing().await?.delete(id).await?.then_some(()).ok_or_else(|| missing(id))?;
                return self.format.print(&json!({"id": id}), || safe(format_args!("{id}: deleted")));
            }
        };
        let found = schedules.get(id).await?.ok_or_else(|| missing(id))?;
        self.format.print(&view::Schedule::from(&found), || describe(&found))
    }
}

impl Create {
    fn schedule(&self) -> Schedule {
        use outlast_client::{Missed as M, Overlap as O};
        let mut schedule = self
            .cron
            .as_ref()
            .map_or_else(|| Schedule::every(self.every.unwrap_or_default()), Schedule::cron);
        schedule.overlap = match self.overlap {
            Overlap::Skip => O::Skip,
            Overlap::BufferOne => O::BufferOne,
            Overlap::BufferAll => O::BufferAll,
            Overlap::Allow => O::Allow,
            Overlap::Cancel => O::Cancel,
            Overlap::Terminate => O::Terminate,
        };
        schedule.missed = match (self.catch_up, self.missed) {
            (Some(age), _) => M::CatchUp(age),
            (None, Missed::Skip) => M::Skip,
            (None, Missed::RunOnce) => M::RunOnce,
        };
        schedule.time_zone.clone_from(&self.time_zone);
        (schedule.start_at, schedule.end_at, schedule.paused) = (self.start_at, self.end_at, self.paused);
        schedule
    }
}

impl Listing for outlast_client::Schedules {
    type Item = ScheduleSummary;
    const PLURAL: &str = "schedules";

    async fn page(
        &self,
        size: usize,
        after: Option<PageToken>,
    ) -> Result<(Vec<ScheduleSummary>, Option<PageToken>), Error> {
        self.list().page_size(size).after(after).await.map(|page| (page.schedules, page.next))
    }

    fn id(schedule: &ScheduleSummary) -> &str {
        &schedule.id
    }

    fn json(schedule: &ScheduleSummary) -> impl Serialize {
        view::ScheduleSummary::from(schedule)
    }

    async fn table(&self, schedules: &[ScheduleSummary], has_header: bool) -> String {
        let header = ["ID", "NAME", "WHEN", "NEXT", "RUNS", "OPEN", "DETAIL"];
        let mut table = Table::new(if has_header { &header } else { &[] });
        for found in schedules {
            let trouble = found.stall_reason.clone().or(found.last_failure.as_ref().map(phrase::failure));
            table.row([
                found.id.clone(),
                found.name.clone(),
                when(&found.schedule),
                next(found, phrase::relative),
                found.started.to_string(),
                found.running.len().to_string(),
                phrase::brief(&trouble.unwrap_or_default(), 80),
            ]);
        }
        table.render()
    }
}

fn missing(id: &str) -> anyhow::Error {
    Exit::NotFound.because(format_args!("no schedule has the id {id:?}"))
}

fn when(schedule: &Schedule) -> String {
    match &schedule.cadence {
        Cadence::Cron(expression) => {
            format!("{expression} in {}", schedule.time_zone.as_deref().unwrap_or("UTC"))
        }
        Cadence::Every(interval) => format!("every {}", phrase::length(*interval)),
        other => format!("{other:?}"),
    }
}

fn next(found: &ScheduleSummary, words: fn(Timestamp) -> String) -> String {
    match found.next {
        _ if found.schedule.paused => "paused".to_owned(),
        Some(at) if at + Duration::from_secs(5) < Timestamp::now() => format!("overdue: {}", words(at)),
        Some(at) => words(at),
        None => "never".to_owned(),
    }
}

fn describe(found: &ScheduleDetails) -> String {
    let (schedule, mut table) = (&found.schedule, Table::new(&[]));
    table.field("Schedule", Some(&found.id));
    table.field("Starts", Some(phrase::versioned(&found.name, found.version.as_deref())));
    table.field("When", Some(when(schedule)));
    table.field("Next", Some(next(found, moment)));
    table.field("Stalled", found.stall_reason.as_ref());
    table.field("From", schedule.start_at.map(moment));
    table.field("Until", schedule.end_at.map(moment));
    table.field(
        "Overlap",
        serde_json::to_value(view::Overlap::from(schedule.overlap))
            .ok()
            .as_ref()
            .and_then(|name| name.as_str()),
    );
    table.field(
        "Missed",
        Some(match schedule.missed {
            outlast_client::Missed::Skip => "skip".to_owned(),
            outlast_client::Missed::CatchUp(age) => format!("catch up on {}", phrase::length(age)),
            _ => "run once".to_owned(),
        }),
    );
    table.field("Input", phrase::payload(&found.input).map(|input| phrase::brief(input, 400)));
    table.field("Task queue", Some(found.terms.queue()));
    table.field("Tags", phrase::pairs(&found.tags));
    table.field(
        "Runs",
        Some(format!(
            "{} started, {} waiting, {} skipped, {} missed",
            found.started, found.waiting, found.skipped, found.times_missed
        )),
    );
    table.field("Open runs", Some(found.running.iter().map(|id| id.as_str()).collect::<Vec<_>>().join("\n")));
    table.field("Last run", found.last_run.as_ref());
    table.field("Last failure", found.last_failure.as_ref().map(phrase::failure));
    table.render()
}
