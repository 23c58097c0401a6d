//! One process's way to the store, where the faults strike.

use std::{fmt::Write, future::pending, sync::Arc, time::Duration};

use outlast_core::{
    InstanceId,
    backend::{
        self, Backend, Change, Chunk, Claim, Claimed, Entry, Environment, Expect, Head, InboxQuery,
        LeaseChange, Op, QueueQuery, Queues, Renew, Renewal, Scan, Section, StoreError, StoredInstance,
        StoredTask, Topic, Wakeups, WriteLimits, Written, async_trait,
    },
};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, sleep_until},
};

use crate::{
    audit, schedule,
    world::{Clock, World},
};

pub(crate) struct Link {
    world: Arc<World>,
    name: String,
    clock: Clock,
    limits: WriteLimits,
    wakeups: Wakeups,
    is_mortal: bool,
    state: Mutex<State>,
    /// Tells whoever runs the process to drop it.
    pub(crate) crashed: Notify,
}

#[derive(Default)]
struct State {
    is_dead: bool,
    frozen_until: Option<Instant>,
}

impl Link {
    /// Processes need not agree on their limits, so each draws its own.
    pub(crate) fn new(world: &Arc<World>, role: &str, is_mortal: bool) -> Arc<Self> {
        let (dice, mut clock) = (&world.dice, world.clock.clone());
        clock.skew = dice.roll(0..=2 * world.faults.skew) as i64 - world.faults.skew as i64;
        let (items, bytes) = (dice.pick(&[4, 4, 5, 7, 12, 100]), dice.pick(&[1024, 1500, 4096, 65_536]));
        let limits = WriteLimits::new(items, bytes, dice.pick(&[1024, bytes])).expect("these are valid");
        let (name, wakeups) =
            (format!("{role}-{:04}", dice.roll(0..=9999)), Wakeups::new(Duration::from_secs(1)));
        world.notes.lock().listeners.insert(name.clone(), wakeups.clone());
        world.log(format_args!(
            "{name}: starts, {} ms off, with {items} items and {bytes} bytes a write",
            clock.skew
        ));
        let (world, state, crashed) = (world.clone(), Mutex::default(), Notify::new());
        Arc::new(Self { world, name, clock, limits, wakeups, is_mortal, state, crashed })
    }

    /// Carries one call to the store and its reply back. Only a call that `writes` can crash or come late.
    async fn carry<T, F>(&self, writes: bool, call: F) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>> + Send + 'static,
        T: Send + 'static,
    {
        let (world, faults) = (&self.world, self.world.faults);
        let strikes =
            |per_mille, what| world.strikes(if writes { per_mille } else { per_mille / 8 }, &self.name, what);
        self.travel(writes).await;
        if strikes(faults.outage, "outages") {
            world.notes.lock().outage_until = Some(Instant::now() + world.a_while());
        }
        if world.notes.lock().outage_until.is_some_and(|until| Instant::now() < until) {
            return Err(StoreError::Unavailable("an outage".to_owned()));
        }
        if writes && strikes(faults.late, "late writes") {
            let lands = Instant::now() + world.a_while();
            let late_until = &mut world.notes.lock().late_until;
            *late_until = (*late_until).max(Some(lands));
            tokio::spawn(async move {
                sleep_until(lands).await;
                call.await
            });
            return Err(StoreError::Unavailable("a timeout".to_owned()));
        }
        let reply = call.await;
        self.travel(writes).await;
        if strikes(faults.lost_reply, "lost replies") {
            return Err(StoreError::Unavailable("a lost reply".to_owned()));
        }
        reply
    }

    /// The way there or back, on which the process can freeze or die.
    async fn travel(&self, writes: bool) {
        let world = &self.world;
        if writes && self.is_mortal && world.strikes(world.faults.crash, &self.name, "crashes") {
            self.state.lock().is_dead = true;
            self.crashed.notify_one();
        }
        if writes && world.strikes(world.faults.freeze, &self.name, "freezes") {
            self.state.lock().frozen_until = Some(Instant::now() + world.lease + world.a_while());
        }
        if world.dice.chance(400) {
            sleep(world.dice.millis(1..=4)).await;
        }
        while let Some(until) = self.frozen_until() {
            sleep_until(until).await;
        }
        if self.state.lock().is_dead {
            pending::<()>().await;
        }
    }

    fn frozen_until(&self) -> Option<Instant> {
        self.state.lock().frozen_until.filter(|&until| Instant::now() < until)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.world.notes.lock().listeners.remove(&self.name);
    }
}

