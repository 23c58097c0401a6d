//! `outlast wait`: waits for an instance, and says so if it is not getting anywhere.

use std::{pin::pin, time::Duration};

use anyhow::Result;
use clap::Args;
use outlast_client::{Client, Instance, Status, Timestamp};

use crate::{
    output::{Exit, Format, note, print, print_json, safe, safe_json, spinner},
    parse,
    phrase::{self, argument},
    show,
    store::StoreArgs,
};

const FIRST_LOOK: Duration = Duration::from_secs(3);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

#[derive(Args)]
pub(crate) struct Wait {
    /// The instance
    id: String,
    /// Give up after this long, with exit code 6. The instance goes on
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    timeout: Option<Duration>,
    /// Wait only until a worker has run it, and print its status
    #[arg(long)]
    until_started: bool,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    format: Format,
}

impl Wait {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.store.client().await?;
        let wait = client.wait(&self.id);
        if self.until_started {
            let instance = watch(&client, &self.id, wait.until_started(), self.timeout).await?;
            return self.format.print(&show::json(&instance), || instance.status.to_string());
        }
        conclude(&watch(&client, &self.id, wait, self.timeout).await?, self.format)
    }
}

pub(crate) async fn watch(
    client: &Client,
    id: &str,
    wait: outlast_client::Wait,
    timeout: Option<Duration>,
) -> Result<Instance> {
    let mut waiting = pin!(timeout.into_iter().fold(wait, outlast_client::Wait::timeout).into_future());
    let spinner = spinner(&format!("Waiting for {id}"));
    let mut commentary = pin!(async {
        let (mut pause, mut said) = (FIRST_LOOK, None);
        loop {
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
            // If the store is in trouble, the wait itself says so.
            let Ok(Some(instance)) = client.get(id).await else { continue };
            let obstacle = obstacle(&instance);
            if let Some(obstacle) = obstacle.as_ref().filter(|_| obstacle != said) {
                spinner.suspend(|| note(safe(format_args!("{id} {obstacle}"))));
            }
            said = obstacle;
        }
    });
    tokio::select! {
        instance = &mut waiting => Ok(instance?),
        never = &mut commentary => never,
    }
}

fn obstacle(instance: &Instance) -> Option<String> {
    match instance.status {
        Status::Pending => Some(match instance.start_at.filter(|at| *at > Timestamp::now()) {
            Some(at) => format!("is not due until {} UTC.", phrase::time(at)),
            None => format!("is still pending. {}", show::wanted_worker(instance)),
        }),
        Status::Suspended => {
            Some(format!("is suspended. To let it go on: outlast resume {}", argument(&instance.id)))
        }
        Status::Stalled => {
            Some(format!("is stalled: {}", instance.stall_reason.as_deref().unwrap_or_default()))
        }
        _ => None,
    }
}

/// Prints what an instance has ended with, and fails unless it completed.
pub(crate) fn conclude(instance: &Instance, format: Format) -> Result<()> {
    let printed = match instance.output.text() {
        _ if format.json => print_json(&show::json(instance)),
        Some(output) => print_payload(output),
        None => Ok(()),
    };
    let (id, status) = (&instance.id, instance.status);
    match &instance.failure {
        _ if status == Status::Completed => printed,
        Some(why) if status == Status::Failed => {
            Err(Exit::Unsuccessful
                .because(format_args!("the instance {id:?} failed: {}", phrase::failure(why))))
        }
        _ => Err(Exit::Unsuccessful.because(format_args!("the instance {id:?} was {status}"))),
    }
}

/// JSON stays JSON. Code in another language can return any text.
pub(crate) fn print_payload(text: &str) -> Result<()> {
    let is_json = serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
    print(if is_json { safe_json(text) } else { safe(text) })
}
