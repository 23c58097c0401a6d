//! The HTTP port's connections. With TLS, the health checks also answer in the clear.

use std::{io, pin::pin, sync::Arc, time::Duration};

use axum::{Router, http::StatusCode, serve::Listener};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::{Api, Problem};

/// The first byte that a TLS client sends. No HTTP request begins with it.
const HANDSHAKE: u8 = 0x16;
/// How long a peer may take over a handshake, or over the head of its next request. Load balancers keep an idle
/// connection for a minute, and lose a request if the server closes it first.
const PATIENCE: Duration = Duration::from_secs(75);
const MOST_CONNECTIONS: usize = 10_000;

struct Port {
    tls: Option<TlsAcceptor>,
    routes: Router,
    probes: Router,
    stopped: CancellationToken,
}

/// Serves until `stopped`, and then until the requests under way are answered.
pub(crate) async fn serve(
    mut listener: TcpListener,
    tls: Option<TlsAcceptor>,
    api: &Api,
    stopped: &CancellationToken,
) {
    let probes = api.probes().fallback(async || {
        Problem::new(StatusCode::BAD_REQUEST, "this port serves HTTPS, and only health checks without it")
    });
    let port = Arc::new(Port { tls, routes: api.routes(), probes, stopped: stopped.clone() });
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            () = stopped.cancelled() => break,
            // A connection that fails is its peer's concern.
            Some(_) = connections.join_next() => {}
            (socket, _) = Listener::accept(&mut listener), if connections.len() < MOST_CONNECTIONS => {
                connections.spawn(port.clone().greet(socket));
            }
        }
    }
    drop(listener);
    while connections.join_next().await.is_some() {}
}

impl Port {
    async fn greet(self: Arc<Self>, socket: TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return self.talk(socket, &self.routes).await };
        let mut first = [0];
        timeout(PATIENCE, socket.peek(&mut first)).await??;
        if first == [HANDSHAKE] {
            self.talk(timeout(PATIENCE, tls.accept(socket)).await??, &self.routes).await
        } else {
            self.talk(socket, &self.probes).await
        }
    }

    async fn talk(&self, stream: impl AsyncRead + AsyncWrite + Unpin, routes: &Router) -> io::Result<()> {
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(PATIENCE)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        let mut connection = pin!(connection);
        if let Some(outcome) = self.stopped.run_until_cancelled(connection.as_mut()).await {
            return outcome.map_err(io::Error::other);
        }
        connection.as_mut().graceful_shutdown();
        connection.await.map_err(io::Error::other)
    }
}
