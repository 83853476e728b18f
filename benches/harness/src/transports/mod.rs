//! crossmem, and the baselines that are always measured beside it.

mod batches;
mod crossmem;
mod floor;
mod kernel;
#[cfg(feature = "monitor")]
pub mod monitor;
mod tasks;
mod topics;
mod typed;

pub use crossmem::CROSSMEM;
pub use floor::FLOOR;
pub use tasks::{BATCHING_TOKIO_SOCKET, TOKIO_SOCKET};

use crate::transport::Transport;

pub const BUILT_IN: &[&dyn Transport] = &[
    &crossmem::Crossmem,
    &floor::Floor,
    &kernel::UnixSocket,
    &kernel::Pipe,
    &TOKIO_SOCKET,
    &BATCHING_TOKIO_SOCKET,
];
