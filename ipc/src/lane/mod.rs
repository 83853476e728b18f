//! One client's ring, as each of its three parties works it: the client produces, the target
//! consumes, and svcd oversees.

pub mod arena;
mod consumer;
mod doorbell;
mod memory;
mod overseer;
mod producer;
mod slots;

pub use consumer::*;
pub use doorbell::Barrier;
pub use memory::{Lane, Party};
pub use overseer::*;
pub use producer::*;
