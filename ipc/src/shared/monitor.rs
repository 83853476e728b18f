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
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::driver::{Driven, Driver, Drivers};
use super::sleepers::{Sleepers, Ticket};
use crate::error::{Context, Error, Result};
use crate::sys::fork::Origin;
use crate::wait::Wait;

/// A client or a target, as far as sleeping on it goes.
pub trait Side: Send + 'static {
    /// What a sleeper waits for.
    type Cause: Copy + Send;

    /// How a wait that begins now should pass the time.
    fn manner_of_waiting(&mut self) -> Wait;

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
    /// Whether a sleeping thread watches the descriptor.
    pub has_watcher: bool,
    pub drivers: Drivers,
    last_ticket: Ticket,
}

impl<S: Side> State<S> {
    #[inline]
    pub fn next_ticket(&mut self) -> Ticket {
        self.last_ticket += 1;
        self.last_ticket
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

pub struct Monitor<S: Side> {
    state: Mutex<State<S>>,
    descriptor: OwnedFd,
    origin: Origin,
}

impl<S: Side> Monitor<S> {
    /// `descriptor` is that of the handle in `side`, which must belong to this process.
    pub fn new(side: S, descriptor: OwnedFd) -> Arc<Self> {
        let state = State {
            side,
            sleepers: Sleepers::new(),
            spinners: 0,
            has_watcher: false,
            drivers: Drivers::default(),
            last_ticket: 0,
        };
        Arc::new(Self { state: Mutex::new(state), descriptor, origin: Origin::here() })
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
    pub fn assert_at_home(&self) {
        assert!(self.origin.is_here(), "a forked child cannot write to its parent's loan");
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }

    pub fn driver(self: &Arc<Self>) -> Result<Driver> {
        let descriptor = duplicate(&self.descriptor)?;
        self.lock()?.drivers.count += 1;
        Ok(Driver::new(Arc::downgrade(self) as _, descriptor))
    }
}

impl<S: Side> Driven for Monitor<S> {
    fn dispatch(&self) {
        if let Ok(mut state) = self.lock() {
            state.drain();
        }
    }

    fn lose_driver(&self) {
        if let Ok(mut state) = self.lock() {
            state.drivers.count -= 1;
            // Each task finds another driver, or fails.
            state.sleepers.wake_if(|_| true);
        }
    }
}

impl<S: Side> Drop for Monitor<S> {
    fn drop(&mut self) {
        let state = self.state.get_mut().unwrap_or_else(PoisonError::into_inner);
        std::mem::take(&mut state.drivers).dismiss(self.origin);
    }
}

pub fn duplicate(descriptor: impl AsFd) -> Result<OwnedFd> {
    descriptor.as_fd().try_clone_to_owned().context("duplicate a descriptor")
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
