//! Terminating or purging every instance that a listing finds.

use std::fmt;

use futures_util::{StreamExt, future::BoxFuture, stream};
use outlast_core::{
    InstanceId, Invalid, Payload, Status,
    backend::Filter,
    engine::{Command, Fault, Record, Steered, Store, is_needed, steer},
};

use crate::{Error, List, PageToken, Summary};

const MOST_AT_ONCE: usize = 256;
const OPEN: [Status; 4] = [Status::Pending, Status::Running, Status::Suspended, Status::Stalled];
const ENDED: [Status; 4] = [Status::Completed, Status::Failed, Status::Terminated, Status::Cancelled];

type Report = Box<dyn FnMut(&Progress) + Send>;

/// A request to terminate or purge many instances, made by [`List::terminate_all`] or [`List::purge_all`].
///
/// It works through the listing a page at a time, newest first, so it misses instances that start meanwhile.
/// Where the listing lags, as on DynamoDB, it can also miss one whose status has only just changed.
/// If it is cut short, send it again. To spare the second call the pages that are done, pass the last
/// [`Progress::next`] to [`List::after`].
#[must_use = "nothing happens until it is awaited"]
pub struct Bulk {
    list: List,
    verb: Verb,
    concurrency: usize,
    is_dry: bool,
    report: Option<Report>,
}

/// How far a [`Bulk`] request has come.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// How many instances it has terminated or purged, or in a dry run would have. One that something else
    /// ends or purges at the same moment may be counted too.
    pub count: u64,
    /// How many it passed over, because what is stored of them is damaged or of a newer format.
    pub unreadable: u64,
    /// Where to go on from. At the end there is none.
    pub next: Option<PageToken>,
}

#[derive(Clone, Copy, Debug)]
enum Verb {
    Terminate,
    Purge,
}

impl List {
    /// [Terminates](crate::Client::terminate) every instance that matches and has not ended, on this page and
    /// all later ones. A child that does not match is cancelled by default, and a parent is told.
    pub fn terminate_all(self) -> Bulk {
        self.bulk(Verb::Terminate)
    }

    /// [Purges](crate::Client::purge) every instance that matches and has ended, on this page and all later
    /// ones. A child that does not match stays. So does one whose parent is running or can be rewound, unless that
    /// is purged too, and an instance that has left a call open.
    pub fn purge_all(self) -> Bulk {
        self.bulk(Verb::Purge)
    }

    /// Whether [`purge_all`](Self::purge_all) would spare this instance, because its parent still needs it.
    pub async fn spares(&self, instance: &Summary) -> Result<bool, Error> {
        let record = match instance.parent {
            Some(_) => self.client.record(&instance.id).await?,
            None => None,
        };
        let Some(record) = record else { return Ok(false) };
        Ok(is_spared(&self.client.store, &self.filter, &record).await?)
    }

    fn bulk(self, verb: Verb) -> Bulk {
        Bulk { list: self, verb, concurrency: 16, is_dry: false, report: None }
    }
}

impl Bulk {
    /// Only counts, and changes nothing.
    pub fn dry_run(self) -> Self {
        Self { is_dry: true, ..self }
    }

    /// The most instances to work on at once, from 1 to 256. The default is 16.
    pub fn concurrency(self, concurrency: usize) -> Self {
        Self { concurrency, ..self }
    }

    /// Calls `report` after each page.
    pub fn on_progress(self, report: impl FnMut(&Progress) + Send + 'static) -> Self {
        Self { report: Some(Box::new(report)), ..self }
    }

    async fn send(self) -> Result<Progress, Error> {
        let Self { mut list, verb, concurrency, is_dry, mut report } = self;
        if !(1..=MOST_AT_ONCE).contains(&concurrency) {
            let problem = format!("must be from 1 to {MOST_AT_ONCE}, but is {concurrency}");
            return Err(Invalid::malformed("the `concurrency`", problem).into());
        }
        list.filter.statuses = verb.narrow(&list.filter.statuses)?;
        let mut progress = Progress::default();
        loop {
            let (records, next) = list.clone().records().await?;
            let store = &list.client.store;
            let jobs: Vec<_> = records
                .into_iter()
                .map(|(id, record)| verb.apply(store, &list.filter, id, record, is_dry))
                .collect();
            let mut outcomes = stream::iter(jobs).buffer_unordered(concurrency);
            while let Some(outcome) = outcomes.next().await {
                match outcome {
                    Ok(is_done) => progress.count += u64::from(is_done),
                    Err(Fault::Unreadable(_) | Fault::Sealed(_)) => progress.unreadable += 1,
                    Err(fault) => return Err(fault.into()),
                }
            }
            drop(outcomes);
            progress.next = next;
            if let Some(report) = &mut report {
                report(&progress);
            }
            if progress.next.is_none() {
                return Ok(progress);
            }
            list = list.after(progress.next.clone());
        }
    }
}

impl Verb {
    /// The statuses to list, given those that were asked for.
    fn narrow(self, asked: &[Status]) -> Result<Vec<Status>, Invalid> {
        let (fit, rule) = match self {
            Self::Terminate => (OPEN, "an instance that has ended cannot be terminated"),
            Self::Purge => (ENDED, "only an instance that has ended can be purged"),
        };
        match asked.iter().find(|status| !fit.contains(status)) {
            Some(status) => {
                Err(Invalid::malformed("the filter's `status`", format!("is {status}, but {rule}")))
            }
            None if asked.is_empty() => Ok(fit.to_vec()),
            None => Ok(asked.to_vec()),
        }
    }

    /// It spares an instance that has taken the id since the listing, or has been rewound.
    async fn apply(
        self,
        store: &Store,
        filter: &Filter,
        id: InstanceId,
        record: Record,
        is_dry: bool,
    ) -> Result<bool, Fault> {
        if let Some(stall) = record.stall.as_ref().filter(|_| record.name.is_empty()) {
            return Err(Fault::Unreadable(stall.reason.clone()));
        }
        let command = match self {
            Self::Terminate => Command::Terminate(Payload::default()),
            Self::Purge if is_spared(store, filter, &record).await? => return Ok(false),
            Self::Purge => Command::Expire(record.ended_at().unwrap_or_default()),
        };
        Ok(is_dry || steer(store, &id, Some(record.execution), &command).await? == Steered::Done)
    }
}

async fn is_spared(store: &Store, filter: &Filter, child: &Record) -> Result<bool, Fault> {
    is_needed(store, child, |id, parent| filter.matches(id, &parent.listing())).await
}

impl IntoFuture for Bulk {
    type Output = Result<Progress, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let verb = match self.verb {
            Verb::Terminate => crate::Verb::Terminate,
            Verb::Purge => crate::Verb::Purge,
        };
        self.list.client.clone().intercepted(verb, None, |_| self.send())
    }
}

impl fmt::Debug for Bulk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Bulk").field(&self.verb).field(&self.list).finish_non_exhaustive()
    }
}
