//! Hints that something has changed. Any of them may be lost, so whoever waits also polls, slowly.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Write,
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::Poll,
    time::Duration,
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use crate::InstanceId;

/// Something to be woken for. Topics are hashes, so two may collide, which costs one needless read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Topic(u32);

impl Topic {
    /// A queue has a new item.
    pub const WORK: Self = Self(0);

    /// The instance has a new message.
    pub fn inbox(id: &InstanceId) -> Self {
        Self::hash(b'i', id)
    }

    /// The instance has a new status, or is gone.
    pub fn status(id: &InstanceId) -> Self {
        Self::hash(b's', id)
    }

    /// FNV-1a, which every process and every release computes alike.
    fn hash(kind: u8, id: &InstanceId) -> Self {
        let step = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        Self(id.bytes().fold(step(0x811c_9dc5, kind), step))
    }
}

/// A bounded set of topics. Past its bound it stands for all of them.
#[derive(Clone, Debug, Default)]
pub struct Hints {
    topics: BTreeSet<Topic>,
    everything: bool,
}

impl Hints {
    /// As many as keep [`Wakeups::encode`] under 8,000 bytes.
    const MOST: usize = 960;

    /// Whether it holds no topic.
    pub fn is_empty(&self) -> bool {
        self.topics.is_empty() && !self.everything
    }
}

impl Extend<Topic> for Hints {
    fn extend<I: IntoIterator<Item = Topic>>(&mut self, topics: I) {
        if !self.everything {
            self.topics.extend(topics);
        }
        if self.topics.len() > Self::MOST {
            *self = Self { topics: BTreeSet::new(), everything: true };
        }
    }
}

/// Carries hints from a backend to the clients and workers that wait in this process. Clones share them.
///
/// A backend whose store can broadcast calls [`announce`](Self::announce) after each write, publishes what
/// [`outgoing`](Self::outgoing) yields, and passes what it hears to [`receive`](Self::receive). Any other
/// calls [`notify`](Self::notify), and needs nothing else here but [`new`](Self::new).
#[derive(Clone, Debug)]
pub struct Wakeups(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    poll_interval: Duration,
    origin: String,
    subscribers: Mutex<Subscribers>,
    outgoing: Mutex<Hints>,
    has_outgoing: Signal,
}

#[derive(Debug, Default)]
struct Subscribers {
    signals: BTreeMap<(Topic, u64), Arc<Signal>>,
    taps: BTreeMap<u64, Arc<(Mutex<Hints>, Signal)>>,
    serial: u64,
}

impl Wakeups {
    /// Those who wait will look for themselves every `poll_interval`. One second suits a store that relays
    /// hints between processes, and a store that cannot should choose less.
    pub fn new(poll_interval: Duration) -> Self {
        Self(Arc::new(Shared {
            poll_interval,
            origin: format!("{:016x}", rand::random::<u64>()),
            subscribers: Mutex::default(),
            outgoing: Mutex::default(),
            has_outgoing: Signal::default(),
        }))
    }

    /// How long to wait for a hint before looking anyway.
    pub fn poll_interval(&self) -> Duration {
        self.0.poll_interval
    }

    /// Starts to collect hints. Subscribe first and read the store afterwards, so that nothing slips between.
    pub fn subscribe(&self, topic: Topic) -> Subscription {
        let signal = Arc::new(Signal::default());
        let mut subscribers = self.0.subscribers.lock();
        subscribers.serial += 1;
        let key = (topic, subscribers.serial);
        subscribers.signals.insert(key, signal.clone());
        Subscription { wakeups: self.clone(), key, signal }
    }

    /// Wakes this process's subscribers to `topics`.
    pub fn notify(&self, topics: impl IntoIterator<Item = Topic>) {
        for topic in topics {
            let subscribers = self.0.subscribers.lock();
            subscribers.signals.range((topic, 0)..=(topic, u64::MAX)).for_each(|(_, signal)| signal.raise());
            for tap in subscribers.taps.values() {
                tap.0.lock().extend([topic]);
                tap.1.raise();
            }
        }
    }

    /// Wakes all of this process's subscribers. Call it when hints may have been missed, as on reconnecting.
    pub fn notify_all(&self) {
        let subscribers = self.0.subscribers.lock();
        subscribers.signals.values().for_each(|signal| signal.raise());
        for tap in subscribers.taps.values() {
            tap.0.lock().everything = true;
            tap.1.raise();
        }
    }

