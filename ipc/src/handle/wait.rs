//! How a handle passes the time: when to spin, when to sleep and when to give up.

use std::time::Duration;

use crate::sys::{Instant, scaled, spin_loop};

/// How a handle waits. No mode loses a wake-up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wait {
    /// Never sleep. The fastest, at the price of a whole core.
    Spin,
    /// Spin for a moment, then sleep. As fast as spinning while traffic flows, and it sleeps at
    /// once while spinning has not been paying.
    #[default]
    Adaptive,
    /// Sleep at once.
    Sleep,
}

impl Wait {
    /// When another process `needs_core` to end the wait, spinning only keeps it off.
    #[inline]
    pub(crate) fn unless(self, needs_core: bool) -> Self {
        if self == Self::Adaptive && needs_core { Self::Sleep } else { self }
    }
}

/// Longer than a wake-up takes, or two sleepers would never get back to spinning.
pub const SPIN_TIME: Duration = Duration::from_micros(scaled(60, 0) as u64);
const SPINS_BEFORE_CLOCK: u32 = scaled(256, 1) as u32;
const SPINS_PER_CLOCK: u32 = 32;

/// How often a handle that never sleeps asks the kernel whether its peers live. svcd
/// tells it sooner, so this matters only while svcd is down.
const CHECK_INTERVAL: Duration = Duration::from_millis(40);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Spin,
    /// Look at the descriptors, without sleeping.
    Check,
    /// For at most this long.
    Sleep(Option<Duration>),
    TimedOut,
}

/// How many spins one end of a stream leaves the other alone for, when `runway` messages
/// can pass meanwhile. Each look takes a cache line from the other end, and two ends
/// that run in step pay a cache miss per message.
pub fn spins_between_looks(runway: u32) -> u32 {
    (runway / 16).clamp(1, 256)
}

/// Paces one wait. A short one never reads the clock.
#[derive(Debug)]
pub struct Pacer {
    wait: Wait,
    timeout: Option<Duration>,
    spins_left: u32,
    started: Option<Instant>,
    elapsed: Duration,
    next_check: Duration,
    has_slept: bool,
    /// Whether to read the clock even for a sleep that nothing limits.
    pub(super) is_timed: bool,
}

impl Pacer {
    #[inline]
    pub fn new(wait: Wait, needs_core: bool, timeout: Option<Duration>) -> Self {
        let wait = wait.unless(needs_core);
        let at_once = wait == Wait::Sleep || timeout.is_some_and(|timeout| timeout < SPIN_TIME);
        let spins_left = if at_once { 0 } else { SPINS_BEFORE_CLOCK };
        Self {
            wait,
            timeout,
            spins_left,
            started: None,
            elapsed: Duration::ZERO,
            next_check: CHECK_INTERVAL,
            has_slept: false,
            is_timed: false,
        }
    }

    #[inline(always)]
    pub fn step(&mut self) -> Step {
        if self.spins_left == 0 {
            return self.consult_clock();
        }
        self.spins_left -= 1;
        spin_loop();
        Step::Spin
    }

    /// Whether the wait has outlasted a brief spin.
    pub fn is_long(&self) -> bool {
        self.elapsed >= SPIN_TIME
    }

    /// When the wait began, if it has slept.
    #[inline(always)]
    pub fn slept_since(&self) -> Option<Instant> {
        self.started.filter(|_| self.has_slept)
    }

    #[cold]
    fn consult_clock(&mut self) -> Step {
        if self.wait == Wait::Sleep && self.timeout.is_none() && !self.is_timed {
            return Step::Sleep(None);
        }
        let now = Instant::now();
        self.elapsed = now - *self.started.get_or_insert(now);
        let left = self.timeout.map(|timeout| timeout.saturating_sub(self.elapsed));
        if left == Some(Duration::ZERO) {
            return Step::TimedOut;
        }
        if self.wait == Wait::Sleep || (self.wait == Wait::Adaptive && self.is_long()) {
            self.has_slept = true;
            return Step::Sleep(left);
        }
        if self.elapsed >= self.next_check {
            self.next_check = self.elapsed + CHECK_INTERVAL;
            return Step::Check;
        }
        self.spins_left = SPINS_PER_CLOCK;
        Step::Spin
    }
}

/// Does for a user's own polling loop what [`Step::Check`] does for a wait.
#[derive(Debug, Default)]
pub struct Stall {
    progress: u64,
    since: Option<Instant>,
}

impl Stall {
    /// Call after a failed try. True when `progress` has stood still for a while.
    pub fn needs_check(&mut self, progress: u64) -> bool {
        if std::mem::replace(&mut self.progress, progress) != progress {
            self.since = None;
            return false;
        }
        let now = Instant::now();
        let due = now - *self.since.get_or_insert(now) >= CHECK_INTERVAL;
        if due {
            self.since = Some(now);
        }
        due
    }
}
