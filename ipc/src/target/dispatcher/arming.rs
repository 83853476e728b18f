//! A target's sleep when somebody else waits on its descriptor, and its other threads.

use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use super::{Dispatcher, Rest};
use crate::error::Result;
use crate::wait::Wait;

impl Dispatcher {
    pub fn descriptor(&self) -> RawFd {
        self.poller.as_raw_fd()
    }

    pub fn manner_of_waiting(&self) -> Wait {
        self.wait.unless(self.shares_core)
    }

    pub fn prepare_to_arm(&mut self) -> Result<()> {
        self.readiness.prepare(&self.poller)?;
        self.readiness.prepare_timer(&self.poller)
    }

    /// Disarms the descriptor, and reads what made it readable.
    pub fn drain(&mut self) -> Result<()> {
        self.readiness.disarm();
        self.wake_from_nap();
        self.poll(Some(Duration::ZERO))
    }

    /// Makes the descriptor readable as soon as a receive has something to do.
    pub fn arm(&mut self) -> Result<()> {
        self.prepare_to_arm()?;
        self.drain()?;
        if !self.arm_if_idle() {
            self.readiness.arm();
            self.readiness.raise();
        }
        Ok(())
    }

    /// False, and not armed, if a receive has something to do now.
    pub fn arm_if_idle(&mut self) -> bool {
        self.readiness.disarm();
        // Otherwise a lane that was given the turn here could lose it unused.
        if self.ports.turn_goes_on() {
            return false;
        }
        self.received = self.ports.end_turn(&self.pool, &self.poller);
        if !matches!(self.find(), Ok(false)) {
            return false;
        }
        let Rest::Until(limit) = self.prepare_to_sleep(None) else { return false };
        self.waiters.review_soon();
        self.readiness.arm();
        if self.pool.needs_attention(self.calm) {
            // Events that a full poll left behind make no new edge.
            self.readiness.raise();
        } else if let Some(limit) = limit {
            self.readiness.raise_after(limit);
        }
        true
    }

    /// Whether arming it again would change nothing.
    pub fn is_fully_armed(&self) -> bool {
        self.readiness.is_armed() && self.pool.is_active() && self.ports.all_ring()
    }

    /// Holds back the later messages of the lane that was just read.
    pub fn withhold(&mut self, account: u32) {
        self.received = self.ports.end_turn(&self.pool, &self.poller);
        self.ports.withhold(account);
    }
}
