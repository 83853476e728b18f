//! Keeping a forked child out of its parent's handles.

use std::cell::{Cell, UnsafeCell};
use std::ops::{Deref, DerefMut};

use crate::error::{Error, Result};
use crate::sys::{count_forks, forks};

/// Tells the process that made a handle from its forked children.
#[derive(Clone, Copy, Debug)]
pub struct Origin(u32);

impl Origin {
    pub fn here() -> Self {
        count_forks();
        Self(forks())
    }

    #[inline(always)]
    pub fn is_here(self) -> bool {
        forks() == self.0
    }
}

/// A handle's state. Like a `RefCell`, but a forked child cannot enter it, and one
/// comparison tests for both.
#[derive(Debug)]
pub struct ProcessCell<T> {
    /// The count of forks where it was made, or `ENTERED`.
    key: Cell<u32>,
    value: UnsafeCell<T>,
}

const ENTERED: u32 = u32::MAX;

impl<T> ProcessCell<T> {
    pub fn new(origin: Origin, value: T) -> Self {
        Self { key: Cell::new(origin.0), value: UnsafeCell::new(value) }
    }

    /// `None` in a forked child. Handles run no user code while entered, so they never nest.
    #[inline(always)]
    pub fn enter(&self) -> Option<Entered<'_, T>> {
        (self.key.get() == forks()).then(|| self.enter_unchecked())
    }

    /// Like [`Self::enter`], with the error for a forked child.
    #[inline(always)]
    pub fn try_enter(&self) -> Result<Entered<'_, T>> {
        match self.enter() {
            Some(entered) => Ok(entered),
            None => Err(Error::Forked),
        }
    }

    /// For a write to shared memory that has no way to give an error.
    #[inline(always)]
    pub fn assert_not_forked(&self) {
        let is_in_maker = self.key.get() == forks();
        assert!(is_in_maker, "a forked child cannot write to its parent's loan");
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
    cell: &'a ProcessCell<T>,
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
