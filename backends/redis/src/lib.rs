//! Outlast on Redis 7.0 or later: one server, or a cluster.
//!
//! ```
//! use outlast_core::backend::Hub;
//! use outlast_redis::Redis;
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let url = "redis://127.0.0.1:6379";
//! # let url = outlast_conformance::servers::Kind::Redis.shared_url();
//! let store = Redis::open(url).await?;
//! let billing = Redis::builder(url).hub(Hub::new("billing")?).open().await?;
//! # Ok(())
//! # }
//! ```
//!
//! Give clones of the store to a client and a worker.
//!
//! # URLs
//!
//! ```text
//! redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE]
//! redis+cluster://[[USER]:PASSWORD@]HOST[:PORT][,HOST[:PORT]…]
//! ```
//!
//! `rediss://` and `rediss+cluster://` use TLS, and always verify the server's certificate: against the
//! system's roots, or the PEM file named by `?cacert=FILE`. If the process has no default `rustls` provider
//! by then, `ring` is installed as that.
//!
//! # Durability
//!
//! An acknowledged write survives a crash only with `appendonly yes`, `appendfsync always` and
//! `maxmemory-policy noeviction`. Opening warns of other settings. Replication is asynchronous, so a failover
//! can lose the last writes on any settings.
//!
//! When memory is full, claims and writes that add anything fail with
//! [`StoreError::Full`](outlast_core::backend::StoreError::Full). Reads, renewals and purges still work.
//!
//! # Clusters
//!
//! One write can change several instances, so a hub lives on one shard. Use several hubs to use several shards.

mod dial;
mod error;
mod hints;
mod layout;
mod link;
mod list;
mod migrate;
mod open;
mod queue;
mod read;
mod scripts;
mod settings;
mod store;
mod upkeep;
mod url;
mod write;
mod writer;

pub use open::Builder;
pub use store::Redis;
