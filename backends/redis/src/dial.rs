//! Finds the server that has a hub, and connects to it.
//!
//! A hub is in one slot, so a cluster needs no routing of commands: only a connection to the slot's primary.

use std::{collections::HashMap, time::Duration};

use outlast_core::backend::StoreError;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo, RedisResult,
    TlsCertificates, Value, aio::MultiplexedConnection, cmd, from_redis_value_ref, io::tcp::TcpSettings,
};

use crate::{
    error::{rejected, store_error, unavailable},
    url::{Node, Url},
};

/// How long one server gets to accept a connection and say what it is.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The most nodes to remember beside the seeds, to ask when those are gone.
const MOST_KNOWN: usize = 16;
/// The first release whose scripts can declare flags.
const OLDEST_VERSION: u32 = 7;

/// A connection to the server that has the hub.
pub(crate) struct Primary {
    pub(crate) node: Node,
    pub(crate) client: Client,
    pub(crate) connection: MultiplexedConnection,
}

pub(crate) struct Dialer {
    url: Url,
    ca: Option<Vec<u8>>,
    /// Whom to ask, in order.
    known: Vec<Node>,
}

impl Dialer {
    pub(crate) fn new(url: Url) -> Result<Self, StoreError> {
        if url.ca_file.is_some() && !url.uses_tls {
            return Err(rejected(&url, "a CA file is given, but the URL does not start with rediss"));
        }
        let ca = url.ca_file.as_ref().map(|path| {
            std::fs::read(path)
                .map_err(|error| rejected(&url, format!("cannot read the CA file {path:?}: {error}")))
        });
        if url.uses_tls {
            // The driver takes the process's provider. This fails only if there is one already.
            #[allow(deprecated, reason = "it is deprecated only for lacking post-quantum key exchange")]
            let _ = rustls::crypto::ring::default_provider().install_default();
        }
        Ok(Self { ca: ca.transpose()?, known: url.seeds.clone(), url })
    }

    /// Connects to the primary that has `key`.
    pub(crate) async fn dial(&mut self, key: &str) -> Result<Primary, StoreError> {
        let mut failure = unavailable(&self.url, "no node answered");
        for _ in 0..self.known.len() {
            // Turned before the try, so that a caller who gives up does not begin at the same dead node again.
            self.known.rotate_left(1);
            let Some(node) = self.known.last().cloned() else { break };
            match self.dial_through(node, key).await {
                Ok(primary) => return Ok(primary),
                Err(error) if !matches!(failure, StoreError::Rejected(_)) => failure = error,
                Err(_) => {}
            }
        }
        Err(failure)
    }

    async fn dial_through(&mut self, node: Node, key: &str) -> Result<Primary, StoreError> {
        let (mut primary, mut is_replica) = self.greet(node).await?;
        if self.url.is_cluster {
            let owner = self.owner(&mut primary, key).await?;
            if owner != primary.node {
                (primary, is_replica) = self.greet(owner).await?;
            }
        }
        if is_replica {
            return Err(unavailable(&primary.node, "it is a replica, and Outlast needs the primary"));
        }
        Ok(primary)
    }

    /// Connects to one server, checks that it can be used, and says whether it is a replica.
    async fn greet(&self, node: Node) -> Result<(Primary, bool), StoreError> {
        let (client, connection, hello) = promptly(&node, async {
            let client = self.client(&node)?;
            let untimed =
                AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
            let mut connection = client.get_multiplexed_async_connection_with_config(&untimed).await?;
            let hello: HashMap<String, Value> = cmd("HELLO").arg(2).query_async(&mut connection).await?;
            Ok((client, connection, hello))
        })
        .await?;
        let fact = |name| hello.get(name).and_then(|value| from_redis_value_ref::<String>(value).ok());
        let [version, mode, role] = ["version", "mode", "role"].map(|name| fact(name).unwrap_or_default());
        if version
            .split('.')
            .next()
            .and_then(|major| major.parse().ok())
            .is_some_and(|major: u32| major < OLDEST_VERSION)
        {
            return Err(rejected(
                node,
                format!("it is version {version}, and Outlast needs {OLDEST_VERSION}.0 or later"),
            ));
        }
        match (mode == "cluster", self.url.is_cluster) {
            (true, false) => {
                Err(rejected(node, "it is part of a cluster; use redis+cluster:// or rediss+cluster://"))
            }
            (false, true) => Err(rejected(node, "it is not part of a cluster; use redis:// or rediss://")),
            _ => Ok((Primary { node, client, connection }, role == "replica")),
        }
    }

