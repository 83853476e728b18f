//! Everything that processes do to each other through shared memory.
//!
//! This module reaches the machine only through `crate::sys`, so the loom models
//! compile these same files against loom's atomics.
//!
//! # Ownership rules
//!
//! `SAFETY` comments cite these by number.
//!
//! 1. A control word is only ever accessed atomically, and no payload overlaps one.
//! 2. From loan to publication, a request's bytes belong to the client's guard.
//! 3. From publication until the target releases or answers it, nobody writes a
//!    request, and the target's guard may read it.
//! 4. A reply's bytes belong to the target until it answers. From then on nobody
//!    writes them, and the client's guard may read them.
//! 5. A slot and its buffers are reused, trimmed or unmapped only when no guard on
//!    either side refers to them. CT takes back quota, never memory.
//! 6. A peer that breaks these rules can change the bytes of its own lane, and no
//!    more: each index and length is loaded once, then checked. The other side's
//!    slices of that lane may then change or overlap, which Rust leaves undefined.

pub mod admission;
pub mod arena;
pub mod consumer;
pub mod doorbell;
pub mod lane;
pub mod layout;
#[cfg(any(feature = "daemon", loom))]
pub mod overseer;
pub mod pool;
pub mod producer;
pub mod quota;
mod slots;
pub mod table;
pub mod words;