async fn land(
    world: Arc<World>,
    who: String,
    limits: WriteLimits,
    chunk: Chunk,
) -> Result<Written, StoreError> {
    let written = match chunk.validate(limits) {
        Ok(()) => world.store.write(chunk.clone()).await,
        Err(error) => Err(error),
    };
    world.count("writes");
    if world.notes.lock().trace.is_some() {
        let changes: Vec<_> = chunk.changes().iter().map(describe).collect();
        world.log(format_args!("{who}: {} -> {written:?}", changes.join(" + ")));
    }
    world.check(written.is_ok(), format_args!("{who} wrote a chunk that breaks the contract: {written:?}"));
    if !matches!(written, Ok(Written::Applied { .. })) {
        world.count("refusals");
        return written;
    }
    for change in chunk.changes() {
        world.notes.lock().touched.insert(change.instance.clone());
        let Head::Update(update) = &change.head else { continue };
        let fingerprint = world.notes.lock().fingerprint.rotate_left(7) ^ update.revision.0.unsigned_abs();
        world.notes.lock().fingerprint = fingerprint;
        if matches!(change.expect, Expect::Revision(_) | Expect::Open) {
            world.notes.lock().seized.insert(change.instance.clone());
        }
        if let Some(listing) = update.state.as_ref().and_then(|state| state.listing.as_ref()) {
            let audited = match change.expect {
                Expect::Absent => schedule::note_birth(&world, &change.instance).await,
                _ => audit::status(&world, &change.instance, listing.status).await,
            };
            world.check(audited.is_ok(), format_args!("{} cannot be read: {audited:?}", change.instance));
        }
    }
    let (topics, listeners): (Vec<Topic>, _) =
        (chunk.topics().collect(), world.notes.lock().listeners.clone());
    for wakeups in
        listeners.values().filter(|_| !topics.is_empty() && !world.dice.chance(world.faults.lost_hint))
    {
        wakeups.notify(topics.iter().copied());
    }
    written
}

fn describe(change: &Change) -> String {
    let guard = format!("{:?}", change.expect);
    let mut text =
        format!("{} if {}", change.instance, guard.split('(').next().unwrap_or_default().to_lowercase());
    match &change.head {
        Head::Keep => {}
        Head::Delete => text.push_str(", delete"),
        Head::Update(update) => {
            let _ = match update.state.as_ref().map(|state| &state.listing) {
                Some(Some(listing)) => write!(text, ", record {}", listing.status),
                Some(None) => write!(text, ", record"),
                None => Ok(()),
            };
            let _ = match update.lease {
                LeaseChange::Keep => Ok(()),
                LeaseChange::Take(..) => write!(text, ", take"),
                LeaseChange::Release(wake) => write!(text, ", release {wake:?}"),
            };
        }
    }
    for op in &change.ops {
        let (verb, index) = match op {
            Op::PutPage(key, _) | Op::InsertPage(key, _) => ("+page", key.index),
            Op::RemovePage(key) => ("-page", key.index),
            Op::Post(body) => ("+message of", body.len() as i64),
            Op::SetTimer(key, _) => ("+timer", key.index),
            Op::RemoveMessage(key) => (if key.group == 0 { "-message" } else { "-timer" }, key.index),
            Op::AddTask { key, .. } => ("+task", key.index),
            Op::UpdateTask { key, .. } | Op::CancelTask(key) => ("~task", key.index),
            Op::FinishTask(key, _) | Op::RemoveTask(key) => ("-task", key.index),
        };
        let _ = write!(text, ", {verb} {}", index as i32);
    }
    text
}

#[async_trait]
impl backend::Layer for Link {
    fn inner(&self) -> &dyn Backend {
        &self.world.store
    }

    fn limits(&self) -> WriteLimits {
        self.limits
    }

    fn wakeups(&self) -> &Wakeups {
        &self.wakeups
    }

    fn environment(&self) -> &dyn Environment {
        &self.clock
    }

    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        self.carry(true, land(self.world.clone(), self.name.clone(), self.limits, chunk)).await
    }

    async fn claim(&self, claim: Claim) -> Result<Claimed, StoreError> {
        let (world, who) = (self.world.clone(), self.name.clone());
        let claiming = async move {
            let claimed = world.store.claim(claim).await?;
            for instance in &claimed.instances {
                world.log(format_args!("{who}: claims {}", instance.instance.id));
            }
            for task in &claimed.tasks {
                world.log(format_args!("{who}: claims task {} of {}", task.key.index as i32, task.instance));
            }
            Ok(claimed)
        };
        self.carry(true, claiming).await
    }

    async fn renew(&self, renew: Renew) -> Result<Vec<Renewal>, StoreError> {
        let store = self.world.store.clone();
        self.carry(true, async move { store.renew(renew).await }).await
    }

    async fn instance(&self, id: &InstanceId) -> Result<Option<StoredInstance>, StoreError> {
        let (store, id) = (self.world.store.clone(), id.clone());
        self.carry(false, async move { store.instance(&id).await }).await
    }

    async fn inbox(&self, query: InboxQuery) -> Result<Vec<Entry>, StoreError> {
        let store = self.world.store.clone();
        self.carry(false, async move { store.inbox(query).await }).await
    }

    async fn scan(&self, section: Section, scan: Scan) -> Result<Vec<Entry>, StoreError> {
        let store = self.world.store.clone();
        self.carry(false, async move { store.scan(section, scan).await }).await
    }

    async fn tasks(&self, scan: Scan) -> Result<Vec<StoredTask>, StoreError> {
        let store = self.world.store.clone();
        self.carry(false, async move { store.tasks(scan).await }).await
    }

    async fn queues(&self, query: QueueQuery) -> Result<Queues, StoreError> {
        let store = self.world.store.clone();
        self.carry(false, async move { store.queues(query).await }).await
    }
}
