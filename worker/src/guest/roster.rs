//! Remembers which names belong to Rust workers, so that a guest with no filter is not given their work.

use std::{collections::BTreeSet, num::NonZeroUsize, sync::Arc, time::Duration};

use lru::LruCache;
use outlast_core::{
    backend::{Key, Topic},
    engine::{
        Fault, Store,
        guest::roster::{self, Kind},
        route::Address,
    },
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

const MOST_NAMES: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
/// A worker enrols its names as it starts, and its program may start an instance in that same moment.
const HEAD_START: Duration = Duration::from_millis(100);
/// How long a name that was not on the roster is given to guests, before it is looked up again.
const TRUST: Duration = Duration::from_secs(1);

pub(crate) struct Roster {
    store: Store,
    yielded: BTreeSet<String>,
    known: Mutex<LruCache<Key, Verdict>>,
}

#[derive(Clone, Copy)]
enum Verdict {
    /// It is being looked up for the first time.
    Unknown,
    Rusts,
    /// It was not there at this time.
    Spare(Instant),
    /// It was not there, and is being looked up again.
    Rechecking,
}

impl Roster {
    pub(super) fn new(store: Store, yielded: BTreeSet<String>) -> Self {
        Self { store, yielded, known: LruCache::new(MOST_NAMES).into() }
    }

    /// Whether any guest may have this name. If that is not known yet, the claimer is woken once it is.
    pub(super) fn spares(self: &Arc<Self>, kind: Kind, address: Address<'_>) -> bool {
        if self.yielded.contains(address.name) {
            return true;
        }
        let (entry, mut known) = (roster::entry(kind, address.queue, address.name), self.known.lock());
        let is_first = match known.get(&entry) {
            Some(Verdict::Unknown | Verdict::Rusts) => return false,
            Some(Verdict::Rechecking) => return true,
            Some(Verdict::Spare(since)) if since.elapsed() < TRUST => return true,
            verdict => verdict.is_none(),
        };
        known.put(entry, if is_first { Verdict::Unknown } else { Verdict::Rechecking });
        tokio::spawn(self.clone().look_up(entry, is_first));
        !is_first
    }

    /// Puts a name on the roster whose instance shows that Rust has run it.
    pub(crate) async fn correct(&self, address: Address<'_>) -> Result<(), Fault> {
        let entry = roster::entry(Kind::Orchestration, address.queue, address.name);
        self.known.lock().put(entry, Verdict::Rusts);
        roster::enrol(&self.store, [entry].into()).await
    }

    async fn look_up(self: Arc<Self>, entry: Key, is_first: bool) {
        if is_first {
            sleep(HEAD_START).await;
        }
        match roster::has(&self.store, entry).await {
            Ok(true) => self.known.lock().put(entry, Verdict::Rusts),
            Ok(false) => self.known.lock().put(entry, Verdict::Spare(Instant::now())),
            Err(_) => self.known.lock().pop(&entry),
        };
        self.store.backend().wakeups().notify([Topic::WORK]);
    }
}
