//! Descriptors that become readable on demand, or after a time.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::error::{Context, Result};

/// An eventfd.
#[derive(Debug)]
pub struct Signal(EventFd);

impl Signal {
    pub fn new() -> Result<Self> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        EventFd::from_flags(flags).map(Self).context("create an eventfd")
    }

    /// Makes a new edge each time. A signal handler may call it.
    pub fn raise(&self) {
        // It can only fail by being full, and is then readable anyway.
        let _ = self.0.write(1);
    }

    pub(super) fn clear(&self) {
        let _ = self.0.read();
    }
}

impl AsFd for Signal {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A timerfd.
#[derive(Debug)]
pub struct Timer(TimerFd);

impl Timer {
    pub fn new() -> Result<Self> {
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC);
        timer.map(Self).context("create a timerfd")
    }

    /// Replaces any earlier setting. False if it will not run out: no delay means never.
    pub fn set(&self, delay: Duration) -> bool {
        let expiry = Expiration::OneShot(TimeSpec::from_duration(delay));
        !delay.is_zero() && self.0.set(expiry, TimerSetTimeFlags::empty()).is_ok()
    }
}

impl AsFd for Timer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
