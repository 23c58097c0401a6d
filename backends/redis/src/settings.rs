//! Checks the server settings that can lose data.

use std::collections::HashMap;

use outlast_core::backend::Finding;
use redis::cmd;

use crate::link::Link;

/// Each setting, its safe value, and what any other value risks.
const SAFE: [(&str, &str, &str); 4] = [
    ("maxmemory-policy", "noeviction", "a full server may evict the hub's data"),
    ("appendonly", "yes", "a restart loses every write since the last snapshot"),
    ("appendfsync", "always", "a crash can lose acknowledged writes"),
    ("no-appendfsync-on-rewrite", "no", "a crash during a rewrite can lose acknowledged writes"),
];

/// Managed services often block CONFIG, or hide some settings.
async fn read(link: &Link) -> HashMap<String, String> {
    let names = SAFE.map(|(name, ..)| name);
    link.query(cmd("CONFIG").arg("GET").arg(&names[..])).await.unwrap_or_default()
}

pub(crate) async fn findings(link: &Link) -> [Finding; SAFE.len()] {
    let found = read(link).await;
    SAFE.map(|(name, safe, risk)| {
        Finding::of_setting(name, found.get(name).map(String::as_str), &[safe], risk)
    })
}

pub(crate) async fn warn_of_risks(link: &Link) {
    let (server, found, mut unchecked) = (&link.servers, read(link).await, Vec::new());
    for (name, safe, risk) in SAFE {
        match found.get(name) {
            Some(value) if value == safe => {}
            Some(value) => {
                tracing::warn!(server, "Redis has `{name} {value}`, so {risk}; set `{name} {safe}`")
            }
            None => unchecked.push(format!("`{name} {safe}`")),
        }
    }
    if !unchecked.is_empty() {
        let unchecked = unchecked.join(", ");
        tracing::warn!(
            server,
            "Redis's settings could not be checked with CONFIG GET; make sure of {unchecked}"
        );
    }
}
