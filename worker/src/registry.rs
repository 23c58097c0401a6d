//! The code that a worker can run, by name, with its types erased.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::future::BoxFuture;
use outlast_core::{
    Context, Invalid, Payload, Result,
    backend::{Queue, QueueKind, QueueQuery},
    engine::{Code, route},
    limits::check_name,
};
use serde::{Serialize, de::DeserializeOwned};

use crate::ActivityContext;

type Handler<C> = Arc<dyn Fn(C, Payload) -> BoxFuture<'static, Result<Payload>> + Send + Sync>;

#[derive(Default)]
pub(crate) struct Registry {
    pub(crate) orchestrations: BTreeMap<String, Code>,
    pub(crate) activities: BTreeMap<String, Handler<ActivityContext>>,
}

/// A user's function, which takes a context of type `C` and an `I`.
pub(crate) trait Function<C, I, O>: Send + Sync + 'static {
    fn call(&self, context: C, input: I) -> impl Future<Output = Result<O>> + Send;
}

impl<C, I, O, F, Fut> Function<C, I, O> for F
where
    F: Fn(C, I) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<O>> + Send,
{
    fn call(&self, context: C, input: I) -> impl Future<Output = Result<O>> + Send {
        self(context, input)
    }
}

impl Registry {
    pub(crate) fn add_orchestration<I: DeserializeOwned, O: Serialize>(
        &mut self,
        name: &str,
        function: impl Function<Context, I, O>,
    ) -> Result<(), Invalid> {
        add(&mut self.orchestrations, "orchestration", name, |_| Ok(()), function)
    }

    pub(crate) fn add_activity<I: DeserializeOwned, O: Serialize>(
        &mut self,
        name: &str,
        function: impl Function<ActivityContext, I, O>,
    ) -> Result<(), Invalid> {
        add(&mut self.activities, "activity", name, ActivityContext::check_start, function)
    }

    /// The queues that may hold work for this worker.
    pub(crate) fn queues(&self) -> QueueQuery {
        let names = self.orchestrations.keys().chain(self.activities.keys());
        QueueQuery::new(names.map(|name| route::prefix(name)).chain([route::engine().as_str().to_owned()]))
    }

    pub(crate) fn serves(&self, queue: &Queue) -> bool {
        route::is_engine(&queue.route)
            || route::name(&queue.route).is_some_and(|name| match queue.kind {
                QueueKind::Instances => self.orchestrations.contains_key(name),
                QueueKind::Tasks => self.activities.contains_key(name),
            })
    }
}

fn add<C: Send + 'static, I: DeserializeOwned, O: Serialize>(
    handlers: &mut BTreeMap<String, Handler<C>>,
    kind: &str,
    name: &str,
    may_start: fn(&C) -> Result<()>,
    function: impl Function<C, I, O>,
) -> Result<(), Invalid> {
    check_name(&format!("the {kind}'s name"), name)?;
    let label = format!("{kind} {name:?}");
    if handlers.contains_key(name) {
        return Err(Invalid::malformed(format!("the {label}"), "is registered twice"));
    }
    let shared = Arc::new((label, function));
    let handler = move |context, input: Payload| -> BoxFuture<'static, Result<Payload>> {
        let shared = shared.clone();
        Box::pin(async move {
            let (label, function) = &*shared;
            let running = {
                let decoded = input.decode_as(format_args!("the input of {label}"))?;
                drop(input);
                may_start(&context)?;
                function.call(context, decoded)
            };
            let output = running.await?;
            Ok(Payload::encode(format_args!("the result of {label}"), &output)?)
        })
    };
    handlers.insert(name.to_owned(), Arc::new(handler));
    Ok(())
}
