//! One client's ring, as each of its three parties works it: the client produces, the target
//! consumes, and svcd oversees.

pub mod arena;
mod consumer;
mod doorbell;
mod heaps;
mod memory;
mod overseer;
mod producer;
mod reply_heap;
mod slots;
mod stream;

pub use consumer::*;
pub use doorbell::Barrier;
pub use heaps::Pin;
pub use memory::{Lane, Party};
pub use overseer::*;
pub use producer::*;
