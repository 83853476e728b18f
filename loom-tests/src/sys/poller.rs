//! An edge-triggered epoll whose wait has no timeout and never ends spuriously. So a
//! lost wake-up is a deadlock, which loom reports.

use std::cell::RefCell;
use std::rc::Rc;

use loom::thread::{self, Thread};

use super::{AtomicU64, Ordering, Wire};

/// Each wire has one bit in each of these bytes of its poller's word.
pub(super) const RUNG: u64 = 1;
pub(super) const HUNG_UP: u64 = 1 << 8;
/// No event, but a state that stays.
pub(super) const CLOSED: u64 = 1 << 16;
const EVENTS: u64 = CLOSED - 1;

#[derive(Clone, Debug, Default)]
pub struct Poller(Rc<Inbox>);

#[derive(Debug, Default)]
struct Inbox {
    bits: AtomicU64,
    sleeper: RefCell<Option<Thread>>,
}

#[derive(Clone, Copy)]
pub struct Events(u64);

impl Events {
    pub fn has_any(self, wire: &Wire) -> bool {
        self.0 & wire.bits(RUNG | HUNG_UP) != 0
    }

    pub fn has_hang_up(self, wire: &Wire) -> bool {
        self.0 & wire.bits(HUNG_UP) != 0
    }
}

impl Poller {
    /// Like an empty poll, a miss orders nothing.
    pub fn poll(&self) -> Events {
        let is_empty = self.0.bits.load(Ordering::Relaxed) & EVENTS == 0;
        Events(if is_empty { 0 } else { self.take(EVENTS) })
    }

    pub fn wait(&self) -> Events {
        loop {
            let events = self.take(EVENTS);
            if events != 0 {
                return Events(events);
            }
            // Loom switches threads only at its own operations, so no event comes between.
            self.0.sleeper.replace(Some(thread::current()));
            thread::park();
        }
    }

    /// Gives the bits that were set before.
    pub(super) fn raise(&self, bits: u64) -> u64 {
        // Release: pairs with `take`, as the kernel's locks do.
        let before = self.0.bits.fetch_or(bits, Ordering::Release);
        if let Some(sleeper) = self.0.sleeper.take() {
            sleeper.unpark();
        }
        before
    }

    pub(super) fn take(&self, bits: u64) -> u64 {
        self.0.bits.fetch_and(!bits, Ordering::Acquire) & bits
    }
}
