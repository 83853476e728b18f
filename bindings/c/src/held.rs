//! The guards that a handle keeps on C's behalf.
//!
//! C gets a token and never the guard, so a message that is copied, finished twice or given
//! to the wrong handle is an error. A token is a slot's index below a count of its uses.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::status::{CROSSMEM_INVALID, Failure, Result};

/// More slots than a target's clients can fill: 8,192 of them, with 32,767 elements each.
const INDEX_BITS: u32 = 28;
const ONE_USE: u64 = 1 << INDEX_BITS;

struct Slot<T> {
    token: u64,
    guard: Option<T>,
}

impl<T> Slot<T> {
    /// Each slot counts from a value of its own, so no two are likely to give the same token.
    fn new(index: usize) -> Self {
        static SLOTS_MADE: AtomicU64 = AtomicU64::new(1);
        let start = SLOTS_MADE.fetch_add(1, Ordering::Relaxed).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self { token: start & !(ONE_USE - 1) | index as u64, guard: None }
    }

    #[inline(always)]
    fn fill(&mut self, guard: T) -> u64 {
        self.guard = Some(guard);
        self.token = self.token.wrapping_add(ONE_USE);
        self.token
    }
}

/// It allocates only to hold more guards than it ever has.
pub(crate) struct Held<T>(RefCell<Slots<T>>);

struct Slots<T> {
    /// Index 0. It stands apart, so that one message at a time needs no look-up.
    first: Slot<T>,
    others: Vec<Slot<T>>,
    /// Positions in `others`.
    vacant: Vec<usize>,
}

impl<T> Default for Held<T> {
    fn default() -> Self {
        Self(RefCell::new(Slots { first: Slot::new(0), others: Vec::new(), vacant: Vec::new() }))
    }
}

impl<T> Held<T> {
    pub fn count(&self) -> usize {
        let slots = self.0.borrow();
        usize::from(slots.first.guard.is_some()) + slots.others.len() - slots.vacant.len()
    }

    #[inline(always)]
    pub fn keep(&self, guard: T) -> u64 {
        let mut slots = self.0.borrow_mut();
        if slots.first.guard.is_none() {
            slots.first.fill(guard)
        } else {
            slots.vacancy().fill(guard)
        }
    }

    #[inline(always)]
    pub fn with<R>(&self, token: u64, act: impl FnOnce(&mut T) -> R) -> Result<R> {
        self.0.borrow_mut().find(token).and_then(Option::as_mut).map(act).ok_or_else(unknown)
    }

    #[inline(always)]
    pub fn take(&self, token: u64) -> Result<T> {
        self.take_if(token, |_| Ok(()))
    }

    /// Leaves the guard where it is if `check` fails.
    #[inline(always)]
    pub fn take_if(&self, token: u64, check: impl FnOnce(&mut T) -> Result) -> Result<T> {
        let mut slots = self.0.borrow_mut();
        let is_first = token == slots.first.token;
        let place = slots.find(token).ok_or_else(unknown)?;
        check(place.as_mut().ok_or_else(unknown)?)?;
        let guard = place.take().ok_or_else(unknown)?;
        if !is_first {
            slots.vacate(token);
        }
        Ok(guard)
    }
}

impl<T> Slots<T> {
    #[inline(always)]
    fn find(&mut self, token: u64) -> Option<&mut Option<T>> {
        if token == self.first.token { Some(&mut self.first.guard) } else { self.find_other(token) }
    }

    #[cold]
    fn find_other(&mut self, token: u64) -> Option<&mut Option<T>> {
        let slot = self.others.get_mut(position(token))?;
        (slot.token == token).then_some(&mut slot.guard)
    }

    #[cold]
    fn vacate(&mut self, token: u64) {
        self.vacant.push(position(token));
    }

    #[cold]
    fn vacancy(&mut self) -> &mut Slot<T> {
        let position = self.vacant.pop().unwrap_or_else(|| {
            self.others.push(Slot::new(self.others.len() + 1));
            self.others.len() - 1
        });
        &mut self.others[position]
    }
}

/// Out of range for the first slot's tokens.
fn position(token: u64) -> usize {
    ((token % ONE_USE) as usize).wrapping_sub(1)
}

#[cold]
fn unknown() -> Failure {
    Failure::new(CROSSMEM_INVALID, "the message is already finished, or is not this handle's")
}
