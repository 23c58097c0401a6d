//! The sound store beneath the other backends in these tests.

use std::collections::BTreeMap;

use outlast_core::backend::Hub;
use outlast_memory::Memory;
use parking_lot::Mutex;

pub(crate) fn memory(hub: &Hub) -> Memory {
    static HUBS: Mutex<BTreeMap<String, Memory>> = Mutex::new(BTreeMap::new());
    HUBS.lock().entry(hub.to_string()).or_default().clone()
}
