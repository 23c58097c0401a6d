//! Merges concurrent requests into batches. A request that finds the store idle leaves at once.

use std::{collections::VecDeque, marker::PhantomData, sync::Arc};

use outlast_core::backend::StoreError;
use tokio::{
    sync::{mpsc, oneshot},
    task::{JoinSet, yield_now},
};

use crate::{call::Db, error::Result};

/// The most requests that wait to join a batch, and again the most that wait behind those.
const MOST_WAITING: usize = 512;
/// With two, the server can work on one while the other is synced.
const MOST_IN_FLIGHT: usize = 2;
/// A batch has a fixed cost, so one leaves beside another only if this many requests wait.
const WORTH_A_BATCH: usize = 24;

/// A kind of batch. A value of it keeps count of what one batch holds so far.
pub(crate) trait Batch: Default + 'static {
    type Request: Send + Sync + 'static;
    type Answer: Send + 'static;

    /// Counts `request` in if it fits. An empty batch admits any.
    fn admit(&mut self, request: &Self::Request) -> bool;

    /// Answers the requests in their order.
    fn run(db: &Db, requests: &[Self::Request]) -> impl Future<Output = Result<Vec<Self::Answer>>> + Send;
}

type Reply<B> = oneshot::Sender<Result<<B as Batch>::Answer, StoreError>>;
type Call<B> = (<B as Batch>::Request, Reply<B>);

/// The way in to a task that runs batches. Dropping it ends the task.
pub(crate) struct Merger<B: Batch> {
    calls: mpsc::Sender<Call<B>>,
    kind: PhantomData<fn() -> B>,
}

impl<B: Batch> Merger<B> {
    pub(crate) fn start(db: Arc<Db>) -> Self {
        let (calls, receiver) = mpsc::channel(MOST_WAITING);
        tokio::spawn(serve::<B>(db, receiver));
        Self { calls, kind: PhantomData }
    }

    pub(crate) async fn ask(&self, request: B::Request) -> Result<B::Answer, StoreError> {
        let (reply, answer) = oneshot::channel();
        // If this fails it drops `reply`, which is reported below.
        let _ = self.calls.send((request, reply)).await;
        answer.await.unwrap_or_else(|_| {
            Err(StoreError::Rejected("Postgres: the runtime that opened the store has shut down".to_owned()))
        })
    }
}

async fn serve<B: Batch>(db: Arc<Db>, mut calls: mpsc::Receiver<Call<B>>) {
    let (mut waiting, mut in_flight) = (VecDeque::<Call<B>>::new(), JoinSet::new());
    let mut is_crowded = false;
    loop {
        tokio::select! {
            call = calls.recv(), if waiting.len() < MOST_WAITING => match call {
                Some(call) => waiting.push_back(call),
                None => return,
            },
            Some(ended) = in_flight.join_next() => {
                // Those who waited behind it would only meet the same timeout, one batch after another.
                if let Ok(Some(outage)) = ended {
                    waiting.drain(..).for_each(|(_, reply)| _ = reply.send(Err(StoreError::clone(&outage))));
                }
            }
        }
        // Those whom one batch has answered come back together, and the first should not leave without the rest.
        if is_crowded && in_flight.is_empty() {
            yield_now().await;
        }
        let room = MOST_WAITING - waiting.len();
        waiting.extend(std::iter::from_fn(|| calls.try_recv().ok()).take(room));
        while in_flight.len() < MOST_IN_FLIGHT
            && waiting.len() >= if in_flight.is_empty() { 1 } else { WORTH_A_BATCH }
        {
            let mut batch = B::default();
            let wanted = waiting.drain(..).filter(|(_, reply)| !reply.is_closed());
            let (taken, left): (VecDeque<_>, _) = wanted.partition(|(request, _)| batch.admit(request));
            waiting = left;
            if !taken.is_empty() {
                is_crowded = taken.len() > 1;
                in_flight.spawn(answer::<B>(db.clone(), taken));
            }
        }
    }
}

/// Runs one batch, and returns the error if the store was unavailable.
async fn answer<B: Batch>(db: Arc<Db>, calls: VecDeque<Call<B>>) -> Option<StoreError> {
    let (requests, replies): (Vec<_>, Vec<_>) = calls.into_iter().unzip();
    match db.report(B::run(&db, &requests).await) {
        Ok(answers) => {
            replies.into_iter().zip(answers).for_each(|(reply, answer)| _ = reply.send(Ok(answer)))
        }
        // Nothing was stored, and one request may be to blame. It must not fail the others.
        Err(StoreError::Rejected(_) | StoreError::Full(_)) if requests.len() > 1 => {
            for (request, reply) in requests.chunks(1).zip(replies) {
                let answer = B::run(&db, request).await.and_then(crate::rows::only);
                let _ = reply.send(db.report(answer));
            }
        }
        Err(error) => {
            replies.into_iter().for_each(|reply| _ = reply.send(Err(error.clone())));
            return matches!(error, StoreError::Unavailable(_)).then_some(error);
        }
    }
    None
}
