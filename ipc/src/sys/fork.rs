//! Keeping a forked child out of its parent's handles.

use std::cell::{Cell, UnsafeCell};
use std::ops::{Deref, DerefMut};
use std::sync::Once;
use std::sync::atomic::{AtomicU32, Ordering};

/// Counts the forks that led to this process.
static FORKS: AtomicU32 = AtomicU32::new(0);

/// Tells the process that made a handle from its forked children.
#[derive(Clone, Copy, Debug)]
pub struct Origin(u32);

impl Origin {
    pub fn here() -> Self {
        extern "C" fn count_fork() {
            FORKS.fetch_add(1, Ordering::Relaxed);
        }
        static HOOK: Once = Once::new();
        HOOK.call_once(|| {
            // SAFETY: the handler only touches an atomic, so it is async-signal-safe.
            unsafe { libc::pthread_atfork(None, None, Some(count_fork)) };
        });
        Self(FORKS.load(Ordering::Relaxed))
    }

    #[inline(always)]
    pub fn is_here(self) -> bool {
        FORKS.load(Ordering::Relaxed) == self.0
    }
}

/// A handle's state. Like a `RefCell`, but a forked child cannot enter it, and one
/// comparison tests for both.
#[derive(Debug)]
pub struct HomeCell<T> {
    /// The count of forks where it was made, or `ENTERED`.
    key: Cell<u32>,
    value: UnsafeCell<T>,
}

const ENTERED: u32 = u32::MAX;

impl<T> HomeCell<T> {
    pub fn new(origin: Origin, value: T) -> Self {
        Self { key: Cell::new(origin.0), value: UnsafeCell::new(value) }
    }

    /// `None` in a forked child. Handles run no user code while entered, so they never nest.
    #[inline(always)]
    pub fn enter(&self) -> Option<Entered<'_, T>> {
        (self.key.get() == FORKS.load(Ordering::Relaxed)).then(|| self.enter_unchecked())
    }

    /// For a write to shared memory that has no way to give an error.
    #[inline(always)]
    pub fn assert_at_home(&self) {
        let is_at_home = self.key.get() == FORKS.load(Ordering::Relaxed);
        assert!(is_at_home, "a forked child cannot write to its parent's loan");
    }

    /// For reading what is the same in a forked child.
    #[inline(always)]
    pub fn enter_anywhere(&self) -> Entered<'_, T> {
        assert_ne!(self.key.get(), ENTERED, "a handle was used from within itself");
        self.enter_unchecked()
    }

    #[inline(always)]
    fn enter_unchecked(&self) -> Entered<'_, T> {
        Entered { cell: self, key: self.key.replace(ENTERED) }
    }
}

pub struct Entered<'a, T> {
    cell: &'a HomeCell<T>,
    key: u32,
}

impl<T> Deref for Entered<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the cell is not `Sync`, and its key admits no second guard.
        unsafe { &*self.cell.value.get() }
    }
}

impl<T> DerefMut for Entered<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as for `deref`, and the guard is borrowed exclusively.
        unsafe { &mut *self.cell.value.get() }
    }
}

impl<T> Drop for Entered<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.cell.key.set(self.key);
    }
}
