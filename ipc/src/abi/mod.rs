//! All that two processes must agree on. Start with `geometry`, which draws the memory.
//!
//! What is released is frozen. `greeting` says how the ABI grows.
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
//!    either side refers to them, and no pin. CT takes back quota, never memory.
//! 6. A peer that breaks these rules can change the bytes of its own lane, and no
//!    more: each index and length is loaded once, then checked. The other side's
//!    slices of that lane may then change or overlap, which Rust leaves undefined.

mod amounts;
mod batch;
mod elastic;
mod entry;
mod failure;
mod geometry;
mod greeting;
mod lane;
mod lists;
mod message_type;
mod messages;
mod naming;
mod pool;
mod sizes;
mod table;
mod topic;

pub use amounts::*;
pub use batch::*;
pub use elastic::*;
pub use entry::*;
pub use failure::*;
pub use geometry::*;
pub use greeting::*;
pub use lane::*;
pub use lists::*;
pub use message_type::*;
pub use messages::*;
pub use naming::*;
pub use pool::*;
pub use sizes::*;
pub use table::*;
pub use topic::*;
