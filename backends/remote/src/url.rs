//! Takes the server's URL apart. No error repeats the URL, which may hold a token.

use std::path::PathBuf;

use outlast_core::backend::StoreError;
use percent_encoding::percent_decode_str;

const DEFAULT_PORT: u16 = 4001;

pub(crate) struct Url {
    /// The host and the port.
    pub(crate) authority: String,
    pub(crate) has_tls: bool,
    pub(crate) token: Option<String>,
    pub(crate) authorities: Option<PathBuf>,
}

impl Url {
    pub(crate) fn parse(text: &str) -> Result<Self, StoreError> {
        let url =
            url::Url::parse(text.trim()).map_err(|error| mistyped(&format!("is malformed: {error}")))?;
        let has_tls = match url.scheme() {
            "outlast" => false,
            "outlasts" => true,
            _ => return Err(mistyped("must start with `outlast://` or `outlasts://`")),
        };
        let host = url.host_str().ok_or_else(|| mistyped("has no host"))?;
        if !url.username().is_empty() || !matches!(url.path(), "" | "/") {
            return Err(mistyped(
                "takes no user and no path. A token goes after a colon: `outlast://:TOKEN@HOST`",
            ));
        }
        let mut authorities = None;
        for (name, value) in url.query_pairs() {
            match &*name {
                "cacert" if has_tls => authorities = Some(PathBuf::from(&*value)),
                "cacert" => return Err(mistyped("has `cacert`, which needs `outlasts://`")),
                "hub" => return Err(mistyped("cannot name a hub: the server's own store URL does that")),
                _ => return Err(mistyped("has a parameter other than `cacert`")),
            }
        }
        let token = url.password().map(|token| percent_decode_str(token).decode_utf8_lossy().into_owned());
        Ok(Self {
            authority: format!("{host}:{}", url.port().unwrap_or(DEFAULT_PORT)),
            has_tls,
            token,
            authorities,
        })
    }
}

fn mistyped(problem: &str) -> StoreError {
    StoreError::Rejected(format!("the server's URL {problem}"))
}
