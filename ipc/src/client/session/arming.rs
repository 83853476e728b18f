//! A client's sleep when somebody else waits on its descriptor.

use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use super::Session;
use crate::error::Result;
use crate::protocol::admission::Manner;
use crate::protocol::producer::Refusal;
use crate::protocol::quota::Quota;
use crate::protocol::words::Want;

impl Session {
    pub fn descriptor(&self) -> RawFd {
        self.poller.as_raw_fd()
    }

    pub fn prepare_to_arm(&mut self) -> Result<()> {
        self.readiness.prepare(&self.poller)
    }

    /// Disarms the descriptor, and reads what made it readable.
    pub fn drain(&mut self) -> Result<()> {
        if self.readiness.disarm() {
            self.producer.end_sleep();
        }
        self.poll(Some(Duration::ZERO))
    }

    /// Asks to be rung. The caller must then look once more for what it waits for.
    pub fn arm(&mut self, want: Want) {
        self.readiness.arm();
        self.producer.announce_sleep(want);
    }

    /// Makes the descriptor readable after `delay`, armed or not.
    pub fn set_alarm(&mut self, delay: Duration) -> Result<()> {
        self.readiness.prepare_timer(&self.poller)?;
        self.readiness.raise_after(delay);
        Ok(())
    }

    #[inline]
    pub fn is_armed(&self) -> bool {
        self.readiness.is_armed()
    }

    /// Arms for every call in flight and for the tries that have failed, and takes that look.
    pub fn arm_for_all(&mut self) -> Result<()> {
        self.prepare_to_arm()?;
        self.drain()?;
        let (refused, awaits_flush) = (self.refused.take(), std::mem::take(&mut self.awaits_flush));
        let has_waited = std::mem::replace(&mut self.has_awaited_room, refused.is_some());
        let (tried, manner) = if has_waited {
            (Manner::Firm, Manner::Firm)
        } else {
            (Manner::Try, self.manner_of_retrying())
        };
        if has_waited && refused.is_none() {
            self.producer.stop_waiting_for_room();
        }
        let room = refused.and_then(|(cost, why)| self.producer.want_room(cost, why, manner));
        let flush = if awaits_flush { self.producer.want_flush() } else { Want::Nothing };
        self.arm(flush.or(room.unwrap_or(Want::Nothing)));
        if self.producer.is_cut_off()
            || self.producer.has_any_answer()
            || (awaits_flush && self.producer.refresh() == 0)
            || refused.is_some_and(|(cost, refusal)| !self.is_still_refused(cost, tried, refusal))
        {
            self.readiness.raise();
        }
        Ok(())
    }

    fn is_still_refused(&mut self, cost: Quota, manner: Manner, refusal: Refusal) -> bool {
        let loan = self.producer.loan(0, cost, manner);
        loan.map(|place| self.producer.release(place.slot)) == Err(refusal)
    }
}
