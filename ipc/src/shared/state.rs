//! A handle behind a lock, with those who sleep on it.
//!
//! # Why no wake-up is lost
//!
//! 1. Whenever the lock is released with someone asleep, [`Side::settle`] has woken them
//!    or armed the descriptor for them, or a spinning thread is bound to do so.
//! 2. While anyone sleeps, the descriptor is watched: by a driver if a task sleeps, and by
//!    one of the sleeping threads if any does. When that one leaves, it wakes another.
//! 3. Whoever finds the descriptor readable drains it under the lock, which leads to 1.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, PoisonError};

use super::driver::{self, Driven, Driver, Scope};
use super::sleepers::{Sleepers, WaitId};
use crate::error::{Error, Result};
use crate::handle::{Habit, Origin, READINESS, Wait};
use crate::sys::{Interest, Mutex, MutexGuard, Poller, Signal, duplicate};

/// A client or a target, as far as sleeping on it goes.
pub trait Side: Send + 'static {
    /// What a sleeper waits for.
    type Cause: Copy + Send;

    /// How it is set to wait, unless its peer needs this core.
    fn wait_mode(&mut self) -> Wait;

    /// Whether such a sleeper waits behind others, and so is seldom concerned by an event.
    fn is_queued(_cause: Self::Cause) -> bool {
        false
    }

    /// Disarms the descriptor, and reads what made it readable.
    fn drain(&mut self, sleepers: &mut Sleepers<Self::Cause>);

    /// Wakes those who can go on, and arms the descriptor for the rest. Cheap if that is
    /// already so. Each of the `spinners` is bound to take the lock again.
    fn settle(&mut self, sleepers: &mut Sleepers<Self::Cause>, spinners: u32);
}

pub struct State<S: Side> {
    pub side: S,
    pub sleepers: Sleepers<S::Cause>,
    /// Threads that look again and again, without sleeping.
    pub spinners: u32,
    pub habit: Habit,
    /// Whether a sleeping thread watches the descriptor.
    pub has_watcher: bool,
    pub drivers: Vec<Scope>,
    /// Tells the drivers that the handle is gone.
    closed_signal: Option<Arc<Signal>>,
    last_id: WaitId,
}

impl<S: Side> State<S> {
    #[inline]
    pub fn next_id(&mut self) -> WaitId {
        self.last_id += 1;
        self.last_id
    }

    /// How a wait that begins now should pass the time.
    #[inline]
    pub fn wait_mode(&mut self) -> Wait {
        self.habit.mode(self.side.wait_mode())
    }

    /// Whether a driver would wake the running task.
    pub fn has_driver(&self) -> bool {
        self.drivers.contains(&Scope::All)
            || Scope::current().is_some_and(|scope| self.drivers.contains(&scope))
    }

    pub fn drain(&mut self) {
        self.side.drain(&mut self.sleepers);
    }

    #[inline]
    pub fn settle(&mut self) {
        if !self.sleepers.is_empty() {
            self.side.settle(&mut self.sleepers, self.spinners);
        }
    }
}

pub struct Core<S: Side> {
    state: Mutex<State<S>>,
    poller: Poller,
    origin: Origin,
}

impl<S: Side> Core<S> {
    /// `poller` is that of the handle in `side`, which must belong to this process.
    pub fn new(side: S, poller: Poller) -> Arc<Self> {
        let state = State {
            side,
            sleepers: Sleepers::new(),
            spinners: 0,
            habit: Habit::default(),
            has_watcher: false,
            drivers: Vec::new(),
            closed_signal: None,
            last_id: 0,
        };
        Arc::new(Self { state: Mutex::new(state), poller, origin: Origin::here() })
    }

    /// Fails in a forked child, where the lock may be held for good.
    #[inline]
    pub fn lock(&self) -> Result<Locked<'_, S>> {
        if !self.origin.is_here() {
            return Err(Error::Forked);
        }
        // No user code runs under the lock.
        Ok(Locked(ManuallyDrop::new(self.state.lock().unwrap_or_else(PoisonError::into_inner))))
    }

    /// For a write to shared memory that has no way to give an error.
    #[inline]
    pub fn assert_not_forked(&self) {
        assert!(self.origin.is_here(), "a forked child cannot write to its parent's loan");
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.poller.as_fd()
    }

    pub fn driver(self: &Arc<Self>, scope: Scope) -> Result<Driver> {
        let descriptor = duplicate(&self.poller)?;
        let mut state = self.lock()?;
        let closed_signal = match &mut state.closed_signal {
            Some(closed_signal) => closed_signal,
            unset => {
                let closed_signal = Signal::new()?;
                self.poller.add(&closed_signal, Interest::Input, READINESS)?;
                unset.insert(Arc::new(closed_signal))
            }
        };
        let (handle, _closed_signal) = (Arc::downgrade(self) as _, Arc::clone(closed_signal));
        state.drivers.push(scope);
        Ok(Driver { handle, descriptor, scope, _closed_signal })
    }

    /// Starts a driver for the running task's runtime.
    pub fn spawn_driver(self: &Arc<Self>) -> Result<()> {
        driver::spawn(self.driver(Scope::current().ok_or_else(driver::no_driver)?)?)
    }
}

impl<S: Side> Driven for Core<S> {
    fn dispatch(&self) -> bool {
        self.lock().map(|mut state| state.drain()).is_ok()
    }

    fn lose_driver(&self, scope: Scope) {
        if let Ok(mut state) = self.lock()
            && let Some(index) = state.drivers.iter().position(|&listed| listed == scope)
        {
            state.drivers.swap_remove(index);
            // Each task finds another driver, or fails.
            state.sleepers.wake_all();
        }
    }
}

impl<S: Side> Drop for Core<S> {
    fn drop(&mut self) {
        let state = self.state.get_mut().unwrap_or_else(PoisonError::into_inner);
        if let Some(closed_signal) = state.closed_signal.as_ref().filter(|_| self.origin.is_here())
        {
            closed_signal.raise();
        }
    }
}

/// Keeps rule 1 when it is dropped.
pub struct Locked<'a, S: Side>(ManuallyDrop<MutexGuard<'a, State<S>>>);

impl<S: Side> Deref for Locked<'_, S> {
    type Target = State<S>;

    #[inline]
    fn deref(&self) -> &State<S> {
        &self.0
    }
}

impl<S: Side> DerefMut for Locked<'_, S> {
    #[inline]
    fn deref_mut(&mut self) -> &mut State<S> {
        &mut self.0
    }
}

impl<S: Side> Drop for Locked<'_, S> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let state = unsafe { ManuallyDrop::take(&mut self.0) };
        if state.sleepers.need_care() {
            settle_and_unlock(state);
        }
    }
}

#[inline(never)]
fn settle_and_unlock<S: Side>(mut state: MutexGuard<'_, State<S>>) {
    state.settle();
    let retired = state.sleepers.take_retired();
    drop(state);
    retired.wake();
}
