//! Warns of server settings that can lose data.

use std::collections::HashMap;

use redis::cmd;

use crate::link::Link;

/// Each setting, its safe value, and what any other value risks.
const SAFE: [(&str, &str, &str); 4] = [
    ("maxmemory-policy", "noeviction", "a full server may evict the hub's data"),
    ("appendonly", "yes", "a restart loses every write since the last snapshot"),
    ("appendfsync", "always", "a crash can lose acknowledged writes"),
    ("no-appendfsync-on-rewrite", "no", "a crash during a rewrite can lose acknowledged writes"),
];

pub(crate) async fn warn_of_risks(link: &Link) {
    let (server, names) = (&link.servers, SAFE.map(|(name, ..)| name));
    // Managed services often block CONFIG, or hide some settings.
    let found = link.query::<HashMap<String, String>>(cmd("CONFIG").arg("GET").arg(&names[..])).await;
    let (found, mut unchecked) = (found.unwrap_or_default(), Vec::new());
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
