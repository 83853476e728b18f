//! crossmem, and the baselines that are always measured beside it.

mod crossmem;
mod floor;
mod kernel;

use crate::transport::Transport;

pub const BUILT_IN: &[&dyn Transport] =
    &[&crossmem::Crossmem, &floor::Floor, &kernel::UnixSocket, &kernel::Pipe];
