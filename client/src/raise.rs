//! Raising an event, and starting its instance if there is none.

use futures_util::future::BoxFuture;
use outlast_core::{
    Event, InstanceId, Invalid, Orchestration, Payload,
    backend::StoreError,
    engine::{NewInstance, StartOptions, Steered, create, raise},
    limits::{PAYLOAD_BYTES, check_name},
};
use serde::Serialize;

use crate::{Client, Error, Verb, intercept::Headers, steer::acknowledge};

/// How often to go again when the instance is started or purged in between.
const MOST_TRIES: usize = 8;

/// A request to raise an event, made by [`Client::raise`].
#[must_use = "nothing happens until it is awaited"]
#[derive(Debug)]
pub struct Raise {
    client: Client,
    id: Result<InstanceId, Invalid>,
    name: String,
    data: Result<Payload, Invalid>,
    start: Option<(StartOptions, Result<Payload, Invalid>)>,
}

impl Client {
    /// Sends an event to an instance that has not ended. It is kept until the code waits for it. Events
    /// raised one after another arrive in that order.
    pub fn raise<T: Serialize>(&self, id: impl AsRef<str>, event: Event<T>, data: T) -> Raise {
        let name = event.name().to_owned();
        let data = Payload::encode(format_args!("the data of event {name:?}"), &data);
        Raise { client: self.clone(), id: InstanceId::new(id), name, data, start: None }
    }
}

impl Raise {
    /// For text from another language, which need not be JSON.
    #[doc(hidden)]
    pub fn verbatim(self, data: Payload) -> Self {
        let checked = data.check(format_args!("the data of event {:?}", self.name), PAYLOAD_BYTES);
        Self { data: checked.map(|()| data), ..self }
    }

    /// If no instance has the id, starts this one under it, with the event, as one atomic act. One that has
    /// ended is still an error.
    pub fn or_start<I: Serialize, O>(self, orchestration: Orchestration<I, O>, input: I) -> Self {
        let options = orchestration.into_options();
        let input = Payload::encode(format_args!("the input of orchestration {:?}", options.name), &input);
        Self { start: Some((options, input)), ..self }
    }

    async fn send(self, headers: Headers) -> Result<(), Error> {
        let (store, id, name) = (&self.client.store, self.id?, self.name);
        check_name("the event's name", &name)?;
        let data = self.data?;
        let Some((options, input)) = self.start else {
            return acknowledge(raise(store, &id, name, data).await?, id);
        };
        if let Some(other) = options.check()?.filter(|other| *other != id) {
            let problem = format!("is {other:?}, but the event is for {id:?}");
            return Err(Invalid::malformed("the id of the instance to start", problem).into());
        }
        let new =
            NewInstance::new(InstanceId::startable(&id)?, options, input?).for_caller(headers, false)?;
        let new = new.with_event(name.clone(), data.clone());
        for _ in 0..MOST_TRIES {
            // The start comes first. A try to raise that went unanswered could still reach what it starts.
            if create(store, &new).await?.is_ok() {
                return Ok(());
            }
            match raise(store, &id, name.clone(), data.clone()).await? {
                Steered::Missing => {}
                steered => return acknowledge(steered, id),
            }
        }
        Err(StoreError::Unavailable(format!("other writers kept starting and purging the instance {id:?}"))
            .into())
    }
}

impl IntoFuture for Raise {
    type Output = Result<(), Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.client.clone().intercepted(Verb::Raise, self.id.clone().ok(), |headers| self.send(headers))
    }
}
