//! A clock that stands still, unless a model moves it or every party sleeps.

use std::ops::{Add, Sub};
use std::time::Duration;

use super::machine;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(Duration);

impl Instant {
    pub fn now() -> Self {
        Self(machine::with(|machine| machine.now))
    }

    pub fn elapsed(&self) -> Duration {
        Self::now() - *self
    }
}

impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, time: Duration) -> Self {
        Self(self.0 + time)
    }
}

pub fn sleep(time: Duration) {
    machine::with(|machine| machine.now += time);
}

/// From here on, the next timer runs out whenever every party of a race sleeps. Otherwise
/// none does, so that none can hide a lost wake-up.
pub fn let_timers_run_out() {
    machine::with(|machine| machine.timers_run_out = true);
}
