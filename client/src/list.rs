//! Listing instances, in pages.

use std::{fmt, str::FromStr};

use futures_util::future::BoxFuture;
use outlast_core::{
    InstanceId, Invalid, Status, Timestamp,
    backend::{Cursor, Filter, InstanceKind, ListQuery},
    engine::{Record, schedule_head},
    limits::{check_name, check_tags},
};

use crate::{Client, Error, Summary, Verb};

const MOST_PER_PAGE: usize = 1000;
/// How many reads of the store one page may take, however few instances match.
const MOST_READS: usize = 32;

/// A request for a page of instances, made by [`Client::list`]. Every condition must hold.
#[must_use = "nothing happens until it is awaited"]
#[derive(Clone, Debug)]
pub struct List {
    pub(crate) client: Client,
    pub(crate) filter: Filter,
    /// A condition that no store can apply.
    pub(crate) is_wanted: fn(&Record) -> bool,
    schedule: Option<String>,
    page_size: usize,
    after: Option<Cursor>,
}

/// A page of instances, newest first.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// The instances. When few match among very many, a page can be short or empty and not be the last.
    pub instances: Vec<Summary>,
    /// Pass it to [`List::after`] for the next page. The last page has none.
    pub next: Option<PageToken>,
}

/// A place in a listing. It converts to and from text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PageToken(Cursor);

impl Client {
    /// Lists instances, newest first. On some stores the listing can lag a moment behind [`get`](Self::get).
    pub fn list(&self) -> List {
        let mut filter = Filter::default();
        filter.kind = Some(InstanceKind::ORCHESTRATION);
        List {
            client: self.clone(),
            filter,
            is_wanted: |_| true,
            schedule: None,
            page_size: 100,
            after: None,
        }
    }
}

impl List {
    /// Only those with this status. Call it again to allow several.
    pub fn status(mut self, status: Status) -> Self {
        self.filter.statuses.push(status);
        self
    }

    /// Only those of this orchestration.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.filter.name = Some(name.into());
        self
    }

    /// Only those that are at this version now. `None` asks for those that have no version.
    pub fn version<'a>(mut self, version: impl Into<Option<&'a str>>) -> Self {
        self.filter.version = Some(version.into().map(str::to_owned));
        self
    }

    /// Only those with this tag.
    pub fn tag(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.filter.tags.insert(key.into(), value.into());
        self
    }

    /// Only those that this schedule started.
    pub fn schedule(self, id: impl Into<String>) -> Self {
        Self { schedule: Some(id.into()), ..self }
    }

    /// Only those whose id starts with this, letter case included.
    pub fn id_prefix(mut self, prefix: impl Into<String>) -> Self {
        self.filter.id_prefix = Some(prefix.into()).filter(|prefix| !prefix.is_empty());
        self
    }

    /// Only those started at or after this time. Times are compared to the millisecond.
    pub fn created_from(mut self, time: impl Into<Timestamp>) -> Self {
        self.filter.created_from = Some(time.into().as_millis());
        self
    }

    /// Only those started before this time.
    pub fn created_before(mut self, time: impl Into<Timestamp>) -> Self {
        self.filter.created_before = Some(time.into().as_millis());
        self
    }

    /// Only those that ended at or after this time.
    pub fn ended_from(mut self, time: impl Into<Timestamp>) -> Self {
        self.filter.ended_from = Some(time.into().as_millis());
        self
    }

    /// Only those that ended before this time.
    pub fn ended_before(mut self, time: impl Into<Timestamp>) -> Self {
        self.filter.ended_before = Some(time.into().as_millis());
        self
    }

    /// The most instances on the page, from 1 to 1,000. The default is 100.
    pub fn page_size(self, page_size: usize) -> Self {
        Self { page_size, ..self }
    }

    /// Goes on from where the page that gave `token` stopped. `None` starts at the newest.
    pub fn after(self, token: impl Into<Option<PageToken>>) -> Self {
        Self { after: token.into().map(|token| token.0), ..self }
    }

    fn check(&self) -> Result<(), Invalid> {
        check_page_size(self.page_size)?;
        self.filter.name.iter().try_for_each(|name| check_name("the orchestration's name", name))?;
        self.filter.version.iter().flatten().try_for_each(|version| check_name("the version", version))?;
        self.filter.id_prefix.iter().try_for_each(|prefix| InstanceId::new(prefix).map(drop))?;
        check_tags(&self.filter.tags)
    }

    async fn send(self) -> Result<Page, Error> {
        let (records, next) = self.records().await?;
        Ok(Page {
            instances: records.into_iter().map(|(id, record)| Summary::new(id, record)).collect(),
            next,
        })
    }

    pub(crate) async fn records(self) -> Result<(Vec<(InstanceId, Record)>, Option<PageToken>), Error> {
        self.check()?;
        let Self { client: Client { store, .. }, mut filter, is_wanted, schedule, page_size, mut after } =
            self;
        filter.parent = schedule.as_deref().map(schedule_head).transpose()?;
        let mut instances = Vec::new();
        for reads in 0..MOST_READS {
            // One more than fits tells whether a page follows. If the store filters little, read more at once.
            let query =
                ListQuery::new(filter.clone(), after, if reads == 0 { page_size + 1 } else { MOST_PER_PAGE });
            let listed = store.retry(|| store.backend().list(query.clone())).await?;
            for stored in listed.instances {
                let record = Record::read_or_stalled(&stored);
                if record.is_purging()
                    || !is_wanted(&record)
                    || !filter.matches(&stored.id, &record.listing())
                {
                    continue;
                }
                if instances.len() >= page_size
                    && let Some(next) = instances.last().and_then(place)
                {
                    return Ok((instances, Some(next)));
                }
                instances.push((stored.id, record));
            }
            after = listed.next;
            if after.is_none() {
                break;
            }
        }
        Ok((instances, after.map(PageToken)))
    }
}

pub(crate) fn check_page_size(page_size: usize) -> Result<(), Invalid> {
    if !(1..=MOST_PER_PAGE).contains(&page_size) {
        let problem = format!("must be from 1 to {MOST_PER_PAGE}, but is {page_size}");
        return Err(Invalid::malformed("the page size", problem));
    }
    Ok(())
}

/// An instance whose record is unreadable has no name, and no known place for a page to end at.
fn place((id, record): &(InstanceId, Record)) -> Option<PageToken> {
    (!record.name.is_empty()).then(|| PageToken::at(id, record))
}

impl IntoFuture for List {
    type Output = Result<Page, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.client.clone().intercepted(Verb::List, None, |_| self.send())
    }
}

impl PageToken {
    pub(crate) fn at(id: &InstanceId, record: &Record) -> Self {
        Self(Cursor { created_at: record.listing().created_at, id: id.clone() })
    }

    /// The place just after `instance`, for a caller that has used only part of a page.
    pub fn after(instance: &Summary) -> Self {
        Self(Cursor { created_at: instance.created_at.as_millis(), id: instance.id.clone() })
    }
}

impl fmt::Display for PageToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.0.created_at, self.0.id)
    }
}

impl FromStr for PageToken {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let cursor = text.split_once(':').and_then(|(time, id)| {
            let created_at =
                time.parse().ok().filter(|&time| Timestamp::from_millis(time).as_millis() == time)?;
            Some(Cursor { created_at, id: InstanceId::new(id).ok()? })
        });
        cursor.map(Self).ok_or_else(|| Invalid::malformed("the page token", "did not come from a listing"))
    }
}
