//! The HTTP client that `openidconnect` asks the provider with.

use std::{error::Error, iter::successors, time::Duration};

use futures_util::future::BoxFuture;
use openidconnect::{AsyncHttpClient, HttpRequest, HttpResponse};
use reqwest::{Client, Request, redirect::Policy};
use url::{Host, Url};

const PATIENCE: Duration = Duration::from_secs(10);
const MOST_BYTES: usize = 1 << 20;

pub(super) struct Fetcher(Client);

#[derive(Debug, thiserror::Error)]
pub(super) enum FetchError {
    #[error(transparent)]
    Http(#[from] reqwest::Error),
    #[error("{0} is neither https nor on loopback")]
    Exposed(String),
    #[error("the reply has more than {MOST_BYTES} bytes")]
    TooLarge,
}

impl Fetcher {
    pub(super) fn new(issuer: &Url) -> reqwest::Result<Self> {
        // reqwest takes the process's provider. This fails only if the program has chosen one, which then serves.
        #[allow(deprecated, reason = "it is deprecated only for lacking post-quantum key exchange")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        // A redirect could take the client's secret to another host.
        let mut client = Client::builder().redirect(Policy::none()).timeout(PATIENCE);
        // The provider may close an idle connection just as it is used again, and a login's code can be sent only once.
        client = client.pool_max_idle_per_host(0);
        if is_loopback(issuer) {
            client = client.no_proxy();
        }
        if issuer.scheme() == "http" {
            // The system need then have no certificates.
            client = client.tls_certs_only([]);
        }
        client.build().map(Self)
    }

    async fn fetch(&self, request: HttpRequest) -> Result<HttpResponse, FetchError> {
        let request = Request::try_from(request)?;
        if !is_private(request.url()) {
            return Err(FetchError::Exposed(request.url().to_string()));
        }
        let (mut reply, mut response) = (self.0.execute(request).await?, HttpResponse::default());
        *response.status_mut() = reply.status();
        *response.headers_mut() = reply.headers().clone();
        while let Some(chunk) = reply.chunk().await? {
            if response.body().len() + chunk.len() > MOST_BYTES {
                return Err(FetchError::TooLarge);
            }
            response.body_mut().extend_from_slice(&chunk);
        }
        Ok(response)
    }
}

impl<'c> AsyncHttpClient<'c> for Fetcher {
    type Error = FetchError;
    type Future = BoxFuture<'c, Result<HttpResponse, FetchError>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(self.fetch(request))
    }
}

/// Whether nobody on the way can read or change what is sent there.
pub(super) fn is_private(url: &Url) -> bool {
    url.scheme() == "https" || is_loopback(url)
}

fn is_loopback(url: &Url) -> bool {
    url.host().is_some_and(|host| match host {
        Host::Domain(name) => name == "localhost",
        Host::Ipv4(address) => address.is_loopback(),
        Host::Ipv6(address) => address.is_loopback(),
    })
}

/// An error and its causes, on one line.
pub(super) fn causes(error: &(dyn Error + 'static)) -> String {
    successors(Some(error), |&error| error.source()).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
