//! `outlast rewind`: letting failed instances go on.

use anyhow::Result;
use clap::Args;

use crate::{
    output::{Format, safe},
    plan, show, steer,
    store::StoreArgs,
};

#[derive(Args)]
pub(crate) struct Rewind {
    /// The instances
    #[arg(value_name = "ID", required = true)]
    ids: Vec<String>,
    /// Go back to this step, by its number in `outlast history`, and forget the steps after it
    #[arg(long, value_name = "NUMBER")]
    step: Option<u32>,
    /// Go ahead even if steps that had an effect are forgotten, and so may run again
    #[arg(long)]
    force: bool,
    /// Show which steps would run again, be kept and be forgotten, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    format: Format,
}

impl Rewind {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.store.client().await?;
        let done = self.step.map_or("rewound".to_owned(), |step| format!("rewound to step {step}"));
        steer::each(&self.ids, async |id| {
            // This finds ids to suggest.
            show::find(&client, id).await?;
            let rewind = self.step.into_iter().fold(client.rewind(id), outlast_client::Rewind::step);
            let rewind = if self.force { rewind.force() } else { rewind };
            if self.dry_run {
                return plan::print(self.format, id, &done, &rewind.dry_run().await?);
            }
            rewind.await?;
            let instance = show::find(&client, id).await?;
            self.format.print(&show::json(&instance), || safe(format_args!("{id}: {done}")))
        })
        .await
    }
}
