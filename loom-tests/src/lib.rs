//! Loom models of crossmem's shared-memory protocols. See `docs/model-checking.md`.
//!
//! `protocol` is the shipped source, compiled against this crate's `sys`. The models
//! reach it only through `fixture`.

#![cfg(test)]

#[allow(dead_code, reason = "some of it serves only the handles in ipc")]
#[rustfmt::skip]
#[path = "../../ipc/src/protocol/mod.rs"]
mod protocol;

mod explore;
mod fixture;
mod models;
mod sys;
