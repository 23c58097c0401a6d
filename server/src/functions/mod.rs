//! Serves Rust code to the host of Azure Functions, which is then the engine.

mod actions;
mod envelope;
mod history;
mod inputs;
mod mail;
mod turn;

use std::{
    collections::{HashMap, hash_map::Entry},
    env, fmt,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use axum::{Router, extract::DefaultBodyLimit, routing::post};
use outlast_core::{
    Activity, Context, Invalid, Operation, Orchestration, Result, engine::guest::roster::Kind,
};
use outlast_worker::{ActivityContext, EntityContext, engine::Library};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    ListenError,
    listen::{bind, failed},
};

const PORT_VARIABLE: &str = "FUNCTIONS_CUSTOMHANDLER_PORT";
/// One request holds a whole history.
const MOST_BYTES: usize = 256 << 20;

/// A custom handler for Azure Functions. The host keeps the state and calls the code, so there is no store.
///
/// Each orchestration, activity and entity is the function of that name. `docs/azure-functions.md` has the rest.
///
/// ```no_run
/// use outlast_server::AzureFunctions;
/// use outlast_worker::{Activity, Context, Orchestration};
///
/// const GREET: Activity<String, String> = Activity::new("greet");
/// const WELCOME: Orchestration<String, String> = Orchestration::new("welcome");
///
/// # async fn run() -> Result<(), outlast_server::ListenError> {
/// AzureFunctions::new()
///     .orchestration(WELCOME, |ctx: Context, name| async move { ctx.call(GREET, name).await })
///     .activity(GREET, |_, name| async move { Ok(format!("Hello, {name}!")) })
///     .serve()
///     .await
/// # }
/// ```
#[derive(Default)]
#[must_use = "nothing runs until it is served"]
pub struct AzureFunctions {
    library: Library,
    /// The first mistake.
    mistake: Option<Invalid>,
}

/// What each request needs.
struct App {
    library: Library,
    /// By the name in lower case, as the host matches it.
    functions: HashMap<String, (Kind, String)>,
}

impl AzureFunctions {
    /// One with no code.
    pub fn new() -> Self {
        Self::default()
    }

    /// Runs `function` for the `orchestrationTrigger` of this name.
    pub fn orchestration<I, O, F, Fut>(mut self, name: Orchestration<I, O>, function: F) -> Self
    where
        I: DeserializeOwned,
        O: Serialize,
        F: Fn(Context, I) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<O>> + Send,
    {
        self.mistake = self.mistake.or(self.library.add_orchestration(name.into_options(), function).err());
        self
    }

    /// Runs `function` for the `activityTrigger` of this name.
    pub fn activity<I, O, F, Fut>(mut self, name: Activity<I, O>, function: F) -> Self
    where
        I: DeserializeOwned,
        O: Serialize,
        F: Fn(ActivityContext, I) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<O>> + Send,
    {
        self.mistake = self.mistake.or(self.library.add_activity(name.name(), function).err());
        self
    }

    /// Runs `function` for this operation, under the `entityTrigger` that has the entity's name.
    pub fn operation<S, I, O, F>(mut self, name: Operation<S, I, O>, function: F) -> Self
    where
        I: DeserializeOwned,
        O: Serialize,
        F: Fn(&mut EntityContext<S>, I) -> Result<O> + Send + Sync + 'static,
    {
        self.mistake = self.mistake.or(self.library.add_operation(&name, function).err());
        self
    }

    /// Its routes, to merge with those of the app's other functions. They check no token, so serve them only on
    /// loopback. It fails on a bad name.
    pub fn routes(self) -> Result<Router, Invalid> {
        self.mistake.map_or(Ok(()), Err)?;
        let mut functions = HashMap::new();
        for (kind, name) in self.library.names() {
            let Entry::Vacant(place) = functions.entry(name.to_lowercase()) else {
                let problem = "is taken twice, and each function needs its own, in any letter case";
                return Err(Invalid::malformed(format!("the name {name:?}"), problem));
            };
            place.insert((kind, name.clone()));
        }
        let routes = Router::new().route("/{function}", post(envelope::invoke));
        Ok(routes
            .layer(DefaultBodyLimit::max(MOST_BYTES))
            .with_state(Arc::new(App { library: self.library, functions })))
    }

    /// Serves on loopback, at the port that the host names in `FUNCTIONS_CUSTOMHANDLER_PORT`.
    pub async fn serve(self) -> Result<(), ListenError> {
        let routes = self.routes()?;
        let port = env::var(PORT_VARIABLE).ok().and_then(|port| port.parse().ok()).ok_or_else(|| {
            Invalid::malformed(
                PORT_VARIABLE,
                "names no port. The Functions host sets it, so run this with `func start`",
            )
        })?;
        let (listener, _) = bind(SocketAddr::from((Ipv4Addr::LOCALHOST, port))).await?;
        axum::serve(listener, routes).await.map_err(failed)
    }
}

impl fmt::Debug for AzureFunctions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.library.names()).finish()
    }
}
