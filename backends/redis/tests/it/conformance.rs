//! The conformance suite, on one server and on a cluster of three.

use outlast_conformance::servers::Kind;
use outlast_core::backend::{Hub, StoreError};
use outlast_redis::Redis;

mod single {
    use super::*;

    async fn open(hub: Hub) -> Result<Redis, StoreError> {
        Redis::builder(Kind::Redis.shared_url()).hub(hub).open().await
    }

    outlast_conformance::suite!(open);
}

mod clustered {
    use super::*;

    async fn open(hub: Hub) -> Result<Redis, StoreError> {
        Redis::builder(crate::cluster::SHARED.url()).hub(hub).open().await
    }

    outlast_conformance::suite!(open);
}
