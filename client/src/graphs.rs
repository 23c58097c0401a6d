//! Reading the reports of an instance's task graphs.

use outlast_core::graph::Report;

use crate::{Client, Error};

impl Client {
    /// Reads the report of each graph in an instance's current execution, in the order that they started. It
    /// works while they run and after the instance has ended, and needs no worker.
    ///
    /// It reads the whole [history](Self::history), and an interceptor sees that call. For an earlier execution,
    /// give its history to [`Report::from_history`].
    pub async fn graphs(&self, id: impl AsRef<str>) -> Result<Vec<Report>, Error> {
        Report::from_history(&self.history(id).await?)
            .map_err(|invalid| Error::Unreadable(invalid.to_string()))
    }
}
