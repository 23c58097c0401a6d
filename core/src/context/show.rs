//! What an orchestration shows to clients: a custom status, tags, and answers to queries.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::Context;
use crate::{Payload, Query, Result, limits};

impl Context {
    /// Sets a status of up to 64 KiB for clients to read. It lasts through continue-as-new and the end.
    pub fn set_custom_status<T: Serialize + ?Sized>(&self, status: &T) -> Result<()> {
        let status = Payload::encode_within("the custom status", status, limits::CUSTOM_STATUS_BYTES)?;
        self.state().custom_status = Some(status);
        Ok(())
    }

    /// Clears the custom status.
    pub fn clear_custom_status(&self) {
        self.state().custom_status = Some(Payload::default());
    }

    /// Sets a tag that the instance can be listed by. It fails if the tags would break their limits.
    pub fn set_tag(&self, key: impl Into<String>, value: impl Into<String>) -> Result<()> {
        let mut tags = self.tags();
        tags.insert(key.into(), value.into());
        limits::check_tags(&tags)?;
        self.state().tags = tags;
        Ok(())
    }

    /// Removes a tag, if the instance has it.
    pub fn remove_tag(&self, key: &str) {
        self.state().tags.remove(key);
    }

    /// The instance's tags.
    pub fn tags(&self) -> BTreeMap<String, String> {
        self.state().tags.clone()
    }

    /// Answers `query` with `handler` from now on, also after the instance has ended. The handler only reads:
    /// share state with it through an `Arc<Mutex<_>>`, and hold that lock across no `await`.
    ///
    /// ```
    /// # use std::sync::{Arc, atomic::{AtomicU32, Ordering::Relaxed}};
    /// # use outlast_core::{Context, Event, Query, Result};
    /// const TOTAL: Query<(), u32> = Query::new("total");
    /// const ADD: Event<u32> = Event::new("add");
    ///
    /// async fn counter(ctx: Context, (): ()) -> Result<()> {
    ///     let total = Arc::new(AtomicU32::new(0));
    ///     let shown = total.clone();
    ///     ctx.on_query(TOTAL, move |()| Ok(shown.load(Relaxed)));
    ///     loop {
    ///         total.fetch_add(ctx.wait(ADD).await?, Relaxed);
    ///     }
    /// }
    /// ```
    pub fn on_query<I: DeserializeOwned, O: Serialize>(
        &self,
        query: Query<I, O>,
        handler: impl Fn(I) -> Result<O> + Send + Sync + 'static,
    ) {
        let answerer = Arc::new(move |argument: Payload| {
            let answer = handler(argument.decode_as("the query's argument")?)?;
            Ok(Payload::encode_within("the query's answer", &answer, limits::QUERY_BYTES)?)
        });
        // Dropped after the lock, because it may hold steps.
        let _replaced = self.state().queries.insert(query.name().to_owned(), answerer);
    }
}
