//! `outlast start` and `rerun`: the commands that make a new instance.

use std::time::Duration;

use anyhow::Result;
use clap::{Args, ValueEnum};
use outlast_client::{Client, Orchestration, Priority, RetryPolicy, Timestamp};

use crate::{
    input::{self, Json},
    output::{Format, note, print, print_json, safe},
    parse,
    plan::Keys,
    show,
    store::StoreArgs,
    wait,
};

#[derive(Args)]
pub(crate) struct Start {
    #[command(flatten)]
    run: Run,
    /// The instance's id. Without it, one is generated
    #[arg(long)]
    id: Option<String>,
    /// Keep it pending until this time: 2h for two hours from now, or a date
    #[arg(long, value_name = "TIME", value_parser = parse::future)]
    start_at: Option<Timestamp>,
    /// What to do if the id is taken
    #[arg(long, ignore_case = true, default_value = "refuse", requires = "id")]
    if_exists: IfExists,
    #[command(flatten)]
    then: Then,
}

#[derive(Args)]
pub(crate) struct Rerun {
    /// The instance, which is left as it is
    id: String,
    /// The activity, child or timer to run on from, by its number in `outlast history`
    #[arg(long, value_name = "NUMBER")]
    step: u32,
    /// The copy's id. Without it, one is generated
    #[arg(long, value_name = "ID")]
    new_id: Option<String>,
    #[command(flatten)]
    then: Then,
}

/// What is run, by `start` or by a schedule.
#[derive(Args)]
pub(crate) struct Run {
    /// The orchestration
    name: String,
    /// Its input: JSON, @FILE, or - for standard input
    #[arg(long, value_name = "JSON|@FILE|-", allow_negative_numbers = true)]
    input: Option<String>,
    /// Its version
    #[arg(long)]
    version: Option<String>,
    /// A tag to list it by. Repeat it for several
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse::pair)]
    tag: Vec<(String, String)>,
    /// A note for people. Repeat it for several
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse::pair)]
    memo: Vec<(String, String)>,
    /// A value for its code, such as a tenant. Repeat it for several
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse::pair)]
    header: Vec<(String, String)>,
    /// The task queue whose workers run it
    #[arg(long, value_name = "NAME")]
    queue: Option<String>,
    /// Which work goes first when workers have no room for all of it
    #[arg(long, ignore_case = true)]
    priority: Option<Level>,
    /// Fail it if it has not ended this long after its start
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    fail_after: Option<Duration>,
    /// Run it up to this many times, until it does not fail
    #[arg(long, value_name = "COUNT")]
    attempts: Option<u32>,
    /// Which idempotency keys the steps of a further attempt get. Without it, one that is in doubt stalls
    #[arg(long, ignore_case = true, requires = "attempts")]
    retry_keys: Option<Keys>,
}

/// What follows a start.
#[derive(Args)]
pub(crate) struct Then {
    /// Wait for it to end, and print its output in place of its id
    #[arg(long)]
    wait: bool,
    /// Stop waiting after this long. The instance goes on
    #[arg(long, value_name = "DURATION", requires = "wait", value_parser = parse::duration)]
    timeout: Option<Duration>,
    #[command(flatten)]
    pub(crate) store: StoreArgs,
    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum IfExists {
    /// Fail, with exit code 4
    Refuse,
    /// Leave that instance be, and go on as if it had just been started
    Skip,
    /// Terminate that instance, and take its place. Its history becomes an earlier execution
    Replace,
}

#[derive(Clone, Copy, ValueEnum)]
enum Level {
    Lowest,
    Low,
    Normal,
    High,
    Highest,
}

impl Run {
    pub(crate) fn read(&self) -> Result<(Orchestration<Json, ()>, Json)> {
        let mut run = Orchestration::named(&self.name);
        run = self.version.iter().fold(run, Orchestration::version);
        run = self.queue.iter().fold(run, Orchestration::queue);
        run = self
            .priority
            .map(|level| Priority::ALL[level as usize])
            .into_iter()
            .fold(run, Orchestration::priority);
        run = self.fail_after.into_iter().fold(run, Orchestration::timeout);
        let with_keys = |policy| self.retry_keys.map(Into::into).into_iter().fold(policy, RetryPolicy::keys);
        run = self
            .attempts
            .map(RetryPolicy::attempts)
            .map(with_keys)
            .into_iter()
            .fold(run, Orchestration::retry);
        run =
            parse::unique("--tag", &self.tag)?.into_iter().fold(run, |run, (key, value)| run.tag(key, value));
        run = parse::unique("--memo", &self.memo)?
            .into_iter()
            .fold(run, |run, (key, value)| run.memo(key, value));
        run = parse::unique("--header", &self.header)?
            .into_iter()
            .fold(run, |run, (key, value)| run.header(key, value));
        Ok((run, input::read(self.input.as_deref())?))
    }
}

impl Start {
    pub(crate) async fn run(self) -> Result<()> {
        let (mut run, input) = self.run.read()?;
        run = self.id.iter().fold(run, Orchestration::id);
        run = self.start_at.into_iter().fold(run, Orchestration::start_at);
        let if_exists = match self.if_exists {
            IfExists::Refuse => outlast_client::IfExists::Refuse,
            IfExists::Skip => outlast_client::IfExists::Skip,
            IfExists::Replace => outlast_client::IfExists::Replace,
        };
        let client = Client::new(self.then.store.open().await?);
        let handle = client.start(run, input).if_exists(if_exists).await?;
        if !handle.is_new() {
            note(format_args!("{} exists already, so nothing was started.", handle.id()));
        }
        self.then.follow(&client, handle.id()).await
    }
}

impl Rerun {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.then.store.client().await?;
        let id =
            self.new_id.iter().fold(client.rerun(&self.id, self.step), outlast_client::Restart::id).await?;
        self.then.follow(&client, &id).await
    }
}

impl Then {
    pub(crate) async fn follow(&self, client: &Client, id: &str) -> Result<()> {
        if self.wait {
            note(format_args!("Waiting for {id}."));
            wait::conclude(&wait::watch(client, id, client.wait(id), self.timeout).await?, self.format)
        } else if self.format.json {
            print_json(&show::json(&show::find(client, id).await?))
        } else {
            print(safe(id))
        }
    }
}
