//! Outlast on a store that `outlast serve` stands in front of.
