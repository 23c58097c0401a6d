//! `outlast suspend`, `resume` and `cancel`, and carrying out any order on each of several ids.

use anyhow::Result;
use clap::Args;
use outlast_client::{Client, Status, Summary};

use crate::{
    output::{Exit, Format, note, safe},
    phrase::count,
    plan::Keys,
    show,
    store::StoreArgs,
};

#[derive(Args)]
pub(crate) struct Steer {
    /// The instances
    #[arg(value_name = "ID", required = true)]
    ids: Vec<String>,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    format: Format,
}

#[derive(Args)]
pub(crate) struct Resume {
    /// Accept that the code now gives the steps so far other inputs. They keep their recorded results
    #[arg(long)]
    accept_inputs: bool,
    /// For a retry that has stalled because that is in doubt, which idempotency keys its steps get
    #[arg(long, ignore_case = true, conflicts_with = "accept_inputs")]
    keys: Option<Keys>,
    #[command(flatten)]
    steer: Steer,
}

impl Resume {
    pub(crate) async fn run(self) -> Result<()> {
        let order = match self.keys {
            Some(keys) => Order::ResumeWith(keys),
            None if self.accept_inputs => Order::AcceptInputs,
            None => Order::Resume,
        };
        self.steer.run(order).await
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Order {
    Suspend,
    Resume,
    ResumeWith(Keys),
    AcceptInputs,
    Cancel,
}

impl Steer {
    pub(crate) async fn run(self, order: Order) -> Result<()> {
        let client = self.store.client().await?;
        each(&self.ids, async |id| {
            let before = show::find(&client, id).await?;
            order.give(&client, id).await?;
            let instance = show::find(&client, id).await?;
            self.format.print(&show::json(&instance), || {
                safe(format_args!("{id}: {}", order.effect(&before, instance.status)))
            })
        })
        .await
    }
}

impl Order {
    async fn give(self, client: &Client, id: &str) -> Result<(), outlast_client::Error> {
        match self {
            Self::Suspend => client.suspend(id).await,
            Self::Resume => client.resume(id).await,
            Self::ResumeWith(keys) => client.resume_with_keys(id, keys.into()).await,
            Self::AcceptInputs => client.accept_inputs(id).await,
            Self::Cancel => client.cancel(id).await,
        }
    }

    /// An order that had nothing to do succeeds, and must not read as if it had mended something.
    fn effect(self, &Summary { status: before, awaits_keys, .. }: &Summary, after: Status) -> String {
        match (self, before) {
            (Self::Suspend, Status::Suspended) => "was suspended already".to_owned(),
            (Self::Suspend, _) => "suspended".to_owned(),
            (Self::Resume, Status::Suspended) => "resumed".to_owned(),
            (Self::Resume, Status::Stalled) => {
                "will be tried again now, and stalls again unless the cause is mended".to_owned()
            }
            (Self::Resume, Status::Failed) => {
                "is failed, so there is nothing to resume: `outlast show` says what can be done".to_owned()
            }
            (Self::Resume, _) => format!("is {before}, so there is nothing to resume"),
            (Self::ResumeWith(_), _) if !awaits_keys => {
                format!("is {before} and waits for no choice of keys, so it is left as it is")
            }
            (Self::ResumeWith(Keys::Same), _) => "its next attempt has the same keys".to_owned(),
            (Self::ResumeWith(Keys::New), _) => "its next attempt has new keys".to_owned(),
            (Self::AcceptInputs, _) => "goes on, and its steps so far may have other inputs".to_owned(),
            (Self::Cancel, _) if before.is_ended() => format!("had ended already, as {before}"),
            (Self::Cancel, _) if after == Status::Cancelled => "cancelled".to_owned(),
            (Self::Cancel, Status::Suspended | Status::Stalled) => {
                format!("asked to cancel. It is {before}, so its code sees that only when it goes on")
            }
            (Self::Cancel, _) => "asked to cancel".to_owned(),
        }
    }
}

/// One id that is refused does not spare the others, nor does a reader that has gone. A store that fails ends it.
pub(crate) async fn each(ids: &[String], act: impl AsyncFn(&str) -> Result<()>) -> Result<()> {
    let (mut first, mut refused) = (None, 0);
    for (done, id) in (0..).zip(ids) {
        let Err(error) = act(id).await else { continue };
        match Exit::of(&error) {
            Exit::Success => {}
            _ if ids.len() == 1 => return Err(error),
            Exit::Failure => {
                return Err(error.context(format!("stopped at {id:?}, after {}", count(done, "instance"))));
            }
            exit => {
                note(format_args!("error: {}", safe(format_args!("{error:#}"))));
                first.get_or_insert(exit);
                refused += 1;
            }
        }
    }
    first.map_or(Ok(()), |exit| {
        Err(exit.because(format_args!("{refused} of {} instances were left as they were", ids.len())))
    })
}
