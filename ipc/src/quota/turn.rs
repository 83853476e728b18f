//! How senders that flood a full pool share it: one streams while the others sleep in line.
//!
//! Otherwise whichever was running would keep the pool, and the rest would crowd the target
//! off its core. Both ends measure a turn by the posts that the target has released. The
//! sender does, as nothing stops one that always finds room. The target does, as only it
//! can pass the turn on.

use std::time::Duration;

use crate::abi::{Quota, Tally};
use crate::sys::{Instant, scaled};

/// Enough to outweigh the wake-up that passes the turn on.
const LENGTH: Quota = Quota { elements: scaled(16_384, 2) as u32, granules: 131_072 };
const LONGEST: Duration = Duration::from_millis(8);
/// How long an idle target waits for the turn's next post.
const LONGEST_PAUSE: Duration = Duration::from_micros(500);

/// Each method takes the tally of the sender's released posts.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    at_start: Tally,
}

impl Turn {
    pub fn begin(released: Tally) -> Self {
        Self { at_start: released }
    }

    pub fn has_begun(self, released: Tally) -> bool {
        released != self.at_start
    }

    pub fn is_used_up(self, released: Tally) -> bool {
        !released.since(self.at_start).fits(LENGTH)
    }
}

/// A turn as the target sees it, which also ends if its sender is slow or has stopped.
#[derive(Clone, Copy, Debug)]
pub struct TimedTurn {
    pub account: u32,
    pub turn: Turn,
    began: Instant,
    /// The tally, and when it was last seen to change.
    progress: (Tally, Instant),
}

impl TimedTurn {
    pub fn begin(account: u32, released: Tally, now: Instant) -> Self {
        Self { account, turn: Turn::begin(released), began: now, progress: (released, now) }
    }

    pub fn has_lapsed(&mut self, released: Tally, target_is_idle: bool, now: Instant) -> bool {
        if released != self.progress.0 {
            self.progress = (released, now);
        }
        now - self.began >= LONGEST || (target_is_idle && now - self.progress.1 >= LONGEST_PAUSE)
    }
}
