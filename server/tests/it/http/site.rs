//! An API on a store of its own, the code of its worker, and a caller.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use axum::Router;
use outlast_client::Client;
use outlast_server::{Access, Api};
use outlast_sqlite::Sqlite;
use outlast_worker::{
    Activity, Context, Entity, EntityContext, Event, Failure, Operation, Orchestration, Query, Result,
    Worker, graph::Graph,
};
use reqwest::{Method, RequestBuilder, header::HeaderMap, redirect::Policy};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::rig::soon;

const CHARGE: Activity<u32, u32> = Activity::new("charge");
const RESERVE: Activity<(), ()> = Activity::new("reserve");
const RELEASE: Activity<(), ()> = Activity::new("release");
const WAITS: Orchestration<Value, Value> = Orchestration::new("waits");
const ADD: Operation<i64, i64, ()> = Entity::new("counter").operation("add");

pub(crate) struct Site {
    pub(crate) client: Client,
    /// Until it is set, `charge` fails.
    pub(crate) is_mended: Arc<AtomicBool>,
    origin: String,
    http: reqwest::Client,
    _running: (Worker, TempDir),
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) text: String,
}

async fn waits(ctx: Context, input: Value) -> Result<Value> {
    ctx.on_query(Query::new("input"), move |extra: Value| Ok(json!([input, extra])));
    ctx.wait(Event::<Value>::new("go")).await
}

async fn order(ctx: Context, cents: u32) -> Result<u32> {
    ctx.call(CHARGE, cents).await
}

async fn saga(ctx: Context, cents: u32) -> Result<u32> {
    let saga = ctx.saga();
    saga.run(async {
        ctx.call(RESERVE, ()).await?;
        saga.undo_with(RELEASE, ());
        ctx.call(CHARGE, cents).await
    })
    .await
}

/// Undoes its first step without a saga.
async fn by_hand(ctx: Context, cents: u32) -> Result<u32> {
    ctx.call(RESERVE, ()).await?;
    let charged = ctx.call(CHARGE, cents).await;
    if charged.is_err() {
        ctx.call(RELEASE, ()).await?;
    }
    charged
}

async fn family(ctx: Context, children: u32) -> Result<()> {
    let child = |number| ctx.call(WAITS.id(format!("{}/{number}", ctx.instance_id())), Value::Null);
    futures_util::future::try_join_all((0..children).map(child)).await.map(drop)
}

/// Records `events` side effects, waits for `go`, and begins anew with none if that is true.
async fn long(ctx: Context, events: u32) -> Result<()> {
    for number in 0..events {
        ctx.side_effect(|| number)?;
    }
    if ctx.wait(Event::<bool>::new("go")).await? { ctx.continue_as_new(0).await } else { Ok(()) }
}

async fn release(ctx: Context, (): ()) -> Result<()> {
    let mut graph = Graph::new(&ctx, "release");
    let approved = graph.task("approve").wait(Event::<u32>::new("go"));
    graph.task("pay").needs(approved).call(CHARGE, |cents| cents);
    graph.run().await.map(drop)
}

fn add(counter: &mut EntityContext<i64>, amount: i64) -> Result<()> {
    let sum = counter.get()?.unwrap_or(0) + amount;
    counter.set(&sum)
}

impl Site {
    pub(crate) async fn new() -> Self {
        Self::with(|client| Api::new(client, Access::default()).routes()).await
    }

    pub(crate) async fn with(mount: impl FnOnce(Client) -> Router) -> Self {
        let (folder, is_mended) = (TempDir::new().unwrap(), Arc::new(AtomicBool::new(false)));
        let store = Sqlite::open(folder.path().join("hub.db")).await.unwrap();
        let mended = is_mended.clone();
        let worker = Worker::builder(store.clone())
            .orchestration(WAITS, waits)
            .orchestration(Orchestration::new("order"), order)
            .orchestration(Orchestration::new("saga"), saga)
            .orchestration(Orchestration::new("by_hand"), by_hand)
            .activity(RESERVE, |_, ()| async { Ok(()) })
            .activity(RELEASE, |_, ()| async { Ok(()) })
            .orchestration(Orchestration::new("family"), family)
            .orchestration(Orchestration::new("long"), long)
            .orchestration(Orchestration::new("release"), release)
            .operation(ADD, add)
            .activity(CHARGE, move |_, cents| {
                let outcome = mended.load(Ordering::SeqCst).then_some(cents);
                async move { outcome.ok_or_else(|| Failure::new("Declined", "the bank is shut")) }
            });
        let (client, listener) = (Client::new(store), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let origin = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, mount(client.clone())).into_future());
        #[allow(deprecated, reason = "it is deprecated only for lacking post-quantum key exchange")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let http = reqwest::Client::builder()
            .no_proxy()
            .redirect(Policy::none())
            .tls_certs_only([])
            .build()
            .unwrap();
        Self { client, is_mended, origin, http, _running: (worker.start().unwrap(), folder) }
    }

    /// A path with no slash in front is under `/api/v1`.
    pub(crate) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let base = if path.starts_with('/') { "" } else { "/api/v1/" };
        self.http.request(method, format!("{}{base}{path}", self.origin))
    }

    pub(crate) async fn get(&self, path: &str) -> Answer {
        send(self.request(Method::GET, path)).await
    }

    pub(crate) async fn post(&self, path: &str, body: impl ToString) -> Answer {
        send(self.request(Method::POST, path).body(body.to_string())).await
    }

    pub(crate) async fn delete(&self, path: &str) -> Answer {
        send(self.request(Method::DELETE, path)).await
    }

    pub(crate) async fn start(&self, id: &str, name: &str, input: Value) -> Answer {
        self.post("instances", json!({"name": name, "id": id, "input": input})).await.is(202)
    }

    pub(crate) async fn running(&self, id: &str, name: &str, input: Value) {
        self.start(id, name, input).await;
        soon(self.client.wait(id).until_started()).await.unwrap();
    }

    pub(crate) async fn ended(&self, id: &str) -> Value {
        self.get(&format!("instances/{id}?wait=1m")).await.is(200).json()
    }
}

pub(crate) async fn send(request: RequestBuilder) -> Answer {
    let response = soon(request.send()).await.unwrap();
    let (status, headers) = (response.status().as_u16(), response.headers().clone());
    Answer { status, headers, text: response.text().await.unwrap() }
}

impl Answer {
    #[track_caller]
    pub(crate) fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    #[track_caller]
    pub(crate) fn is_problem(&self, status: u16, detail: &str) {
        assert_eq!(
            (self.status, self.header("content-type")),
            (status, "application/problem+json"),
            "{self:?}"
        );
        assert_eq!(self.json()["status"], status);
        assert!(self.json()["detail"].as_str().unwrap().contains(detail), "{}", self.text);
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap()
    }

    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

/// One field of each item of a list.
#[track_caller]
pub(crate) fn each(list: &Value, field: &str) -> Vec<Value> {
    list.as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}
