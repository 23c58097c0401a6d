//! The whole conformance suite.

use std::{
    collections::HashMap,
    sync::{LazyLock, Mutex},
};

use outlast_core::backend::{Hub, StoreError};
use own_store::OwnStore;

/// Opening a hub again must reach the same data, so the stores last as long as the process.
async fn open(hub: Hub) -> Result<OwnStore, StoreError> {
    static HUBS: LazyLock<Mutex<HashMap<Hub, OwnStore>>> = LazyLock::new(Mutex::default);
    Ok(HUBS.lock().unwrap().entry(hub).or_default().clone())
}

outlast_conformance::suite!(open);
