//! The conformance suite. All its cases share one database, so each also runs beside other hubs.

use outlast_conformance::servers::Kind;
use outlast_core::backend::{Hub, StoreError};
use outlast_postgres::Postgres;

async fn open(hub: Hub) -> Result<Postgres, StoreError> {
    Postgres::builder(Kind::Postgres.shared_url()).hub(hub).open().await
}

outlast_conformance::suite!(open);
