//! Reading one instance's pages, inbox and tasks.

use std::collections::BTreeMap;

use outlast_core::backend::{Bytes, Entry, InboxQuery, Key, Millis, Scan, Section, StoredTask};

use crate::tables::Tables;

impl Tables {
    pub(crate) fn inbox(&self, query: &InboxQuery, now: Millis) -> Vec<Entry> {
        let Some(instance) = self.instances.get(&query.instance) else { return Vec::new() };
        let first_timer = Key::new(1, 0);
        let posted = instance.inbox.range(..first_timer);
        let timers = instance.inbox.range(first_timer..).take_while(|(key, _)| key.group <= now);
        posted.take(query.limit).chain(timers.take(query.limit)).map(entry).collect()
    }

    pub(crate) fn scan(&self, section: Section, scan: &Scan) -> Vec<Entry> {
        let Some(instance) = self.instances.get(&scan.instance) else { return Vec::new() };
        let entries = match section {
            Section::Pages => &instance.pages,
            Section::Inbox => &instance.inbox,
        };
        within(entries, scan).map(entry).collect()
    }

    pub(crate) fn tasks(&self, scan: &Scan) -> Vec<StoredTask> {
        let Some(instance) = self.instances.get(&scan.instance) else { return Vec::new() };
        within(&instance.tasks, scan).map(|(_, task)| task.clone()).collect()
    }
}

fn within<'a, T>(map: &'a BTreeMap<Key, T>, scan: &Scan) -> impl Iterator<Item = (&'a Key, &'a T)> {
    // A closed range would panic if it ran backwards.
    map.range(scan.first..).take_while(|(key, _)| **key <= scan.last).take(scan.limit)
}

fn entry((key, body): (&Key, &Bytes)) -> Entry {
    Entry { key: *key, body: body.clone() }
}
