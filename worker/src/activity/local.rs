//! Runs a local activity, which has no task: its instance's lease is all that guards it.

use std::{future::pending, sync::Arc};

use outlast_core::{
    InstanceId,
    engine::{ActivityResult, keys},
};
use tokio_util::sync::CancellationToken;

use super::{
    Call, Finished, Interruption,
    attempt::{Attempt, Ready},
};
use crate::worker::Shared;

/// A local activity that has been started. Dropping this tells it that its instance is no longer held.
pub(crate) struct Local {
    attempt: Arc<Attempt>,
    let_go: CancellationToken,
}

impl Local {
    /// The error says why this worker cannot run it.
    pub(crate) fn start(
        shared: &Arc<Shared>,
        id: &InstanceId,
        step: u32,
        call: Call,
        is_cancelled: bool,
    ) -> Result<Self, String> {
        let (execution, running) = (call.execution, shared.desks.running(id));
        let ready = Ready::new(shared, id, call, None, None).map_err(|why| format!("the local {why}"))?;
        let (attempt, let_go) = (ready.0.clone(), CancellationToken::new());
        let local = Self { attempt: attempt.clone(), let_go: let_go.clone() };
        if is_cancelled {
            local.cancel();
        }
        let (worker, id) = (shared.clone(), id.clone());
        shared.spawn(async move {
            let interrupt = async {
                tokio::select! {
                    biased;
                    () = worker.stopping.cancelled() => attempt.interrupt(Interruption::Shutdown),
                    () = let_go.cancelled() => attempt.interrupt(attempt.why_lost().await),
                }
                pending::<()>().await;
            };
            let dropped = async { _ = worker.grace_over.run_until_cancelled(interrupt).await };
            let Some(event) = ready.run(dropped).await else { return };
            let result =
                ActivityResult { key: keys::activity(execution, step), token: None, execution, event };
            if let Some(finished) = running.hand_in(Finished { result, slot: None, kept: None }) {
                finished.post(worker, id).await;
            }
        });
        Ok(local)
    }

    pub(crate) fn cancel(&self) {
        self.attempt.interrupt(Interruption::Cancelled);
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        self.let_go.cancel();
    }
}
