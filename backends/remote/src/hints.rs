//! Relays wake-ups to and from the server.

use std::time::Duration;

use outlast_core::backend::{Wakeups, remote::Call};
use tokio::{task::JoinSet, time::sleep};
use tonic::Streaming;

use crate::link::Link;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Starts the relay, which stops when the set is dropped.
pub(crate) fn relay(link: &Link, wakeups: &Wakeups, first: Streaming<String>) -> JoinSet<()> {
    let mut tasks = JoinSet::new();
    tasks.spawn(publish(link.clone(), wakeups.clone()));
    tasks.spawn(listen(link.clone(), wakeups.clone(), first));
    tasks
}

async fn publish(link: Link, wakeups: Wakeups) {
    loop {
        if let Err(error) = link.call::<bool>(Call::Announce(wakeups.outgoing().await)).await {
            tracing::debug!(%error, "hints were lost");
        }
    }
}

async fn listen(link: Link, wakeups: Wakeups, mut hints: Streaming<String>) {
    loop {
        while let Ok(Some(text)) = hints.message().await {
            wakeups.receive(&text);
        }
        let mut pause = FIRST_PAUSE;
        hints = loop {
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
            if let Ok(hints) = link.watch().await {
                break hints;
            }
        };
        wakeups.notify_all();
    }
}
