//! Listing dead letters, sending them again, and discarding them.

use futures_util::future::BoxFuture;
use outlast_core::{
    DeadLetter, DeadLetterId, InstanceId, Invalid,
    engine::{
        entity::parse_entity_id,
        events::{discard_dead_letter, list_dead_letters, read_dead_letter, resend_dead_letter},
    },
};

use crate::{Client, Error, Verb, steer::acknowledge};

const DEFAULT_PAGE_SIZE: usize = 100;
const LARGEST_PAGE_SIZE: usize = 1000;

/// The events and signals of a hub that could not be delivered, made by [`Client::dead_letters`].
///
/// ```
/// use outlast_client::{Client, DeadLetterCause, Event, Orchestration};
///
/// const ORDER: Orchestration<(), ()> = Orchestration::new("order");
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), outlast_client::Error> {
/// let client = Client::new(outlast_memory::Memory::new());
/// client.start(ORDER.id("order-17"), ()).await?;
/// client.raise("order-17", Event::new("paid"), 250).await?;
/// client.terminate("order-17").await?;
///
/// let letter = client.dead_letters().list().target("order-17").await?.dead_letters.remove(0);
/// assert_eq!((&*letter.name, letter.cause), ("paid", DeadLetterCause::Unread));
/// client.dead_letters().discard(letter.id).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct DeadLetters(Client);

/// A request for a page of dead letters, made by [`DeadLetters::list`].
#[must_use = "nothing happens until it is awaited"]
#[derive(Clone, Debug)]
pub struct ListDeadLetters {
    client: Client,
    target: Option<Result<InstanceId, Invalid>>,
    after: Option<DeadLetterId>,
    page_size: usize,
}

/// A page of dead letters. Those of one target come together, oldest first.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DeadLetterPage {
    /// The letters. A page can be short and not be the last.
    pub dead_letters: Vec<DeadLetter>,
    /// Pass it to [`ListDeadLetters::after`] for the next page. The last page has none.
    pub next: Option<DeadLetterId>,
}

impl Client {
    /// The calls for dead letters: events and signals that were acknowledged, and could not be delivered. Each is
    /// kept until it is sent again or discarded, even if its target is purged.
    pub fn dead_letters(&self) -> DeadLetters {
        DeadLetters(self.clone())
    }
}

impl DeadLetters {
    /// Lists them.
    pub fn list(&self) -> ListDeadLetters {
        ListDeadLetters { client: self.0.clone(), target: None, after: None, page_size: DEFAULT_PAGE_SIZE }
    }

    /// Reads one.
    pub async fn get(&self, id: DeadLetterId) -> Result<Option<DeadLetter>, Error> {
        let store = self.0.store.clone();
        let read = move |_| async move { Ok(read_dead_letter(&store, id).await?) };
        self.0.clone().intercepted(Verb::GetDeadLetter, None, read).await
    }

    /// Sends one to its target again, removes it, and returns it. It is delivered once, however many callers try.
    ///
    /// An event needs an instance that has not ended. Otherwise this fails as [`Client::raise`] does, and the letter
    /// stays.
    pub async fn resend(&self, id: DeadLetterId) -> Result<DeadLetter, Error> {
        let store = self.0.store.clone();
        let resend = move |_| async move {
            let (letter, steered) =
                resend_dead_letter(&store, id).await?.ok_or(Error::NoSuchDeadLetter { id })?;
            acknowledge(steered, letter.target.clone()).map(|()| letter)
        };
        self.0.clone().intercepted(Verb::ResendDeadLetter, None, resend).await
    }

    /// Removes one for good.
    pub async fn discard(&self, id: DeadLetterId) -> Result<(), Error> {
        let store = self.0.store.clone();
        let discard = move |_| async move {
            if discard_dead_letter(&store, id).await? { Ok(()) } else { Err(Error::NoSuchDeadLetter { id }) }
        };
        self.0.clone().intercepted(Verb::DiscardDeadLetter, None, discard).await
    }
}

impl ListDeadLetters {
    /// Only those that were meant for this instance or entity, which need not exist.
    pub fn target(self, id: impl AsRef<str>) -> Self {
        Self { target: Some(parse_entity_id(id.as_ref()).or_else(|_| InstanceId::new(id))), ..self }
    }

    /// The most letters on the page, from 1 to 1,000. The default is 100.
    pub fn page_size(self, page_size: usize) -> Self {
        Self { page_size, ..self }
    }

    /// Goes on after this letter, which need not be there any more. `None` starts at the first.
    pub fn after(self, id: impl Into<Option<DeadLetterId>>) -> Self {
        Self { after: id.into(), ..self }
    }

    async fn send(self) -> Result<DeadLetterPage, Error> {
        let Self { client, target, after, page_size } = self;
        if !(1..=LARGEST_PAGE_SIZE).contains(&page_size) {
            let problem = format!("must be from 1 to {LARGEST_PAGE_SIZE}, but is {page_size}");
            return Err(Invalid::malformed("the page size", problem).into());
        }
        let (dead_letters, next) =
            list_dead_letters(&client.store, target.transpose()?.as_ref(), after, page_size).await?;
        Ok(DeadLetterPage { dead_letters, next })
    }
}

impl IntoFuture for ListDeadLetters {
    type Output = Result<DeadLetterPage, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let target = self.target.clone().and_then(Result::ok);
        self.client.clone().intercepted(Verb::ListDeadLetters, target, |_| self.send())
    }
}
