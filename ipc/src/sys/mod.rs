//! The machine. `protocol` uses only the names in the first group, which the loom
//! models replace with their own.

mod barrier;
mod failpoint;
pub mod fork;
pub mod poller;
mod prefetch;
pub mod process;
pub mod readiness;
pub mod region;
pub mod socket;

pub use barrier::{heavy_barrier, light_barrier};
pub use crossbeam_utils::Backoff;
pub use failpoint::failpoint;
pub use prefetch::{prefetch_to_read, prefetch_to_write};
pub use process::current_cpu;
pub use region::{Pinned, Region, Ring, Span};
pub use socket::Wire;
pub use std::sync::atomic::{AtomicU64, Ordering, fence};

/// The largest page size of the machines that crossmem runs on.
pub const PAGE_BYTES: usize = 65_536;

pub use barrier::enable_barriers;