    /// Asks a node of a cluster who has `key`, and learns of the other nodes.
    async fn owner(&mut self, asked: &mut Primary, key: &str) -> Result<Node, StoreError> {
        let mut question = redis::pipe();
        question.cmd("CLUSTER").arg("KEYSLOT").arg(key).cmd("CLUSTER").arg("SLOTS");
        let (slot, ranges): (i64, Vec<Value>) =
            promptly(&asked.node, question.query_async(&mut asked.connection)).await?;
        let (mut owner, mut known) = (None, self.url.seeds.clone());
        for range in &ranges {
            let Some([Value::Int(first), Value::Int(last), nodes @ ..]) = range.as_sequence() else {
                continue;
            };
            if (*first..=*last).contains(&slot) {
                owner = nodes.first().and_then(|node| decode_node(node, &asked.node));
            }
            for node in nodes.iter().filter_map(|node| decode_node(node, &asked.node)) {
                if !known.contains(&node) && known.len() < self.url.seeds.len() + MOST_KNOWN {
                    known.push(node);
                }
            }
        }
        // A node that is cut off may name the wrong owner, so the next search begins with another.
        let next = known.iter().position(|node| *node == asked.node).map_or(0, |at| at + 1);
        known.rotate_left(next);
        self.known = known;
        owner
            .ok_or_else(|| unavailable(&asked.node, format!("no node of the cluster serves the slot {slot}")))
    }

    fn client(&self, node: &Node) -> RedisResult<Client> {
        let Node { host, port } = node.clone();
        let address = if self.url.uses_tls {
            ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None }
        } else {
            ConnectionAddr::Tcp(host, port)
        };
        let mut login = RedisConnectionInfo::default().set_db(self.url.database.into());
        if let Some(user) = &self.url.user {
            login = login.set_username(user).set_password("");
        }
        if let Some(password) = &self.url.password {
            login = login.set_password(password);
        }
        let tcp = TcpSettings::default().set_nodelay(true);
        let info = address.into_connection_info()?.set_redis_settings(login).set_tcp_settings(tcp);
        match &self.ca {
            Some(ca) => Client::build_with_tls(
                info,
                TlsCertificates { client_tls: None, root_cert: Some(ca.clone()) },
            ),
            None => Client::open(info),
        }
    }
}

/// A node with no host is at the same one as the node that was asked.
fn decode_node(node: &Value, asked: &Node) -> Option<Node> {
    let [host, port, ..] = node.as_sequence()? else { return None };
    let host = from_redis_value_ref::<Option<String>>(host).ok()?.filter(|host| !host.is_empty());
    Some(Node { host: host.unwrap_or_else(|| asked.host.clone()), port: from_redis_value_ref(port).ok()? })
}

/// Gives a step of connecting its time, and names the node if it fails.
pub(crate) async fn promptly<T>(
    node: &Node,
    step: impl Future<Output = RedisResult<T>>,
) -> Result<T, StoreError> {
    match tokio::time::timeout(CONNECT_TIMEOUT, step).await {
        Ok(outcome) => outcome.map_err(|error| store_error(node, &error)),
        Err(_) => Err(unavailable(node, format!("no answer in {CONNECT_TIMEOUT:?}"))),
    }
}
