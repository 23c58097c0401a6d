//! Reads a URL. No error quotes it, because any part of a mistyped one may be the password.

use std::{fmt, path::PathBuf};

use outlast_core::backend::StoreError;

const DEFAULT_PORT: u16 = 6379;

/// A server's address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Node {
    pub(crate) host: String,
    pub(crate) port: u16,
}

/// What a URL says. It has no `Debug`, so that the password cannot be printed.
pub(crate) struct Url {
    pub(crate) is_cluster: bool,
    pub(crate) uses_tls: bool,
    pub(crate) seeds: Vec<Node>,
    pub(crate) user: Option<String>,
    pub(crate) password: Option<String>,
    pub(crate) database: u32,
    pub(crate) ca_file: Option<PathBuf>,
}

impl Url {
    pub(crate) fn parse(text: &str) -> Result<Self, StoreError> {
        Self::read(text).map_err(|problem| StoreError::Rejected(format!("the Redis URL {problem}")))
    }

    fn read(text: &str) -> Result<Self, &'static str> {
        let (uses_tls, is_cluster, rest) = match text.split_once("://") {
            Some(("redis", rest)) => (false, false, rest),
            Some(("rediss", rest)) => (true, false, rest),
            Some(("redis+cluster", rest)) => (false, true, rest),
            Some(("rediss+cluster", rest)) => (true, true, rest),
            _ => return Err("must start with redis://, rediss://, redis+cluster:// or rediss+cluster://"),
        };
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        if login.contains(['/', '?']) {
            return Err(
                "has `/` or `?` before an `@`; write them as %2F and %3F in a password, and `@` as %40",
            );
        }
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let (rest, parameters) = rest.split_once('?').unwrap_or((rest, ""));
        let (seeds, database) = rest.split_once('/').unwrap_or((rest, ""));
        let database = if database.is_empty() { Ok(0) } else { database.parse() };
        let mut url = Self {
            is_cluster,
            uses_tls,
            seeds: seeds.split(',').map(Node::parse).collect::<Result<_, _>>()?,
            user: decode(user)?,
            password: decode(password)?,
            database: database.map_err(|_| "has a path that is not a database's number")?,
            ca_file: None,
        };
        for parameter in parameters.split('&').filter(|parameter| !parameter.is_empty()) {
            let path = parameter.strip_prefix("cacert=").ok_or("has a parameter other than `cacert=FILE`")?;
            url.ca_file = Some(decode(path)?.ok_or("has an empty `cacert`")?.into());
        }
        match url {
            Self { is_cluster: true, database: 1.., .. } => Err("names a database, but a cluster has only 0"),
            _ if !is_cluster && url.seeds.len() > 1 => {
                Err("names several servers, which needs redis+cluster://")
            }
            _ => Ok(url),
        }
    }
}

/// The servers alone.
impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.seeds.iter().map(Node::to_string).collect::<Vec<_>>().join(","))
    }
}

impl Node {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => {
                (host, port.parse().map_err(|_| "has a port that is not a number up to 65535")?)
            }
            None => (text, DEFAULT_PORT),
        };
        let is_name =
            !host.is_empty() && host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
        let ipv6 = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let ipv6 = ipv6.filter(|host| host.parse::<std::net::Ipv6Addr>().is_ok());
        let host = ipv6.or(is_name.then_some(host)).ok_or("has a missing or malformed host")?;
        Ok(Self { host: host.to_owned(), port })
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

fn decode(text: &str) -> Result<Option<String>, &'static str> {
    let text = percent_encoding::percent_decode_str(text).decode_utf8();
    let text = text.map_err(|_| "has a percent escape that is not UTF-8")?;
    Ok((!text.is_empty()).then(|| text.into_owned()))
}
