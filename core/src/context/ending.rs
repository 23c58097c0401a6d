//! Runs an orchestration's code, and lets it end only once its sagas owe nothing that can still be done.

use std::{
    future::{pending, poll_fn},
    task::{self, Poll},
};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};

use super::{Context, Step, saga::cause};
use crate::{Failure, Payload, Result};

/// The undoing of sagas whose futures the code has dropped.
#[derive(Default)]
struct Background(Option<FuturesUnordered<BoxFuture<'static, ()>>>);

impl Background {
    /// It is ready while it has nothing to do.
    fn poll(&mut self, context: &Context, cx: &mut task::Context<'_>) -> Poll<()> {
        loop {
            let dropped = std::mem::take(&mut context.state().sagas.dropped);
            for saga in dropped {
                self.0.get_or_insert_default().push(async move { drop(saga.undoing().await) }.boxed());
            }
            let Some(undoing) = &mut self.0 else { return Poll::Ready(()) };
            if task::ready!(undoing.poll_next_unpin(cx)).is_none() {
                self.0 = None;
            }
        }
    }
}

impl Context {
    pub(crate) async fn run_to_end(self, mut code: BoxFuture<'static, Result<Payload>>) -> Result<Payload> {
        let mut background = Background::default();
        let outcome = poll_fn(|cx| match code.poll_unpin(cx) {
            Poll::Ready(outcome) => Poll::Ready(Some(outcome)),
            Poll::Pending if self.state().continuation.is_some() => Poll::Ready(None),
            Poll::Pending => {
                let _ = background.poll(&self, cx);
                Poll::Pending
            }
        })
        .await;
        drop(code);
        let continuation = self.state().continuation.take();
        poll_fn(|cx| background.poll(&self, cx)).await;

        let has_debts = !self.state().sagas.debts.is_empty();
        let outcome = if has_debts && self.state().follows_current_rules() {
            Box::pin(self.settle_debts(outcome)).await?
        } else {
            outcome
        };
        self.state().continuation = continuation;
        match outcome {
            Some(outcome) => outcome,
            None => pending().await,
        }
    }

    /// Tries each failed compensation again if there has been a rewind since. It fails if any is still owed.
    async fn settle_debts(&self, mut outcome: Option<Result<Payload>>) -> Result<Option<Result<Payload>>> {
        loop {
            let due = {
                let state = &mut *self.state();
                let place = state
                    .sagas
                    .debts
                    .iter()
                    .position(|debt| debt.recipe.is_some() && debt.rewinds < state.rewinds);
                place.and_then(|place| {
                    Some((place, state.call_again(state.sagas.debts[place].recipe.clone()?)))
                })
            };
            let Some((place, cell)) = due else { break };
            let paid = Step::new(self, cell, "".into(), |outcome, _| outcome.into_payload()).await;
            let state = &mut *self.state();
            let debt = &mut state.sagas.debts[place];
            debt.rewinds = state.rewinds;
            let stale = std::mem::replace(&mut debt.cause, paid.as_ref().err().map(cause));
            outcome =
                outcome.map(|outcome| outcome.map_err(|failure| failure.without_cause(stale.as_deref())));
            if paid.is_ok() {
                state.sagas.debts.remove(place);
            }
        }
        let debts = &self.state().sagas.debts;
        if debts.is_empty() {
            return Ok(outcome);
        }
        let owed: Vec<_> = debts.iter().map(|debt| debt.what.as_str()).collect();
        let failure =
            Failure::new(Failure::COMPENSATION_FAILED, format!("a saga still owes {}", owed.join(", ")));
        let own = outcome
            .and_then(Result::err)
            .map(|own| debts.iter().fold(own, |own, debt| own.without_cause(debt.cause.as_deref())));
        Err(failure
            .and(
                own.map(|own| own.to_string())
                    .into_iter()
                    .chain(debts.iter().filter_map(|debt| debt.cause.clone())),
            )
            .permanent())
    }
}
