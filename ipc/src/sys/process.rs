//! This process: its identity and its limits.

use std::hash::{BuildHasher, RandomState};
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::Once;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::descriptor::{Fd, close_inherited};
use crate::error::{Context, Result};

static FORKS: AtomicU32 = AtomicU32::new(0);

/// From here on, [`forks`] differs between this process and its forked children, which close every [`Fd`].
pub fn count_forks() {
    extern "C" fn count_fork() {
        FORKS.fetch_add(1, Ordering::Relaxed);
        close_inherited();
    }
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        // SAFETY: the handler is async-signal-safe.
        unsafe { libc::pthread_atfork(None, None, Some(count_fork)) };
    });
}

/// The forks that led to this process.
#[inline(always)]
pub fn forks() -> u32 {
    FORKS.load(Ordering::Relaxed)
}

/// The effective user.
pub fn own_uid() -> u32 {
    nix::unistd::geteuid().as_raw()
}

/// The effective group.
pub fn own_gid() -> u32 {
    nix::unistd::getegid().as_raw()
}

/// A clock that moves every few milliseconds, and is far cheaper to read than a precise one.
#[inline]
pub fn coarse_millis() -> u64 {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: there is room for the time.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &raw mut now) };
    now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
}

/// A descriptor that becomes readable when this process ends. Unlike a socket, it
/// does so even if a forked child lives on.
pub fn own_pidfd() -> Result<Fd> {
    // SAFETY: pidfd_open takes no pointers.
    let fd = unsafe { libc::syscall(libc::SYS_pidfd_open, std::process::id(), 0) };
    let fd = Errno::result(fd).context("open a pidfd with pidfd_open(2)")?;
    // SAFETY: the kernel has just opened it, for us alone.
    Ok(Fd::new(unsafe { OwnedFd::from_raw_fd(fd as i32) }))
}

/// The name that `ps` shows.
pub fn own_name() -> String {
    std::fs::read_to_string("/proc/self/comm").unwrap_or_default().trim_end().to_owned()
}

pub fn current_cpu() -> u16 {
    // SAFETY: sched_getcpu takes no arguments.
    unsafe { libc::sched_getcpu() as u16 }
}

/// Unique rather than secret.
pub fn random() -> u64 {
    RandomState::new().hash_one((std::process::id(), std::time::Instant::now()))
}

/// The soft and hard limits on open descriptors.
pub fn descriptor_limits() -> (u64, u64) {
    getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024))
}

/// Raises the soft limit on open descriptors to the hard one.
pub fn raise_descriptor_limit() {
    let (_, hard) = descriptor_limits();
    // On failure, the call that later runs out of descriptors reports it.
    let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
}
