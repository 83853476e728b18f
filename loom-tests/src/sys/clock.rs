//! A clock that stands still, unless a model moves it or every party sleeps.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::{Add, Sub};
use std::time::Duration;

type Alarm = (Instant, Box<dyn FnOnce()>);

thread_local! {
    static NOW: Cell<Duration> = Cell::default();
    static ALARMS: RefCell<BTreeMap<usize, Alarm>> = RefCell::default();
    static TIMERS_RUN_OUT: Cell<bool> = Cell::default();
}

pub(super) fn reset() {
    _ = (NOW.take(), ALARMS.take(), TIMERS_RUN_OUT.take());
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(Duration);

impl Instant {
    pub fn now() -> Self {
        Self(NOW.get())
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
    NOW.set(NOW.get() + time);
}

/// From here on, the next timer runs out whenever every party of a race sleeps. Otherwise
/// none does, so that none can hide a lost wake-up.
pub fn let_timers_run_out() {
    TIMERS_RUN_OUT.set(true);
}

/// Replaces any earlier alarm with this `key`.
pub(super) fn set_alarm(key: usize, time: Instant, ring: impl FnOnce() + 'static) {
    ALARMS.with_borrow_mut(|alarms| alarms.insert(key, (time, Box::new(ring))));
}

/// Moves on to the next alarm, or to `deadline` if that is sooner. False if time stands still.
pub(super) fn skip_ahead(deadline: Option<Instant>) -> bool {
    let alarm = ALARMS.with_borrow(|all| all.iter().map(|(&key, alarm)| (alarm.0, key)).min());
    let times = deadline.into_iter().chain(alarm.map(|alarm| alarm.0));
    let Some(next) = times.min().filter(|_| TIMERS_RUN_OUT.get()) else { return false };
    sleep(next - Instant::now());
    if let Some((_, key)) = alarm.filter(|alarm| alarm.0 == next) {
        ALARMS
            .with_borrow_mut(|alarms| alarms.remove(&key))
            .into_iter()
            .for_each(|alarm| alarm.1());
    }
    true
}
