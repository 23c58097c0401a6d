//! Waiting for several steps at once, at any width in linear time.

use std::{future::poll_fn, pin::pin, task::Poll};

use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};

use super::Context;
use crate::{Failure, Invalid, Result};

/// The winner of a [`race`](Context::race).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Either<L, R> {
    /// The first argument finished first.
    Left(L),
    /// The second argument finished first.
    Right(R),
}

/// These take steps, and `async` blocks made of steps. The combinators of the `futures` crate work too, if
/// they poll in a fixed order: `select_biased!` does, and `select!` does not.
impl Context {
    /// Waits for every step, and gives their values in the order given. It gives up at the first failure,
    /// and drops the other futures. While a [`Saga`](crate::Saga) exists, it first lets them finish the steps that are
    /// under way, so that each can add its compensation.
    pub fn all<T, F: Future<Output = Result<T>>, I: IntoIterator<Item = F>>(
        &self,
        steps: I,
    ) -> impl Future<Output = Result<Vec<T>>> + use<T, F, I> {
        let (context, mut running) = (self.clone(), numbered(steps));
        async move {
            let mut done = Vec::with_capacity(running.len());
            while let Some((index, outcome)) = running.next().await {
                match outcome {
                    Ok(value) => done.push((index, value)),
                    Err(failure) => return Err(context.wind_down(running, failure).await),
                }
            }
            Ok(in_order(done))
        }
    }

    /// Like [`all`](Self::all), with at most `most` steps under way. The next is taken from `steps` when one
    /// ends, so pass an iterator that makes them as it goes: `items.into_iter().map(|item| ctx.call(WORK, item))`.
    /// To go on past failures, wrap each: `async move { Ok(step.await) }`.
    pub async fn all_bounded<T, F: Future<Output = Result<T>>>(
        &self,
        most: usize,
        steps: impl IntoIterator<Item = F>,
    ) -> Result<Vec<T>> {
        if most == 0 {
            return Err(Invalid::malformed("the bound of `all_bounded`", "must be at least 1").into());
        }
        let mut waiting = steps.into_iter().enumerate().fuse();
        let (mut running, mut done) = (FuturesUnordered::new(), Vec::new());
        loop {
            while running.len() < most
                && let Some((index, step)) = waiting.next()
            {
                running.push(async move { (index, step.await) });
            }
            let Some((index, outcome)) = running.next().await else { return Ok(in_order(done)) };
            match outcome {
                Ok(value) => done.push((index, value)),
                Err(failure) => return Err(self.wind_down(running, failure).await),
            }
        }
    }

    /// Polls the other futures of a group that has failed until they end, if a saga may have to undo their steps.
    /// Their steps that have started run on, and all others fail as cancelled.
    async fn wind_down<F: Future>(&self, mut others: FuturesUnordered<F>, failure: Failure) -> Failure {
        {
            let mut state = self.state();
            if others.is_empty() || !state.sagas.is_any_alive() || !state.follows_current_rules() {
                return failure;
            }
            state.wake_all();
        }
        poll_fn(|cx| {
            let outer = std::mem::replace(&mut self.state().sagas.is_winding_down, true);
            let polled = loop {
                match others.poll_next_unpin(cx) {
                    Poll::Ready(Some(_)) => {}
                    other => break other.map(drop),
                }
            };
            self.state().sagas.is_winding_down = outer;
            polled
        })
        .await;
        failure
    }

    /// Waits for every step, and gives each one's outcome in the order given, failures too.
    pub fn all_settled<F: Future, I: IntoIterator<Item = F>>(
        &self,
        steps: I,
    ) -> impl Future<Output = Vec<F::Output>> + use<F, I> {
        numbered(steps).collect().map(in_order)
    }

    /// Waits for the first of the steps to finish, gives its position and outcome, and drops the others.
    /// Of steps that had finished before this was awaited, the one given first wins. It fails only if there
    /// is no step.
    pub fn first<F: Future, I: IntoIterator<Item = F>>(
        &self,
        steps: I,
    ) -> impl Future<Output = Result<(usize, F::Output)>> + use<F, I> {
        let mut running = numbered(steps);
        async move { Ok(running.next().await.ok_or_else(|| Invalid::malformed("`first`", "was given no steps"))?) }
    }

    /// Like [`first`](Self::first), for two steps of different types. Pass `&mut step` to keep the loser.
    pub fn race<L: Future, R: Future>(
        &self,
        left: L,
        right: R,
    ) -> impl Future<Output = Either<L::Output, R::Output>> + use<L, R> {
        async fn race<L: Future, R: Future>(left: L, right: R) -> Either<L::Output, R::Output> {
            let (mut left, mut right) = (pin!(left), pin!(right));
            poll_fn(|cx| match left.as_mut().poll(cx) {
                Poll::Ready(value) => Poll::Ready(Either::Left(value)),
                Poll::Pending => right.as_mut().poll(cx).map(Either::Right),
            })
            .await
        }
        race(left, right)
    }
}

fn numbered<F: Future, I: IntoIterator<Item = F>>(
    steps: I,
) -> FuturesUnordered<impl Future<Output = (usize, F::Output)> + use<F, I>> {
    steps.into_iter().enumerate().map(|(index, step)| async move { (index, step.await) }).collect()
}

fn in_order<T>(mut done: Vec<(usize, T)>) -> Vec<T> {
    done.sort_unstable_by_key(|&(index, _)| index);
    done.into_iter().map(|(_, value)| value).collect()
}
