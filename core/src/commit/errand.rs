//! Runs the tasks that need no user's code.

use super::{
    Command, family, plan,
    rejoin::{Progress, rejoin},
    steer,
};
use crate::{
    HistoryEvent,
    backend::{Change, Expect, Millis, Op, Scan, Section, StoredTask, TaskStart, Token},
    format::{Errand, Message, Sweep},
    store::{Fault, Store},
};

const SCAN: usize = 1024;
/// How long an errand that waits for a child lets pass before it looks again.
const NEXT_LOOK: Millis = 1000;
/// How long a sweep waits for activities that may have their input among its pages.
const POSTPONEMENT: Millis = 60_000;

/// Does a claimed errand, and finishes its task.
pub async fn run_errand(
    store: &Store,
    task: &StoredTask,
    token: Token,
    errand: &Errand,
) -> Result<(), Fault> {
    let (id, key) = (&task.instance, task.key);
    let extend =
        Op::UpdateTask { key, token, progress: None, start: TaskStart::Leased(token, store.lease()) };
    match *errand {
        Errand::Sweep(ref range) => return sweep(store, task, token, range).await,
        Errand::TimeOut(execution) => {
            // The instance may have ended and been rewound since the claim.
            if store.applied(Change::new(id.clone(), Expect::Any).op(extend)).await? {
                steer(store, id, Some(execution), &Command::TimeOut).await?;
            }
        }
        Errand::EndChildren(parent) => family::end_children(store, id, Some(parent)).await?,
        Errand::AbandonChildren(parent, abandoning) => {
            family::abandon_children(store, id, parent, abandoning).await?
        }
        Errand::ExpireKeys(cut_off) => super::events::expire_keys(store, id, cut_off, extend).await?,
        Errand::Rejoin(execution, place) => {
            if rejoin(store, id, execution, place, extend).await? == Progress::Waiting {
                return look_later(store, task, token).await;
            }
        }
        Errand::AwaitWindDown(execution, step, ref child) => {
            let parent = family::read(store, id).await?;
            if parent.is_some_and(|parent| parent.is_open() && parent.execution == execution) {
                if !family::wind_down(store, id, child).await? {
                    return look_later(store, task, token).await;
                }
                let fired = Message::new(store.now(), Some(execution), HistoryEvent::TimerFired { step });
                let ops = [Op::FinishTask(key, token), Op::Post(fired.encode())];
                store.write(Change::new(id.clone(), Expect::Open).ops(ops)).await?;
                return Ok(());
            }
        }
    }
    store.write(Change::new(id.clone(), Expect::Any).op(Op::FinishTask(key, token))).await?;
    Ok(())
}

async fn look_later(store: &Store, task: &StoredTask, token: Token) -> Result<(), Fault> {
    // A claimed task is due when its lease ends, by the store's clock.
    let now = task.schedule.due.saturating_sub(store.lease().as_millis() as Millis);
    let later =
        Op::UpdateTask { key: task.key, token, progress: None, start: TaskStart::At(now + NEXT_LOOK) };
    store.write(Change::new(task.instance.clone(), Expect::Any).op(later)).await?;
    Ok(())
}

/// Removes pages which nothing needs any more. The task's lease guards every write.
async fn sweep(store: &Store, task: &StoredTask, token: Token, sweep: &Sweep) -> Result<(), Fault> {
    let (id, key) = (&task.instance, task.key);
    let write = async |guard: Op, ops: Vec<Op>| {
        let applied = store.applied(Change::new(id.clone(), Expect::Any).op(guard).ops(ops)).await?;
        if applied { Ok(()) } else { Err(Fault::Lost) }
    };
    let until = |start| Op::UpdateTask { key, token, progress: None, start };
    let (mut first, last) = sweep.range();
    if sweep.spares_activities
        && !store.tasks(Scan::new(id.clone(), 1).range(first, last).keys_only()).await?.is_empty()
    {
        return write(until(TaskStart::At(task.schedule.due.saturating_add(POSTPONEMENT))), Vec::new()).await;
    }
    loop {
        let pages =
            store.scan(Section::Pages, Scan::new(id.clone(), SCAN).range(first, last).keys_only()).await?;
        let mut batches = plan::guarded_batches(
            pages.iter().map(|page| Op::RemovePage(page.key)).collect(),
            store.limits(),
        );
        let closing = (pages.len() < SCAN).then(|| batches.pop().unwrap_or_default());
        for batch in batches {
            write(until(TaskStart::Leased(token, store.lease())), batch).await?;
        }
        if let Some(batch) = closing {
            return write(Op::FinishTask(key, token), batch).await;
        }
        first = pages.last().map_or(last, |page| page.key);
    }
}
