//! Code that runs around every activity of a worker.

use std::{fmt, sync::Arc};

use futures_util::future::BoxFuture;
use outlast_core::{Payload, Result};

use super::ActivityContext;
use crate::registry::Handler;

pub(crate) type Interceptor =
    Arc<dyn Fn(ActivityContext, Payload, Next) -> BoxFuture<'static, Result<Payload>> + Send + Sync>;

/// What an [interceptor](crate::WorkerBuilder::intercept) stands before: the later ones, and the activity.
#[must_use = "the activity runs only if `run` is called"]
pub struct Next {
    context: ActivityContext,
    handler: Handler<ActivityContext>,
}

impl Next {
    /// Runs them on `input`, and gives their result.
    pub async fn run(self, input: Payload) -> Result<Payload> {
        (self.handler)(self.context, input).await
    }
}

impl fmt::Debug for Next {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Next").field(&self.context).finish()
    }
}

/// `handler`, inside `interceptor`.
pub(crate) fn around(
    handler: Handler<ActivityContext>,
    interceptor: Interceptor,
) -> Handler<ActivityContext> {
    Arc::new(move |context, input| {
        let (next, interceptor) =
            (Next { context: context.clone(), handler: handler.clone() }, interceptor.clone());
        Box::pin(async move {
            context.check_start()?;
            interceptor(context, input, next).await
        })
    })
}
