//! Reading one instance, and the listing.

use std::collections::BTreeMap;

use outlast_core::{
    InstanceId,
    backend::{
        Bytes, Cursor, Entry, InboxQuery, Key, ListQuery, Listed, Millis, Scan, Section, StoredInstance,
        StoredTask,
    },
};

use crate::tables::Tables;

impl Tables {
    pub(crate) fn head(&self, id: &InstanceId) -> Option<StoredInstance> {
        Some(self.instances.get(id)?.head.as_ref()?.read(id))
    }

    pub(crate) fn inbox(&self, query: &InboxQuery, now: Millis) -> Vec<Entry> {
        let Some(instance) = self.instances.get(&query.instance) else { return Vec::new() };
        let posted = instance.inbox.range(..Key::new(1, 0));
        let timers = instance.inbox.range(Key::new(1, 0)..).take_while(|(key, _)| key.group <= now);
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

    pub(crate) fn list(&self, query: &ListQuery) -> Listed {
        let mut found: BTreeMap<_, _> = self
            .instances
            .iter()
            .filter_map(|(id, instance)| Some((id, instance.head.as_ref()?)))
            .filter(|(id, head)| query.filter.matches(id, &head.listing))
            .map(|(id, head)| (Cursor { created_at: head.listing.created_at, id: id.clone() }, head))
            .filter(|(cursor, _)| query.after.as_ref().is_none_or(|after| cursor < after))
            .collect();
        let page: Vec<_> = std::iter::from_fn(|| found.pop_last()).take(query.limit).collect();
        let next = page.last().filter(|_| !found.is_empty()).map(|(cursor, _)| cursor.clone());
        Listed::new(page.iter().map(|(cursor, head)| head.read(&cursor.id)).collect(), next)
    }
}

fn within<'a, T>(map: &'a BTreeMap<Key, T>, scan: &Scan) -> impl Iterator<Item = (&'a Key, &'a T)> {
    map.range(scan.first..=scan.last).take(scan.limit)
}

fn entry((key, body): (&Key, &Bytes)) -> Entry {
    Entry { key: *key, body: body.clone() }
}
