//! `outlast raise` and `query`: the commands that speak to an instance's code.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use outlast_client::{Event, Status};
use serde_json::{json, value::RawValue};

use crate::{
    input,
    output::{Format, print_json, safe},
    parse, show,
    store::StoreArgs,
};

#[derive(Args)]
pub(crate) struct Raise {
    /// The instance
    id: String,
    /// The event's name
    event: String,
    /// What it carries: JSON, @FILE, or - for standard input
    #[arg(long, value_name = "JSON|@FILE|-", allow_negative_numbers = true)]
    input: Option<String>,
    /// An idempotency key. For seven days, raising the event again with this key does nothing
    #[arg(long)]
    key: Option<String>,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    format: Format,
}

#[derive(Args)]
pub(crate) struct Query {
    /// The instance
    id: String,
    /// The query's name, as its code gave it to `on_query`
    query: String,
    /// Its argument: JSON, @FILE, or - for standard input
    #[arg(long, value_name = "JSON|@FILE|-", allow_negative_numbers = true)]
    input: Option<String>,
    /// Give up after this long, with exit code 6
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = parse::duration)]
    timeout: Duration,
    #[command(flatten)]
    store: StoreArgs,
    // The answer is JSON either way.
    #[command(flatten)]
    format: Format,
}

impl Raise {
    pub(crate) async fn run(self) -> Result<()> {
        let data = input::read(self.input.as_deref())?;
        let client = self.store.client().await?;
        let raise = client.raise(&self.id, Event::named(&self.event), data);
        self.key.into_iter().fold(raise, outlast_client::Raise::key).await?;
        // A repeat succeeds even after a purge.
        let Some(instance) = client.get(&self.id).await? else {
            let text = || safe(format_args!("{}: raised {}. It has since been purged", self.id, self.event));
            return self.format.print(&json!({"id": self.id}), text);
        };
        self.format.print(&show::json(&instance), || {
            let delay = match instance.status {
                status @ (Status::Suspended | Status::Stalled) => {
                    format!(". It is {status}, so the event is kept until it goes on")
                }
                _ => String::new(),
            };
            safe(format_args!("{}: raised {}{delay}", self.id, self.event))
        })
    }
}

impl Query {
    pub(crate) async fn run(self) -> Result<()> {
        let argument = input::read(self.input.as_deref())?;
        let (client, query) = (self.store.client().await?, outlast_client::Query::named(self.query));
        let answer: Box<RawValue> = client.query(&self.id, query, argument).timeout(self.timeout).await?;
        print_json(&answer)
    }
}
