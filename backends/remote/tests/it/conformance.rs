//! The conformance suite, with a server for each hub.

use std::{collections::HashMap, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};
use outlast_core::backend::{Hub, StoreError};
use outlast_memory::Memory;
use outlast_remote::Remote;
use outlast_server::{Access, StoreService};
use tokio::sync::Mutex;
use tonic::transport::{Server, server::TcpIncoming};

/// Opens one case's stores. Its servers stop with its runtime.
fn opener() -> impl Fn(Hub) -> BoxFuture<'static, Result<Remote, StoreError>> {
    let servers = Arc::new(Mutex::new(HashMap::new()));
    move |hub| {
        let servers = servers.clone();
        async move {
            let url = servers.lock().await.entry(hub).or_insert_with(serve).clone();
            Remote::open(url).await
        }
        .boxed()
    }
}

fn serve() -> String {
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap().with_nodelay(Some(true));
    let url = format!("outlast://{}", incoming.local_addr().unwrap());
    let routes = StoreService::new(Memory::new(), Access::default()).routes();
    tokio::spawn(Server::builder().add_routes(routes).serve_with_incoming(incoming));
    url
}

outlast_conformance::suite!(opener());
