//! Learning whether spinning pays for a handle, from how long its waits last.

use std::time::Duration;

use super::wait::{Pacer, SPIN_TIME, Wait};
use crate::sys::Instant;

/// So many waits in a row change the habit. One stray wait does not.
const STREAK: u8 = 2;
/// A wait that is shorter than this may be long only because both sides have to be woken.
const DOUBTFUL: Duration = SPIN_TIME.saturating_mul(4);
/// After so many such waits it tries a spin. The number doubles while that fails.
const FIRST_PROBE: u16 = 4;
const LAST_PROBE: u16 = 512;

#[derive(Debug, Default)]
pub struct Habit {
    is_sleepy: bool,
    /// The waits in a row that have spoken against the habit.
    streak: u8,
    doubts: u16,
    probe_after: u16,
}

impl Habit {
    /// How the next wait should pass the time.
    #[inline(always)]
    pub fn mode(&self, wait: Wait) -> Wait {
        wait.unless(self.is_sleepy && self.doubts < self.probe_after)
    }

    /// Paces the next wait. One that may not spin anyway has nothing to teach, and is not timed.
    #[inline(always)]
    pub fn pacer(&self, wait: Wait, needs_core: bool, timeout: Option<Duration>) -> Pacer {
        let mut pacer = Pacer::new(self.mode(wait), needs_core, timeout);
        pacer.is_timed = wait.unless(needs_core) == Wait::Adaptive;
        pacer
    }

    /// Call at the end of a wait, with its beginning if it has slept.
    #[inline(always)]
    pub fn learn(&mut self, slept_since: Option<Instant>) {
        match slept_since {
            None => (self.is_sleepy, self.streak) = (false, 0),
            Some(began) => self.learn_from_sleep(began.elapsed()),
        }
    }

    #[cold]
    pub fn learn_from_sleep(&mut self, waited: Duration) {
        self.streak = if (waited < SPIN_TIME) == self.is_sleepy { self.streak + 1 } else { 0 };
        if self.streak == STREAK {
            (self.is_sleepy, self.streak, self.doubts) = (!self.is_sleepy, 0, 0);
            self.probe_after = self.probe_after.max(FIRST_PROBE);
        } else if waited >= DOUBTFUL {
            (self.doubts, self.probe_after) = (0, FIRST_PROBE);
        } else if self.doubts < self.probe_after {
            self.doubts += 1;
        } else {
            (self.doubts, self.probe_after) = (0, (2 * self.probe_after).min(LAST_PROBE));
        }
    }
}
