//! The machine as loom sees it: the names that `protocol` takes from `ipc/src/sys`.

mod atomic;
mod barrier;
mod machine;
mod poller;
mod region;
mod stop;
mod wire;

pub use atomic::AtomicU64;
pub use barrier::{fence, heavy_barrier, light_barrier};
pub use machine::boot;
pub use poller::{Events, Poller};
pub use region::{Pinned, Region, Ring, Span};
pub use std::sync::atomic::Ordering;
pub use stop::{Fate, freeze_after_writes, has_stopped};
pub use wire::Wire;

/// Small, because every schedule builds its regions afresh.
pub const PAGE_BYTES: usize = 64;

pub fn current_cpu() -> u16 {
    machine::cpu() as u16
}

pub fn failpoint(_: &str) {}

pub fn prefetch_to_read(_: &AtomicU64, _: usize) {}

pub fn prefetch_to_write(_: &AtomicU64, _: usize) {}

pub struct Backoff;

impl Backoff {
    pub fn new() -> Self {
        Self
    }

    pub fn snooze(&self) {
        loom::thread::yield_now();
    }
}
