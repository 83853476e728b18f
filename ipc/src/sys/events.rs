//! Descriptors that become readable on demand, or after a time.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::time::TimeSpec;

use super::descriptor::Fd;
use crate::error::{Context, Result};

/// An eventfd.
#[derive(Debug)]
pub struct Signal(pub(super) Fd);

impl Signal {
    /// One that has not been raised.
    pub fn new() -> Result<Self> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        EventFd::from_flags(flags)
            .map(Fd::new)
            .map(Self)
            .context("create an eventfd with eventfd2(2)")
    }

    /// Makes a new edge each time. A signal handler may call it.
    pub fn raise(&self) {
        // If it is full, it is readable anyway.
        let _ = nix::unistd::write(&self.0, &1_u64.to_ne_bytes());
    }

    /// False once a fork or the program has closed it.
    pub fn is_open(&self) -> bool {
        self.0.is_open()
    }

    pub(super) fn clear(&self) {
        let _ = nix::unistd::read(&self.0, &mut [0; 8]);
    }
}

impl AsFd for Signal {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A timerfd.
#[derive(Debug)]
pub struct Timer(Fd);

impl Timer {
    pub fn new() -> Result<Self> {
        // SAFETY: timerfd_create takes no pointers.
        let timer = unsafe { libc::timerfd_create(libc::CLOCK_MONOTONIC, libc::TFD_CLOEXEC) };
        let timer = Errno::result(timer).context("create a timerfd with timerfd_create(2)")?;
        // SAFETY: the kernel has just opened it, for us alone.
        Ok(Self(Fd::new(unsafe { OwnedFd::from_raw_fd(timer) })))
    }

    /// Replaces any earlier setting. False if it will not run out: no delay means never.
    pub fn set(&self, delay: Duration) -> bool {
        let [it_interval, it_value] =
            [Duration::ZERO, delay].map(|time| *TimeSpec::from(time).as_ref());
        let setting = libc::itimerspec { it_interval, it_value };
        // SAFETY: the setting is live, and the old one is not asked for.
        let set = || unsafe {
            libc::timerfd_settime(self.0.as_raw_fd(), 0, &setting, std::ptr::null_mut())
        };
        !delay.is_zero() && set() == 0
    }
}

impl AsFd for Timer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
