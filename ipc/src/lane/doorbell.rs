//! Sleeping without losing a wake-up, in either direction of a lane.
//!
//! The sleeper announces itself, then looks for work once more. The sender publishes,
//! then looks for a sleeper. A barrier on each side makes one of them see the other.
//! While a lane streams, the sender's barrier costs nothing and the sleeper pays for both.

use crate::abi::{Bell, BellState};
use crate::sys::{AtomicU64, Ordering, fence, heavy_barrier, light_barrier, scaled};

/// Messages without a sleep, after which a heavy barrier is cheaper than the fences.
const STREAM_AFTER: u32 = scaled(64, 1) as u32;

/// The barrier that must pass between announcing a sleep and the last look for work.
#[must_use]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Barrier {
    Fence,
    Heavy,
}

impl Barrier {
    /// Pairs with the barriers of the [`Ringer`].
    pub fn pass(self) {
        match self {
            Self::Fence => fence(Ordering::SeqCst),
            Self::Heavy => heavy_barrier(),
        }
    }
}

/// The side that sleeps. It alone writes the bell.
#[derive(Debug)]
pub struct Sleeper {
    bell: Bell,
    streak: u32,
}

impl Default for Sleeper {
    fn default() -> Self {
        Self { bell: Bell::FIRST, streak: 0 }
    }
}

impl Sleeper {
    /// An announced sleep stands: a side whose descriptor is watched goes on working.
    #[inline]
    pub fn count_messages(&mut self, word: &AtomicU64, count: u32) {
        if self.bell.state() == BellState::Awake {
            self.streak += count;
            if self.streak >= STREAM_AFTER {
                self.set(word, BellState::Streaming);
            }
        }
    }

    /// Whether the other side rings.
    pub fn has_announced(&self) -> bool {
        matches!(self.bell.state(), BellState::Napping | BellState::Asleep)
    }

    pub fn wake(&mut self, word: &AtomicU64) {
        if self.bell.state() != BellState::Streaming {
            self.set(word, BellState::Awake);
        }
    }

    pub fn announce(&mut self, word: &AtomicU64, state: BellState) -> Barrier {
        let streamed = self.bell.state() == BellState::Streaming;
        self.streak = 0;
        self.set(word, state);
        if streamed { Barrier::Heavy } else { Barrier::Fence }
    }

    fn set(&mut self, word: &AtomicU64, state: BellState) {
        self.bell = self.bell.then(state);
        word.store(self.bell.0, Ordering::Relaxed);
    }
}

/// The side that wakes the other.
#[derive(Debug, Default)]
pub struct Ringer {
    rung: u64,
}

impl Ringer {
    /// Call after publishing. Unless this holds, [`Self::must_ring`] decides.
    #[inline(always)]
    pub fn is_streaming(word: &AtomicU64) -> bool {
        light_barrier();
        Bell(word.load(Ordering::Relaxed)).state() == BellState::Streaming
    }

    /// True once per sleep.
    #[inline]
    pub fn must_ring(&mut self, word: &AtomicU64, urgent: impl FnOnce() -> bool) -> bool {
        fence(Ordering::SeqCst);
        let bell = Bell(word.load(Ordering::Relaxed));
        let asleep = match bell.state() {
            BellState::Asleep => true,
            BellState::Napping => urgent(),
            BellState::Awake | BellState::Streaming => false,
        };
        asleep && std::mem::replace(&mut self.rung, bell.0) != bell.0
    }
}
