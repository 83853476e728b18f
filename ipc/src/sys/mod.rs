//! The only door to the machine: atomics, memory, the clock, locks, descriptors and processes.
//!
//! The loom models replace this folder and compile all the rest. So it holds no protocol,
//! and `loom-tests/clippy.toml` keeps the rest from going round it.

mod barrier;
mod capacity;
mod descriptor;
mod detach;
mod events;
mod failpoint;
mod file;
mod interest;
mod parker;
mod poller;
mod prefetch;
mod process;
mod region;
mod socket;

pub use std::hint::spin_loop;
pub use std::sync::atomic::{AtomicU64, Ordering, fence};
pub use std::sync::{Mutex, MutexGuard};
pub use std::thread::sleep;
pub use std::time::Instant;

pub use barrier::{enable_barriers, heavy_barrier, light_barrier};
pub use capacity::memory_capacity;
pub use crossbeam_utils::Backoff;
pub use descriptor::Fd;
pub use detach::*;
pub use events::{Signal, Timer};
pub use failpoint::failpoint;
pub use file::*;
pub use interest::{Event, Interest};
pub use parker::Parker;
pub use poller::{Poller, hangs_up, has_input};
pub use prefetch::{prefetch_to_read, prefetch_to_write};
pub use process::*;
pub use region::{Access, Pinned, Region, Span, WrappingArray};
pub use socket::{Listener, Packets, Wire, is_backpressure};

/// The largest page size of the machines that crossmem runs on.
pub const PAGE_BYTES: usize = 65_536;

/// A size or a threshold as shipped, and one that a model reaches within a few steps.
pub const fn scaled(shipped: usize, _modelled: usize) -> usize {
    shipped
}
