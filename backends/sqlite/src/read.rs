//! Reads of one instance.

use outlast_core::{
    InstanceId, Timestamp,
    backend::{Entry, InboxQuery, Key, Revision, Scan, Section, StoredInstance, StoredTask},
};
use rusqlite::{OptionalExtension, Params, Result};

use crate::{
    db::{Db, first_rows},
    rows,
};

impl Db<'_> {
    pub(crate) fn instance(&mut self, id: &InstanceId) -> Result<Option<StoredInstance>> {
        let found = self.sql.read_head.query_row((self.hub, id.as_str()), |row| {
            Ok(StoredInstance::new(id.clone(), Revision(row.get(0)?), rows::bytes(row, 1)?))
        });
        found.optional()
    }

    pub(crate) fn inbox(&mut self, query: &InboxQuery) -> Result<Vec<Entry>> {
        let Some(slot) = self.find_slot(&query.instance)? else { return Ok(Vec::new()) };
        let scan = Scan::new(query.instance.clone(), query.limit);
        let posted = scan.clone().range(Key::MIN, Key::new(0, i64::MAX));
        let timers = scan.range(Key::new(1, 0), Key::new(Timestamp::now().as_millis(), i64::MAX));
        let mut entries = self.entries(slot, Section::Inbox, &posted)?;
        entries.extend(self.entries(slot, Section::Inbox, &timers)?);
        Ok(entries)
    }

    pub(crate) fn scan(&mut self, section: Section, scan: &Scan) -> Result<Vec<Entry>> {
        let Some(slot) = self.find_slot(&scan.instance)? else { return Ok(Vec::new()) };
        self.entries(slot, section, scan)
    }

    pub(crate) fn tasks(&mut self, scan: &Scan) -> Result<Vec<StoredTask>> {
        let Some(slot) = self.find_slot(&scan.instance)? else { return Ok(Vec::new()) };
        first_rows(&mut self.sql.scan_tasks, range(slot, scan), scan.limit, |row| {
            rows::task(row, scan.instance.clone())
        })
    }

    fn find_slot(&mut self, id: &InstanceId) -> Result<Option<i64>> {
        self.sql.find_slot.query_row((self.hub, id.as_str()), |row| row.get(0)).optional()
    }

    fn entries(&mut self, slot: i64, section: Section, scan: &Scan) -> Result<Vec<Entry>> {
        let statement = match section {
            Section::Pages => &mut self.sql.scan_pages,
            Section::Inbox => &mut self.sql.scan_messages,
        };
        first_rows(statement, range(slot, scan), scan.limit, |row| {
            Ok(Entry { key: rows::key(row, 0)?, body: rows::bytes(row, 2)? })
        })
    }
}

fn range(slot: i64, scan: &Scan) -> impl Params {
    (slot, scan.first.group, scan.first.index, scan.last.group, scan.last.index, scan.keys_only)
}
