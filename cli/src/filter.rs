//! The flags that choose instances, for `list`, `terminate` and `purge`.

use clap::Args;
use outlast_client::{Client, List, Status, Timestamp};

use crate::parse;

#[derive(Args)]
#[command(next_help_heading = "Filters, which must all hold")]
pub(crate) struct Filter {
    /// With any of these statuses
    #[arg(long, value_delimiter = ',', ignore_case = true, value_parser = parse::status())]
    status: Vec<Status>,
    /// Of this orchestration
    #[arg(long, value_parser = parse::not_empty())]
    name: Option<String>,
    /// At this version
    #[arg(long, value_parser = parse::not_empty())]
    version: Option<String>,
    /// With this tag. Repeat it for several
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse::pair)]
    tag: Vec<(String, String)>,
    /// Whose id starts with this
    #[arg(long, value_name = "TEXT", value_parser = parse::not_empty())]
    id_prefix: Option<String>,
    /// That this schedule started
    #[arg(long, value_name = "ID", value_parser = parse::not_empty())]
    schedule: Option<String>,
    /// Started at or after this time: 2h for two hours ago, or a date
    #[arg(long, value_name = "TIME", value_parser = parse::past)]
    since: Option<Timestamp>,
    /// Started before this time
    #[arg(long, value_name = "TIME", value_parser = parse::past)]
    before: Option<Timestamp>,
    /// Ended at or after this time
    #[arg(long, value_name = "TIME", value_parser = parse::past)]
    ended_since: Option<Timestamp>,
    /// Ended before this time
    #[arg(long, value_name = "TIME", value_parser = parse::past)]
    ended_before: Option<Timestamp>,
}

impl Filter {
    pub(crate) fn list(&self, client: &Client) -> anyhow::Result<List> {
        let mut list = self.status.iter().copied().fold(client.list(), List::status);
        list = self.name.iter().fold(list, List::name);
        list = self.version.as_deref().into_iter().fold(list, List::version);
        list = parse::unique("--tag", &self.tag)?
            .into_iter()
            .fold(list, |list, (key, value)| list.tag(key, value));
        list = self.id_prefix.iter().fold(list, List::id_prefix);
        list = self.schedule.iter().fold(list, List::schedule);
        list = self.since.into_iter().fold(list, List::created_from);
        list = self.before.into_iter().fold(list, List::created_before);
        list = self.ended_since.into_iter().fold(list, List::ended_from);
        Ok(self.ended_before.into_iter().fold(list, List::ended_before))
    }

    /// The earlier of `limit` and `--ended-before`.
    pub(crate) fn ended_by(&self, limit: Timestamp) -> Timestamp {
        self.ended_before.map_or(limit, |own| own.min(limit))
    }

    /// The statuses that were asked for, if any were.
    pub(crate) fn statuses(&self) -> &[Status] {
        &self.status
    }
}
