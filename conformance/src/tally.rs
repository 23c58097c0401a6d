//! A count that a case and its activities share, and can wait on.

use tokio::sync::watch;

#[derive(Clone, Default)]
pub(crate) struct Tally(watch::Sender<usize>);

impl Tally {
    pub(crate) fn add(&self, count: usize) {
        self.0.send_modify(|total| *total += count);
    }

    pub(crate) fn get(&self) -> usize {
        *self.0.borrow()
    }

    pub(crate) async fn reaches(&self, count: usize) {
        self.0.subscribe().wait_for(|&total| total >= count).await.expect("this is a sender");
    }
}
