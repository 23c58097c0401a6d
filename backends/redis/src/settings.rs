//! Checks the server settings that can lose data.

use std::collections::HashMap;

use outlast_core::backend::{Finding, Health};
use redis::cmd;

use crate::link::Link;

/// The server trims a torn log to its last whole command, and not to its last whole script. That is a fault,
/// which a newer server may have mended, so a check only warns of it.
const TORN_LOG: &str = "aof-load-truncated";

/// Each setting, its safe value, and what any other value risks.
const SAFE: [(&str, &str, &str); 5] = [
    ("maxmemory-policy", "noeviction", "a full server may evict the hub's data"),
    ("appendonly", "yes", "a restart loses every write since the last snapshot"),
    ("appendfsync", "always", "a crash can lose acknowledged writes"),
    ("no-appendfsync-on-rewrite", "no", "a crash during a rewrite can lose acknowledged writes"),
    (TORN_LOG, "no", "half of a write that a crash cut short can be applied by a later restart"),
];

/// Managed services often block CONFIG, or hide some settings.
async fn read(link: &Link) -> HashMap<String, String> {
    let names = SAFE.map(|(name, ..)| name);
    link.query(cmd("CONFIG").arg("GET").arg(&names[..])).await.unwrap_or_default()
}

pub(crate) async fn findings(link: &Link) -> [Finding; SAFE.len()] {
    let found = read(link).await;
    SAFE.map(|(name, safe, risk)| {
        let mut finding = Finding::of_setting(name, found.get(name).map(String::as_str), &[safe], risk);
        if name == TORN_LOG {
            finding.health = finding.health.min(Health::Warning);
        }
        finding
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
