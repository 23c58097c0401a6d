//! `outlast restart`: running an instance again from its start.

use anyhow::Result;
use clap::Args;
use outlast_client::{Client, Error, Instance, Plan, Status};

use crate::{
    confirm::{confirm, require_terminal},
    output::{Exit, note, safe},
    plan::{self, Keys},
    show,
    start::Then,
};

/// How many steps a person is shown before the question. A dry run lists them all.
const MOST_STEPS: usize = 50;

#[derive(Args)]
pub(crate) struct Restart {
    /// The instance. Without --new-id it must have ended, and its history becomes an earlier execution
    id: String,
    /// Start it under this id, and leave the old one as it is
    #[arg(long, value_name = "ID")]
    new_id: Option<String>,
    /// Which idempotency keys its steps get. The default is new ones if it completed, and otherwise the same
    #[arg(long, ignore_case = true)]
    keys: Option<Keys>,
    /// Do not ask first. For an instance that completed, a script needs it
    #[arg(long, short)]
    yes: bool,
    /// Show which steps would run again, and change nothing
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,
    #[command(flatten)]
    then: Then,
}

impl Restart {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.then.store.client().await?;
        let instance = show::find(&client, &self.id).await?;
        if self.dry_run {
            return plan::print(self.then.format, &self.id, "restarted", &self.plan(&client).await?);
        }
        if instance.status == Status::Completed && !self.yes {
            self.ask(&client, &instance).await?;
        }
        let id = self.request(&client).await.map_err(explain)?;
        self.then.follow(&client, &id).await
    }

    fn request(&self, client: &Client) -> outlast_client::Restart {
        let restart = self.new_id.iter().fold(client.restart(&self.id), outlast_client::Restart::id);
        self.keys.map(Into::into).into_iter().fold(restart, outlast_client::Restart::keys)
    }

    async fn plan(&self, client: &Client) -> Result<Plan> {
        self.request(client).dry_run().await.map_err(explain)
    }

    async fn ask(&self, client: &Client, completed: &Instance) -> Result<()> {
        let id = &self.id;
        let plan = self.plan(client).await?;
        note(format_args!("{} has completed, and a restart repeats what it did.", safe(id)));
        note(plan::table(id, &plan, MOST_STEPS));
        require_terminal("every step")?;
        confirm(&safe(format_args!("Restart {id}?")))?;
        // Someone else can restart it while the question is on the screen.
        if show::find(client, id).await?.execution != completed.execution {
            let reason = format!("the instance {id:?} has run again meanwhile, so nothing was changed");
            return Err(Exit::Conflict.because(reason));
        }
        Ok(())
    }
}

fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::NotEnded { .. } => Exit::Conflict.because(format_args!("{error}, or pass --new-id")),
        other => other.into(),
    }
}
