//! Marks a new hub with the version of its layout, and refuses a newer one.

use outlast_core::backend::StoreError;

use crate::{error::rejected, link::Link};

const FIELD: &str = "#format";
const LATEST: u32 = 1;

/// It writes only to a new hub, so that an old one opens while memory is full.
pub(crate) async fn migrate(link: &Link) -> Result<(), StoreError> {
    let read = async || link.query::<Option<u32>>(link.on_data("HGET").arg(FIELD)).await;
    let mut version = read().await?;
    if version.is_none() {
        link.query::<()>(link.on_data("HSETNX").arg(FIELD).arg(LATEST)).await?;
        // Another process may have got there first.
        version = read().await?;
    }
    match version {
        Some(version) if version > LATEST => Err(rejected(
            &link.servers,
            format!(
                "the hub `{}` has the newer format version {version}, and outlast-redis {} knows versions up \
                 to {LATEST}; upgrade Outlast",
                link.hub,
                env!("CARGO_PKG_VERSION")
            ),
        )),
        _ => Ok(()),
    }
}
