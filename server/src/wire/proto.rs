//! The code that is generated from the `.proto` files. It is no part of the public API.

#![allow(missing_docs, clippy::large_enum_variant, clippy::enum_variant_names, reason = "it is generated")]

include!(concat!(env!("OUT_DIR"), "/durabletask.rs"));
include!(concat!(env!("OUT_DIR"), "/outlast.v1.rs"));

pub(crate) const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
