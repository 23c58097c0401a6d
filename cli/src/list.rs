//! `outlast list`: finds instances.

use anyhow::Result;
use clap::Args;
use futures_util::{StreamExt, stream};
use outlast_client::{Client, Error, PageToken, Status, Summary};
use outlast_server::view;
use serde::Serialize;

use crate::{
    filter::Filter,
    output::{Format, Table},
    pages::{Listing, Paging},
    phrase,
    store::StoreArgs,
};

const DETAIL_CHARACTERS: usize = 80;
const READS_AT_ONCE: usize = 8;

#[derive(Args)]
pub(crate) struct List {
    #[command(flatten)]
    paging: Paging,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    filter: Filter,
}

impl List {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.store.client().await?;
        self.paging.print(Instances { list: self.filter.list(&client)?, client }, self.format).await
    }
}

struct Instances {
    client: Client,
    list: outlast_client::List,
}

impl Listing for Instances {
    type Item = Summary;
    const PLURAL: &str = "instances";

    async fn page(
        &self,
        size: usize,
        after: Option<PageToken>,
    ) -> Result<(Vec<Summary>, Option<PageToken>), Error> {
        self.list.clone().page_size(size).after(after).await.map(|page| (page.instances, page.next))
    }

    fn id(instance: &Summary) -> &str {
        &instance.id
    }

    fn json(instance: &Summary) -> impl Serialize {
        view::Summary::from(instance)
    }

    async fn table(&self, instances: &[Summary], has_header: bool) -> String {
        let failures = stream::iter(instances).map(|instance| self.failure(instance)).buffered(READS_AT_ONCE);
        table(instances.iter().zip(failures.collect::<Vec<_>>().await), has_header)
    }
}

impl Instances {
    /// A listing does not have it, and it is what tells one failed instance from the next.
    async fn failure(&self, instance: &Summary) -> Option<String> {
        if instance.status != Status::Failed {
            return None;
        }
        match self.client.get(&instance.id).await {
            Ok(instance) => instance?.failure.as_ref().map(phrase::failure),
            Err(error) => Some(error.to_string()),
        }
    }
}

/// Instances, each with its failure if that is known.
pub(crate) fn table<'a>(
    rows: impl Iterator<Item = (&'a Summary, Option<String>)>,
    has_header: bool,
) -> String {
    let header = ["ID", "NAME", "STATUS", "STARTED (UTC)", "CHANGED", "DETAIL"];
    let mut table = Table::new(if has_header { &header } else { &[] });
    for (instance, failure) in rows {
        let detail = failure
            .as_deref()
            .or(instance.stall_reason.as_deref())
            .or(phrase::payload(&instance.custom_status));
        table.row([
            instance.id.to_string(),
            instance.name.clone(),
            instance.status.to_string(),
            phrase::time(instance.created_at),
            phrase::relative(instance.updated_at),
            phrase::brief(detail.unwrap_or_default(), DETAIL_CHARACTERS),
        ]);
    }
    table.render()
}
