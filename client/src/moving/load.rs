//! Writes one id's pieces into the target, in ordinary chunks that fit its limits, and takes them out again.

use std::time::Duration;

use outlast_core::{
    InstanceId,
    backend::{Change, Expect, LeaseChange, Op, Recount, Revision, Route, Scan, Section, TaskStart, Wake},
    engine::{
        Store,
        moving::{self, Mark},
    },
};

use super::{
    MoveError,
    piece::{Item, Kind, Piece},
    read::entries,
};

/// How many keys to read at once.
const SCAN: usize = 1024;
/// Only a task's holder can give it progress, so such a task is added under a lease.
const LEASE: Duration = Duration::from_secs(3600);

/// A target that is closed for the hub or the file called `origin`.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub(super) store: &'a Store,
    pub(super) origin: i64,
}

/// How far the load of one id has come.
#[derive(Clone, Copy, Default)]
pub(super) enum Loaded {
    #[default]
    Nothing,
    /// The head is there, parked, and has this revision of the load's own.
    Part(Revision),
    /// The head has the source's revision, which only the last write of a load gives it.
    All,
}

impl Target<'_> {
    pub(super) async fn load(self, loaded: &mut Loaded, piece: Piece) -> Result<(), MoveError> {
        let (store, id) = (self.store, &piece.id);
        piece.check(store.limits().bytes_per_item())?;
        if piece.is_first {
            match (store.instance(id).await?, &piece.head) {
                (Some(found), Some(head)) if found.revision.0 == head.revision => *loaded = Loaded::All,
                (None, Some(_)) => {}
                _ => self.remove(id).await?,
            }
        }
        if matches!(loaded, Loaded::All) {
            return Ok(());
        }
        let (mut ops, mut later, mut recounts) = (Vec::new(), Vec::new(), Vec::new());
        for item in piece.items {
            if let Kind::Task(task) = &item.kind
                && task.deliveries > 0
            {
                recounts.push(Recount::new(id.clone(), item.key(), task.deliveries));
            }
            ops.push(self.op(item, &mut later));
        }
        let mut batches = moving::batches(store, ops);
        if let Some(head) = &piece.head {
            let (state, wake) = head.place(id)?;
            batches.resize(batches.len().max(1), Vec::new());
            let last = batches.len() - 1;
            for (number, batch) in batches.into_iter().enumerate() {
                let (revision, wake) = match piece.is_last && number == last {
                    true => (Revision(head.revision), wake),
                    false => (store.environment().revision(), Wake::Never),
                };
                // Each write moves the revision, so that one which is sent twice posts no message twice.
                let (expect, state) = match *loaded {
                    Loaded::Part(before) => (Expect::Revision(before), None),
                    _ => (Expect::Absent, Some(state.clone())),
                };
                let change =
                    Change::new(id.clone(), expect).update(revision, state, LeaseChange::Release(wake));
                if !store.applied(change.ops(batch)).await?
                    && store.instance(id).await?.is_none_or(|found| found.revision != revision)
                {
                    return Err(disturbed(id));
                }
                *loaded = Loaded::Part(revision);
            }
        } else {
            for batch in batches {
                store.write(Change::new(id.clone(), Expect::Any).ops(batch)).await?;
            }
        }
        // If these are cut off or refused, verifying finds the id to differ, and it is copied again.
        for op in later {
            store.write(Change::new(id.clone(), Expect::Any).op(op)).await?;
        }
        for recount in recounts {
            store.retry(|| store.backend().recount(recount.clone())).await?;
        }
        Ok(())
    }

    /// The op that adds `item`. What it cannot say goes to `later`.
    fn op(self, item: Item, later: &mut Vec<Op>) -> Op {
        let (key, body) = (item.key(), item.body.into());
        let task = match item.kind {
            Kind::Page => return Op::PutPage(key, body),
            Kind::Message => return Op::Post(body),
            Kind::Timer => return Op::SetTimer(key, body),
            Kind::Task(task) => task,
        };
        let mut start = TaskStart::At(task.due);
        if let Some(progress) = task.progress {
            let token = self.store.environment().token();
            later.push(Op::UpdateTask { key, token, progress: Some(progress.into()), start });
            start = TaskStart::Leased(token, LEASE);
        }
        later.extend(task.is_cancelled.then_some(Op::CancelTask(key)));
        Op::AddTask { key, route: Route::new(task.route), body, start }
    }

    /// Removes all that lies under `id`. The head goes last, so that a later run can still find the rest.
    pub(super) async fn remove(self, id: &InstanceId) -> Result<(), MoveError> {
        let store = self.store;
        let revision = store.instance(id).await?.map(|head| head.revision);
        // Another run of this move may have finished, and what the target holds would then be the only copy.
        if !moving::marks(store).await?.contains(&Mark::ArrivingFrom(self.origin)) {
            return Err(MoveError::TargetInUse);
        }
        let guarded = || Change::new(id.clone(), revision.map_or(Expect::Any, Expect::Revision));
        let scan = Scan::new(id.clone(), SCAN).keys_only();
        loop {
            let tasks = store.retry(|| store.backend().tasks(scan.clone())).await?;
            let mut ops: Vec<_> = tasks.iter().map(|task| Op::RemoveTask(task.key)).collect();
            ops.extend(
                entries(store, Section::Inbox, scan.clone())
                    .await?
                    .iter()
                    .map(|it| Op::RemoveMessage(it.key)),
            );
            ops.extend(
                entries(store, Section::Pages, scan.clone()).await?.iter().map(|it| Op::RemovePage(it.key)),
            );
            if ops.is_empty() {
                break;
            }
            for batch in moving::batches(store, ops) {
                if !store.applied(guarded().ops(batch)).await? {
                    return Err(disturbed(id));
                }
            }
        }
        if revision.is_some() {
            store.write(guarded().delete()).await?;
        }
        Ok(())
    }
}

fn disturbed(id: &InstanceId) -> MoveError {
    MoveError::Unverified(format!("something else has written {id:?} in the target"))
}
