//! Reads by key. Concurrent reads of heads share a round trip.

use outlast_core::{
    InstanceId,
    backend::{Entry, InboxQuery, Revision, Scan, Section, StoredInstance, StoredTask},
};
use tokio_postgres::Row;

use crate::{
    call::{Db, count, many, one},
    error::{Failure, Result},
    merge::Batch,
    rows,
};

const MOST_HEADS: usize = 128;

/// A batch of reads of heads.
#[derive(Default)]
pub(crate) struct Heads(usize);

impl Batch for Heads {
    type Request = InstanceId;
    type Answer = Option<StoredInstance>;

    fn admit(&mut self, _: &InstanceId) -> bool {
        self.0 += 1;
        self.0 <= MOST_HEADS
    }

    async fn run(db: &Db, ids: &[InstanceId]) -> Result<Vec<Option<StoredInstance>>> {
        let found = db.call("read_heads", &[many(&ids.iter().map(InstanceId::as_str).collect())]).await?;
        if found.len() != ids.len() {
            return Err(Failure::malformed_reply());
        }
        let head = |(id, row): (&InstanceId, Row)| {
            let Some(revision) = row.try_get(0)? else { return Ok(None) };
            Ok(Some(StoredInstance::new(id.clone(), Revision(revision), rows::bytes(&row, 1)?)))
        };
        ids.iter().zip(found).map(head).collect()
    }
}

impl Db {
    pub(crate) async fn inbox(&self, query: &InboxQuery) -> Result<Vec<Entry>> {
        let found =
            self.call("read_inbox", &[one(&query.instance.as_str()), one(&count(query.limit))]).await?;
        found.iter().map(rows::entry).collect()
    }

    pub(crate) async fn scan(&self, section: Section, scan: &Scan) -> Result<Vec<Entry>> {
        let function = match section {
            Section::Pages => "scan_pages",
            Section::Inbox => "scan_messages",
        };
        self.range(function, scan).await?.iter().map(rows::entry).collect()
    }

    pub(crate) async fn tasks(&self, scan: &Scan) -> Result<Vec<StoredTask>> {
        self.range("scan_tasks", scan)
            .await?
            .iter()
            .map(|row| rows::task(row, scan.instance.clone()))
            .collect()
    }

    async fn range(&self, function: &'static str, scan: &Scan) -> Result<Vec<Row>> {
        let (id, most) = (scan.instance.as_str(), count(scan.limit));
        let arguments = [
            one(&id),
            one(&scan.first.group),
            one(&scan.first.index),
            one(&scan.last.group),
            one(&scan.last.index),
            one(&most),
            one(&scan.keys_only),
        ];
        self.call(function, &arguments).await
    }
}
