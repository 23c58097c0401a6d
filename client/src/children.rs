//! Listing an instance's children by its links to them, which costs the same in a hub of any size.

use futures_util::{StreamExt, TryStreamExt, stream};
use outlast_core::{ExecutionId, InstanceId, Invalid, backend::Key, engine::children};

use crate::{Client, Error, Summary, Verb, list::check_page_size};

const READS_AT_ONCE: usize = 16;

impl Client {
    /// Reads a page of the children that are still there, and the token for the next page.
    #[doc(hidden)]
    pub async fn children(
        &self,
        id: &str,
        after: Option<&str>,
        page_size: usize,
    ) -> Result<(Vec<Summary>, Option<String>), Error> {
        let (client, id, first) =
            (self.clone(), InstanceId::new(id), after.map_or(Ok(Key::MIN), parse_token));
        let calling = self.clone().intercepted(Verb::List, id.clone().ok(), move |_| async move {
            client.read_children(id?, first?, page_size).await
        });
        calling.await
    }

    async fn read_children(
        &self,
        id: InstanceId,
        mut first: Key,
        page_size: usize,
    ) -> Result<(Vec<Summary>, Option<String>), Error> {
        check_page_size(page_size)?;
        let own = &self.record(&id).await?.ok_or_else(|| Error::NotFound { id: id.clone() })?;
        let mut links = Vec::new();
        while links.len() <= page_size {
            let more = children(&self.store, &id, first).await?;
            let Some((last, ..)) = more.last() else { break };
            first = last.next();
            links.extend(more);
        }
        let next = links.get(page_size).map(|(key, ..)| format!("{:x}-{:x}", key.group, key.index));
        let reads = links.into_iter().take(page_size).map(|(_, child, execution)| async move {
            // The id may have passed to an instance that is no child of this one.
            let record = self.record(&child).await?.filter(|record| record.execution.same_start(execution));
            // The links also lead to the children of an instance that had the id before.
            let is_own = |of: ExecutionId| of.same_start(own.execution) || own.is_attempt(of);
            let record =
                record.filter(|record| record.parent.as_ref().is_some_and(|of| is_own(of.execution)));
            Ok::<_, Error>(record.map(|record| Summary::new(child, record)))
        });
        let reads: Vec<_> = reads.collect();
        let found: Vec<_> = stream::iter(reads).buffered(READS_AT_ONCE).try_collect().await?;
        Ok((found.into_iter().flatten().collect(), next))
    }
}

fn parse_token(token: &str) -> Result<Key, Invalid> {
    let number = |text| i64::from_str_radix(text, 16).ok().filter(|number| *number >= 0);
    let key = token.split_once('-').and_then(|(group, index)| Some(Key::new(number(group)?, number(index)?)));
    key.ok_or_else(|| Invalid::malformed("the page token", "did not come from a list of children"))
}
