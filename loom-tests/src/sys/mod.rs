//! The machine as loom sees it: every name of `ipc/src/sys`, and the models' levers.

mod atomic;
mod barrier;
mod clock;
mod descriptor;
#[path = "../../../ipc/src/sys/interest.rs"]
mod interest;
mod machine;
mod memory;
mod mutex;
mod poller;
mod socket;
mod stop;
mod threads;

pub use std::sync::atomic::Ordering;

pub use atomic::AtomicU64;
pub use barrier::*;
pub use clock::*;
pub use descriptor::*;
pub use interest::*;
pub use machine::{Restart, forget_sharing};
pub use memory::*;
pub use mutex::*;
pub use poller::*;
pub use socket::*;
pub use stop::{Fate, freeze_after_writes, has_stopped};
pub use threads::*;

/// Small, because every schedule builds its regions afresh.
pub const PAGE_BYTES: usize = 64;

thread_local! {
    static RANDOM: std::cell::Cell<u64> = const { std::cell::Cell::new(u64::MAX) };
}

/// Call at the start of each schedule.
pub fn boot() {
    set_random(u64::MAX);
    machine::reset();
    clock::reset();
    descriptor::reset();
    stop::reset();
    threads::reset();
}

pub const fn scaled(_shipped: usize, modelled: usize) -> usize {
    modelled
}

/// A party that unwinds counts as a forked child, whose guards do nothing when they are
/// dropped. So it leaves shared memory as a SIGKILL would.
pub fn forks() -> u32 {
    std::thread::panicking().into()
}

/// Never the same twice, so that no party seems to share a core with another.
pub fn current_cpu() -> u16 {
    machine::with(|machine| {
        machine.cpu_names += 1;
        machine.cpu_names
    })
}

/// As the start of a tally, it wraps at the first charge.
pub fn random() -> u64 {
    RANDOM.get()
}

/// For a party that needs a token of its own.
pub fn set_random(value: u64) {
    RANDOM.set(value);
}

/// Enough for three clients.
pub fn descriptor_limits() -> (u64, u64) {
    (41, 41)
}

pub fn check_file_limit(_: usize) -> std::io::Result<()> {
    Ok(())
}

pub fn memory_capacity() -> u64 {
    4096
}

pub fn own_name() -> String {
    String::new()
}

pub fn own_uid() -> u32 {
    0
}

pub fn own_gid() -> u32 {
    0
}

/// Each look finds that a tick has passed.
pub fn coarse_millis() -> u64 {
    machine::with(|machine| {
        machine.cpu_names += 1;
        machine.cpu_names.into()
    })
}

pub static OWN_SVCD: std::sync::OnceLock<Vec<std::ffi::OsString>> = std::sync::OnceLock::new();

pub fn start_detached(_: std::process::Command, _: impl Sized) -> std::io::Result<Fd> {
    unreachable!("no model starts svcd")
}

pub fn count_forks() {}

pub fn failpoint(_: &str) {}

pub fn prefetch_to_read(_: &AtomicU64, _: usize) {}

pub fn prefetch_to_write(_: &AtomicU64, _: usize) {}

pub fn raise_descriptor_limit() {}

pub fn spin_loop() {}
