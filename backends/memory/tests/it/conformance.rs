//! The conformance suite on the memory store.

use std::{collections::BTreeMap, convert::Infallible};

use outlast_core::backend::Hub;
use outlast_memory::Memory;
use parking_lot::Mutex;

async fn open(hub: Hub) -> Result<Memory, Infallible> {
    static HUBS: Mutex<BTreeMap<String, Memory>> = Mutex::new(BTreeMap::new());
    Ok(HUBS.lock().entry(hub.to_string()).or_default().clone())
}

outlast_conformance::suite!(open);
