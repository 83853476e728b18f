//! Keeping a handle's epoll set readable for a loop that waits on it from outside.

use std::time::Duration;

use crate::error::Result;
use crate::sys::{Interest, Poller, Signal, Timer};

/// The poller's token for everything here.
pub const READINESS: u64 = u64::MAX - 2;

/// While a handle is *armed*, someone may be waiting on its descriptor. Whatever takes
/// events out of the set meanwhile must [`raise`](Self::raise) another in their place.
///
/// Its descriptors are made on first use, as most handles are never armed.
#[derive(Debug, Default)]
pub struct Readiness {
    armed: bool,
    signal: Option<Signal>,
    timer: Option<Timer>,
}

impl Readiness {
    /// Must have succeeded before [`Self::arm`].
    pub fn prepare(&mut self, poller: &Poller) -> Result<()> {
        if self.signal.is_none() {
            let signal = Signal::new()?;
            poller.add(&signal, Interest::Input, READINESS)?;
            self.signal = Some(signal);
        }
        Ok(())
    }

    /// Must have succeeded before [`Self::raise_after`].
    pub fn prepare_timer(&mut self, poller: &Poller) -> Result<()> {
        if self.timer.is_none() {
            let timer = Timer::new()?;
            poller.add(&timer, Interest::Input, READINESS)?;
            self.timer = Some(timer);
        }
        Ok(())
    }

    pub fn arm(&mut self) {
        self.armed = true;
    }

    /// True if it was armed.
    pub fn disarm(&mut self) -> bool {
        std::mem::take(&mut self.armed)
    }

    pub fn is_armed(&self) -> bool {
        self.armed
    }

    /// Makes the set readable, if it is armed.
    pub fn raise(&self) {
        if let Some(signal) = self.signal.as_ref().filter(|_| self.armed) {
            signal.raise();
        }
    }

    /// Makes the set readable after `delay`.
    pub fn raise_after(&self, delay: Duration) {
        if !self.timer.as_ref().is_some_and(|timer| timer.set(delay)) {
            self.raise();
        }
    }
}
