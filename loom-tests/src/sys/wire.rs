//! A lane's socket pair, with an edge-triggered wait that has no timeout and never ends
//! spuriously. So a lost wake-up is a deadlock, which loom reports.

use std::cell::RefCell;
use std::rc::Rc;

use loom::thread::{self, Thread};

use super::{AtomicU64, Ordering};

#[derive(Debug, Default)]
struct Inbox {
    rung: AtomicU64,
    sleeper: RefCell<Option<Thread>>,
}

/// A clone is another descriptor for the same end.
#[derive(Clone, Debug)]
pub struct Wire {
    mine: Rc<Inbox>,
    theirs: Rc<Inbox>,
}

impl Wire {
    pub fn pair() -> (Self, Self) {
        let one = Self { mine: Rc::default(), theirs: Rc::default() };
        let other = Self { mine: Rc::clone(&one.theirs), theirs: Rc::clone(&one.mine) };
        (one, other)
    }

    pub fn ring(&self) -> bool {
        // Release: pairs with `take_ring`, as the kernel's locks do.
        self.theirs.rung.store(1, Ordering::Release);
        if let Some(sleeper) = self.theirs.sleeper.take() {
            sleeper.unpark();
        }
        true
    }

    /// Takes a ring, if one has come. Like an empty poll, a miss orders nothing.
    pub fn poll(&self) -> bool {
        self.mine.rung.load(Ordering::Relaxed) != 0 && self.take_ring()
    }

    pub fn wait(&self) {
        while !self.take_ring() {
            // Loom switches threads only at its own operations, so no ring comes between.
            self.mine.sleeper.replace(Some(thread::current()));
            thread::park();
        }
    }

    /// Reading the bytes also withdraws an edge that has yet to be reported.
    pub fn drain(&self) {
        self.take_ring();
    }

    pub fn shut_down(&self) {
        unimplemented!("no model ends a lane");
    }

    fn take_ring(&self) -> bool {
        self.mine.rung.swap(0, Ordering::Acquire) != 0
    }
}
