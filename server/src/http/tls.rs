//! HTTPS, on a port where the health checks also answer in the clear.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use axum::{Router, http::StatusCode, serve::Listener};
use rustls::{
    ServerConfig,
    crypto::ring,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::mpsc,
    task::JoinSet,
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_util::sync::CancellationToken;

use super::{Api, Problem};

/// The first byte that a TLS client sends. No HTTP request begins with it.
const HANDSHAKE: u8 = 0x16;
const LONGEST_HANDSHAKE: Duration = Duration::from_secs(10);
const MOST_HANDSHAKES: usize = 1024;

/// A certificate and its key, ready to serve with.
pub(crate) struct Tls(TlsAcceptor);

/// The connections of one kind.
struct Sorted<T> {
    connections: mpsc::Receiver<(T, SocketAddr)>,
    address: SocketAddr,
}

impl Tls {
    pub(crate) fn new(
        certificates: &[u8],
        key: &[u8],
    ) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let chain = CertificateDer::pem_slice_iter(certificates).collect::<Result<_, _>>()?;
        let mut config = ServerConfig::builder_with_provider(Arc::new(ring::default_provider()))
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, PrivateKeyDer::from_pem_slice(key)?)?;
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Self(Arc::new(config).into()))
    }

    pub(crate) async fn serve(
        self,
        listener: TcpListener,
        api: &Api,
        stopped: &CancellationToken,
    ) -> io::Result<()> {
        let address = listener.local_addr()?;
        let ((to_secure, secure), (to_clear, clear)) = (mpsc::channel(1), mpsc::channel(1));
        let probes = api.probes().fallback(async || {
            Problem::new(StatusCode::BAD_REQUEST, "this port serves HTTPS, and only health checks without it")
        });
        let sort = async {
            stopped.run_until_cancelled(self.sort(listener, to_secure, to_clear)).await;
            Ok(())
        };
        let secure = Sorted { connections: secure, address }.serve(api.routes(), stopped);
        tokio::try_join!(sort, secure, Sorted { connections: clear, address }.serve(probes, stopped))
            .map(drop)
    }

    /// Each handshake has a task, so that a slow one holds up no other.
    async fn sort(
        self,
        mut listener: TcpListener,
        secure: mpsc::Sender<(TlsStream<TcpStream>, SocketAddr)>,
        clear: mpsc::Sender<(TcpStream, SocketAddr)>,
    ) {
        let mut handshakes = JoinSet::new();
        loop {
            while handshakes.try_join_next().is_some() {}
            if handshakes.len() >= MOST_HANDSHAKES {
                handshakes.join_next().await;
            }
            let (socket, peer) = Listener::accept(&mut listener).await;
            let (acceptor, secure, clear) = (self.0.clone(), secure.clone(), clear.clone());
            handshakes.spawn(timeout(LONGEST_HANDSHAKE, async move {
                let mut first = [0];
                socket.set_nodelay(true).and(socket.peek(&mut first).await).ok()?;
                if first == [HANDSHAKE] {
                    let connection = acceptor.accept(socket).await.ok()?;
                    secure.send((connection, peer)).await.ok()
                } else {
                    clear.send((socket, peer)).await.ok()
                }
            }));
        }
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Sorted<T> {
    async fn serve(self, routes: Router, stopped: &CancellationToken) -> io::Result<()> {
        axum::serve(self, routes).with_graceful_shutdown(stopped.clone().cancelled_owned()).await
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Listener for Sorted<T> {
    type Io = T;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (T, SocketAddr) {
        match self.connections.recv().await {
            Some(connection) => connection,
            // The server is stopping.
            None => std::future::pending().await,
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}
