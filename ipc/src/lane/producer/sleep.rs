//! What a client sleeps for, and how it wakes its target.

use super::Producer;
use crate::abi::{BellState, Notice, Phase, Want};
use crate::lane::doorbell::{Barrier, Ringer};
use crate::lane::memory::Party;
use crate::sys::{Ordering, failpoint, fence};

impl Producer {
    /// What a flush sleeps for.
    pub fn want_flush(&self) -> Want {
        Want::Progress { until: self.posted() }
    }

    /// What to sleep for until the target has finished with one more post, if it has any.
    pub fn want_next_release(&mut self) -> Option<Want> {
        self.sweep_released_posts();
        let released = self.account.released();
        let posts = released.count_until(self.posted) as usize;
        let is_expired_post =
            |&&slot: &&u32| self.phase(slot) == Phase::Posted && !self.has_answer(slot);
        let slots = self.slots.iter().filter(|slot| slot.is_queued_post(self.watermark)).count()
            + self.orphans.iter().filter(is_expired_post).count();
        // The target gives back a post's quota a moment before its slot. One that is in
        // between rings for the present count as soon as it has done both.
        let more = u32::from(slots <= posts);
        (slots + posts > 0).then(|| Want::Progress { until: released.count_after(more) })
    }

    /// What a sender that floods the pool sleeps for: half of its posts, so that the target
    /// has work left while it wakes.
    pub fn want_turn(&self, granules: u32) -> Want {
        let released = self.account.released();
        let until = released.count_after(released.count_until(self.posted).div_ceil(2));
        Want::Turn { granules, until }
    }

    /// Wakes the target if it sleeps. A nap is left to run out, unless the matter is
    /// `urgent` or the queue is filling up.
    #[inline(always)]
    pub fn alert_target(&mut self, urgent: bool) {
        if !Ringer::is_streaming(self.lane.bell(Party::Target)) {
            self.wake_target(urgent);
        }
    }

    #[inline(never)]
    fn wake_target(&mut self, urgent: bool) {
        let (account, pool) = (&mut self.account, &self.pool);
        let cuts_nap_short = || {
            account.refresh(pool);
            urgent || !account.used().fits(pool.geometry.pool.share(2))
        };
        if !self.ringer.must_ring(self.lane.bell(Party::Target), cuts_nap_short) {
            return;
        }
        // A target that waits for room in a stream heeds no knock, and yet must pass on room in the pool.
        if !self.pool.is_crowded() && self.pool.knock(self.lane.account) {
            // The lane may stay parked, so the next message must be announced too.
            self.ringer = Ringer::default();
        } else {
            self.ring_target();
        }
    }

    #[cold]
    pub(super) fn ring_target(&mut self) {
        if self.lane.ring(Party::Target) {
            failpoint("client.send.rang");
            self.pool.call_attention();
        } else {
            self.hang_up();
        }
    }

    /// Records that the kernel has reported the target gone.
    pub fn hang_up(&mut self) {
        self.hung_up = true;
        self.lane.notice_word().fetch_or(Notice::ENDED, Ordering::Relaxed);
    }

    /// Whether the target will do no more. All that it did do is visible afterwards.
    #[inline]
    pub fn is_cut_off(&self) -> bool {
        let over = self.hung_up || self.pool.life().is_over();
        // Acquire: pairs with `Pool::advance`.
        fence(Ordering::Acquire);
        over
    }

    /// Asks to be rung. The caller must look for its event once more before it sleeps.
    pub fn announce_sleep(&mut self, want: Want) {
        self.lane.set_want(want);
        let mut barrier = self.sleeper.announce(self.lane.bell(Party::Client), BellState::Asleep);
        failpoint("client.room.about_to_sleep");
        if want != Want::Nothing {
            // The target looks for a ring after each release, with no fence.
            self.ring_target();
            barrier = Barrier::Heavy;
        }
        barrier.pass();
    }

    pub fn end_sleep(&mut self) {
        self.lane.set_want(Want::Nothing);
        self.sleeper.wake(self.lane.bell(Party::Client));
    }
}