    /// Starts to collect the hints on every topic, for a process that has no store of its own to hear them from.
    #[doc(hidden)]
    pub fn tap(&self) -> Tap {
        let (mut subscribers, tapped) = (self.0.subscribers.lock(), Arc::<(Mutex<Hints>, Signal)>::default());
        subscribers.serial += 1;
        let serial = subscribers.serial;
        subscribers.taps.insert(serial, tapped.clone());
        Tap { wakeups: self.clone(), serial, tapped }
    }

    /// Wakes this process's subscribers to `topics`, and keeps the topics for [`outgoing`](Self::outgoing).
    pub fn announce(&self, topics: impl IntoIterator<Item = Topic>) {
        for topic in topics {
            self.notify([topic]);
            self.0.outgoing.lock().extend([topic]);
            self.0.has_outgoing.raise();
        }
    }

    /// Waits until something has been announced, and takes all of it as one text. Only one task may wait.
    pub async fn outgoing(&self) -> String {
        loop {
            self.0.has_outgoing.wait().await;
            let hints = std::mem::take(&mut *self.0.outgoing.lock());
            if !hints.is_empty() {
                return self.encode(&hints);
            }
        }
    }

    /// `hints` as ASCII text of under 8,000 bytes, for another process to [`receive`](Self::receive).
    pub fn encode(&self, hints: &Hints) -> String {
        let mut text = self.0.origin.clone();
        if hints.everything {
            text.push('*');
        }
        for topic in &hints.topics {
            let _ = write!(text, "{:08x}", topic.0);
        }
        text
    }

    /// Wakes the subscribers to the topics in `text`, unless it came from here. Text that it cannot read
    /// wakes everyone.
    pub fn receive(&self, text: &str) {
        if text.starts_with(&self.0.origin) {
            return;
        }
        match self.topics(text) {
            Some(topics) => self.notify(topics),
            None => self.notify_all(),
        }
    }

    /// Announces what such a process has announced. Gives whether that could be read.
    pub(super) fn pass_on(&self, text: &str) -> bool {
        self.topics(text).map(|topics| self.announce(topics)).is_some()
    }

    fn topics(&self, text: &str) -> Option<Vec<Topic>> {
        let topic = |hex| Some(Topic(u32::from_str_radix(str::from_utf8(hex).ok()?, 16).ok()?));
        text.as_bytes().get(self.0.origin.len()..)?.chunks(8).map(topic).collect()
    }
}

/// Collects all hints until it is dropped.
#[doc(hidden)]
#[derive(Debug)]
pub struct Tap {
    wakeups: Wakeups,
    serial: u64,
    tapped: Arc<(Mutex<Hints>, Signal)>,
}

impl Tap {
    /// Waits for hints, and takes all of them as one text to [`receive`](Wakeups::receive).
    pub async fn next(&mut self) -> String {
        self.tapped.1.wait().await;
        self.wakeups.encode(&std::mem::take(&mut *self.tapped.0.lock()))
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.wakeups.0.subscribers.lock().taps.remove(&self.serial);
    }
}

/// Collects the hints on one topic until it is dropped.
#[derive(Debug)]
pub struct Subscription {
    wakeups: Wakeups,
    key: (Topic, u64),
    signal: Arc<Signal>,
}

impl Subscription {
    /// Waits until there has been a hint since the last call returned. Dropping the future loses none.
    pub async fn hinted(&mut self) {
        self.signal.wait().await;
    }

    /// Forgets the hints so far. Call it just before reading the store.
    pub fn clear(&mut self) {
        self.signal.raised.swap(false, Ordering::AcqRel);
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.wakeups.0.subscribers.lock().signals.remove(&self.key);
    }
}

#[derive(Debug, Default)]
struct Signal {
    raised: AtomicBool,
    waker: AtomicWaker,
}

impl Signal {
    fn raise(&self) {
        if !self.raised.swap(true, Ordering::AcqRel) {
            self.waker.wake();
        }
    }

    async fn wait(&self) {
        poll_fn(|cx| {
            self.waker.register(cx.waker());
            if self.raised.swap(false, Ordering::AcqRel) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}
