//! The engine's only sources of time and chance, so that a simulation can replace both.

use super::{Revision, Token};
use crate::Timestamp;

/// A clock and a source of randomness.
pub trait Environment: Send + Sync + 'static {
    /// The time on this machine.
    fn now(&self) -> Timestamp;

    /// 128 random bits.
    fn random(&self) -> u128;
}

impl dyn Environment {
    /// Draws a fencing token.
    pub fn token(&self) -> Token {
        Token(self.random().to_be_bytes())
    }

    /// Draws a revision.
    pub fn revision(&self) -> Revision {
        Revision(self.random() as i64 & i64::MAX)
    }
}

/// The system's clock, and a generator seeded by the operating system.
#[derive(Clone, Copy, Debug, Default)]
pub struct SystemEnvironment;

impl Environment for SystemEnvironment {
    fn now(&self) -> Timestamp {
        Timestamp::now()
    }

    fn random(&self) -> u128 {
        rand::random()
    }
}
