//! Reading one instance's head, pages, inbox and tasks.

use outlast_core::{
    InstanceId,
    backend::{Entry, InboxQuery, Key, Scan, Section, StoreError, StoredInstance, StoredTask},
};

use crate::{
    error::unavailable,
    expression::Expression,
    inbox::LAST_POST,
    item::{Fields, Item, Part, primary_key, text},
    store::{Shared, now},
    table::{Query, retry},
};

const WITHOUT_BODIES: &str = "#pk, #sk, #queue, #due, #token, #deliveries, #cancelled, #follows";

impl Shared {
    pub(crate) fn key(&self, id: &InstanceId, part: Part) -> Item {
        primary_key(self.partition(id), part.sort_key())
    }

    /// A query for an instance's items from `first` to `last`, both included.
    pub(crate) fn range(&self, id: &InstanceId, first: Part, last: Part, limit: usize) -> Query {
        let mut keys = Expression::default();
        let values = [self.partition(id), first.sort_key(), last.sort_key()].map(text);
        keys.require("#pk = ? AND #sk BETWEEN ? AND ?", values);
        Query { keys, limit, ..Query::default() }
    }

    pub(crate) async fn instance(&self, id: &InstanceId) -> Result<Option<StoredInstance>, StoreError> {
        self.table.get(self.key(id, Part::Head), None).await?.map(Fields::into_instance).transpose()
    }

    pub(crate) async fn has_waiting(&self, id: &InstanceId) -> Result<bool, StoreError> {
        let due = self.range(id, Part::Message(Key::MIN), Part::Message(last_due()), 1);
        Ok(!self.table.query(Query { attributes: Some("#sk"), ..due }).await?.is_empty())
    }

    pub(crate) async fn inbox(&self, query: InboxQuery) -> Result<Vec<Entry>, StoreError> {
        let scan = Scan::new(query.instance, query.limit).range(Key::MIN, last_due());
        let mut entries = self.scan(Section::Inbox, &scan).await?;
        // One query is enough unless posted messages used up some of the timers' limit.
        if entries.len() == scan.limit && entries.first().is_some_and(|entry| entry.key <= LAST_POST) {
            entries.retain(|entry| entry.key <= LAST_POST);
            entries.extend(self.scan(Section::Inbox, &scan.range(LAST_POST.next(), last_due())).await?);
        }
        Ok(entries)
    }

    pub(crate) async fn scan(&self, section: Section, scan: &Scan) -> Result<Vec<Entry>, StoreError> {
        let items = match section {
            Section::Pages => self.within(Part::Page, scan).await?,
            Section::Inbox => retry(|_| self.messages(scan)).await?,
        };
        items.into_iter().map(|item| item.into_entry(scan.keys_only)).collect()
    }

    /// A query can see part of a transaction, and so a sender's second message without its first. Each post
    /// of a chunk after the first is marked `follows`. If the one before it is missing, a transactional read
    /// tells whether that was consumed, or whether to read again.
    async fn messages(&self, scan: &Scan) -> Result<Vec<Fields>, StoreError> {
        let (items, mut last) = (self.within(Part::Message, scan).await?, None);
        for item in &items {
            let key = item.key("sk")?;
            let before = Key::new(key.group, key.index.saturating_sub(1));
            let is_gap = item.flag("follows") && last != Some(before) && before >= scan.first;
            if is_gap && self.table.settled_exists(self.key(&scan.instance, Part::Message(before))).await? {
                return Err(unavailable("a query of an inbox saw part of a transaction"));
            }
            last = Some(key);
        }
        Ok(items)
    }

    pub(crate) async fn tasks(&self, scan: &Scan) -> Result<Vec<StoredTask>, StoreError> {
        self.within(Part::Task, scan).await?.into_iter().map(|item| item.into_task(scan.keys_only)).collect()
    }

    async fn within(&self, part: fn(Key) -> Part, scan: &Scan) -> Result<Vec<Fields>, StoreError> {
        let range = self.range(&scan.instance, part(scan.first), part(scan.last), scan.limit);
        self.table.query(Query { attributes: scan.keys_only.then_some(WITHOUT_BODIES), ..range }).await
    }

    fn partition(&self, id: &InstanceId) -> String {
        format!("{}#{}", self.hub, id.as_str())
    }
}

fn last_due() -> Key {
    Key::new(now(), i64::MAX)
}
