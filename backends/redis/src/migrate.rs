//! Marks a new hub with the version of its layout, and refuses a newer one.

use outlast_core::backend::StoreError;

use crate::{error::rejected, link::Link};

const FIELD: &str = "#format";
pub(crate) const LATEST: u32 = 1;

pub(crate) async fn version(link: &Link) -> Result<Option<u32>, StoreError> {
    link.query(link.on_data("HGET").arg(FIELD)).await
}

/// It writes only to a new hub, so that an old one opens while memory is full.
pub(crate) async fn migrate(link: &Link) -> Result<(), StoreError> {
    let mut found = version(link).await?;
    if found.is_none() {
        link.query::<()>(link.on_data("HSETNX").arg(FIELD).arg(LATEST)).await?;
        // Another process may have got there first.
        found = version(link).await?;
    }
    match found {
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
