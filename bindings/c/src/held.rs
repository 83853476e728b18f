//! The guards that a handle keeps on C's behalf.
//!
//! C gets a token and never the guard, so a message that is copied, finished twice or given
//! to the wrong handle is an error. A token is a slot's index below a count of its uses.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::status::{CROSSMEM_INVALID, Failure, Result, favour};

/// More slots than a target's clients can fill: 8,192 of them, with 32,767 elements each.
const INDEX_BITS: u32 = 28;
const ONE_USE: u64 = 1 << INDEX_BITS;
const UNKNOWN: &str = "the message is already finished, or is not this handle's";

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
    fn fill(&mut self, guard: ManuallyDrop<T>) -> u64 {
        // The slot is vacant, so there is nothing to drop.
        std::mem::forget(self.guard.replace(ManuallyDrop::into_inner(guard)));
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
        // A guard that a panic would have to drop is copied through memory, and stalls there.
        let guard = ManuallyDrop::new(guard);
        if self.0.borrow_mut().first.guard.is_none() {
            self.0.borrow_mut().first.fill(guard)
        } else {
            self.0.borrow_mut().vacancy().fill(guard)
        }
    }

    pub fn has(&self, token: u64) -> bool {
        self.0.borrow_mut().find(token).is_some_and(|place| place.is_some())
    }

    pub fn with<R>(&self, token: u64, act: impl FnOnce(&mut T) -> R) -> Result<R> {
        self.0
            .borrow_mut()
            .find(token)
            .and_then(Option::as_mut)
            .map(act)
            .ok_or_else(|| refuse(UNKNOWN))
    }

    #[inline(always)]
    pub fn discard(&self, token: u64) -> Result {
        self.finish(
            token,
            |_| None,
            #[inline(always)]
            |_| Ok(()),
        )
    }

    /// Hands a guard over to `then`, unless there is an `objection` to that.
    #[inline(always)]
    pub fn finish(
        &self,
        token: u64,
        objection: impl FnOnce(&T) -> Option<&'static str>,
        then: impl FnOnce(T) -> Result,
    ) -> Result {
        let is_first = token == self.0.borrow_mut().first.token;
        favour(
            is_first,
            #[inline(always)]
            move || {
                let taken = self.0.borrow_mut().take(token, objection);
                then(taken.map_err(refuse)?)
            },
        )
    }
}

impl<T> Slots<T> {
    #[inline(always)]
    fn take(
        &mut self,
        token: u64,
        objection: impl FnOnce(&T) -> Option<&'static str>,
    ) -> std::result::Result<T, &'static str> {
        let place = self.find(token).ok_or(UNKNOWN)?;
        if let Some(objection) = place.as_ref().and_then(objection) {
            return Err(objection);
        }
        let guard = place.take().ok_or(UNKNOWN)?;
        if token != self.first.token {
            self.vacant.push(position(token));
        }
        Ok(guard)
    }

    #[inline(always)]
    fn find(&mut self, token: u64) -> Option<&mut Option<T>> {
        if token == self.first.token { Some(&mut self.first.guard) } else { self.find_other(token) }
    }

    fn find_other(&mut self, token: u64) -> Option<&mut Option<T>> {
        let slot = self.others.get_mut(position(token))?;
        (slot.token == token).then_some(&mut slot.guard)
    }

    #[cold]
    #[inline(never)]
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
#[inline(never)]
fn refuse(reason: &'static str) -> Failure {
    Failure::new(CROSSMEM_INVALID, reason)
}
