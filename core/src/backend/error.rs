//! How a store can fail.

/// A store's failure. The text names the store and the cause, and never holds a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// The store is down, busy or did not answer. Trying again may work. A write may have happened.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// The store is out of disk or memory. Work goes on once there is room.
    #[error("the store is full: {0}")]
    Full(String),
    /// Trying again will not help: a wrong setting or password, a newer schema, damaged data, or a chunk
    /// that breaks the contract.
    #[error("the store cannot be used as asked: {0}")]
    Rejected(String),
}

impl From<crate::Invalid> for StoreError {
    fn from(invalid: crate::Invalid) -> Self {
        Self::Rejected(invalid.to_string())
    }
}
