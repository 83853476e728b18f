//! When a target that is awake lets its parked clients knock, which spares them a system call.
//!
//! A faulty client can erase the others' knocks. So a watchful target also looks at every parked lane:
//! at a few with each review, and at all before it sleeps. Only one that seldom sleeps can afford that.

use std::ops::Range;

use crate::quota::Pool;
use crate::sys::scaled;

const LANES_PER_REVIEW: u32 = scaled(64, 1) as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Watch {
    /// It sleeps, or its descriptor is armed. Every client must ring.
    Resting,
    /// It has slept since the last review.
    Woken,
    Awake,
    /// With the first account that the next review looks at.
    On(u32),
}

impl Watch {
    pub fn begin(pool: &Pool) -> Self {
        pool.set_watchful(true);
        Self::On(0)
    }

    pub fn is_on(self) -> bool {
        matches!(self, Self::On(_))
    }

    /// True if it was on. A fence must follow, and then a look at every parked lane.
    pub fn end(&mut self, pool: &Pool) -> bool {
        let was_on = std::mem::replace(self, Self::Resting).is_on();
        if was_on {
            pool.set_watchful(false);
        }
        was_on
    }

    /// Call when nobody waits on the descriptor any more.
    pub fn wake(&mut self) {
        if *self == Self::Resting {
            *self = Self::Woken;
        }
    }

    /// Gives those of so many `accounts` that are due for a look.
    pub fn review(&mut self, pool: &Pool, accounts: u32) -> Range<u32> {
        match *self {
            Self::Resting => {}
            Self::Woken => *self = Self::Awake,
            Self::Awake => *self = Self::begin(pool),
            Self::On(first) => {
                let end = first + LANES_PER_REVIEW;
                *self = Self::On(if end < accounts { end } else { 0 });
                return first..end;
            }
        }
        0..0
    }
}
