//! The threads and tasks of one client that wait for room.
//!
//! Only the first asks for it, so that a large loan is not starved. But the room may be held
//! by one who waits further back, or the first may be a future that nobody polls. So when
//! it has stood there for a while, each of the others gets one try.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::sleepers::WaitId;
use crate::client::Size;
use crate::sys::Instant;

/// It doubles each time that the same waiter is passed, so that none is passed for good.
const FIRST_PATIENCE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
struct Watch {
    first: WaitId,
    patience: Duration,
    until: Instant,
}

#[derive(Debug, Default)]
pub struct LoanQueue {
    waiters: BTreeMap<WaitId, Size>,
    may_pass: BTreeSet<WaitId>,
    watch: Option<Watch>,
}

impl LoanQueue {
    #[inline]
    pub fn first(&self) -> Option<WaitId> {
        self.waiters.keys().next().copied()
    }

    /// What the first waits for.
    pub fn first_size(&self) -> Option<Size> {
        self.waiters.values().next().copied()
    }

    /// Whether this waiter is the first, or has a try, which is then used up.
    #[inline]
    pub fn admits(&mut self, id: WaitId) -> bool {
        self.first().is_none_or(|first| self.may_pass.remove(&id) || first == id)
    }

    pub fn join(&mut self, id: WaitId, size: Size) {
        self.waiters.insert(id, size);
    }

    pub fn leave(&mut self, id: WaitId) {
        self.waiters.remove(&id);
        self.may_pass.remove(&id);
    }

    /// Call before a sleep. Gives the delay after which to call [`Self::review`], if that is new.
    pub fn watch(&mut self) -> Option<Duration> {
        let first = self.first().filter(|_| self.watch.is_none())?;
        Some(self.watch_for(first, FIRST_PATIENCE))
    }

    /// Gives the delay until the next review, if that is new, and whether all have a try now.
    pub fn review(&mut self) -> (Option<Duration>, bool) {
        let Some(watch) = self.watch.take_if(|watch| watch.until <= Instant::now()) else {
            return (None, false);
        };
        match self.first().filter(|_| self.waiters.len() > 1) {
            Some(first) if first == watch.first => {
                self.may_pass.extend(self.waiters.keys());
                (Some(self.watch_for(first, 2 * watch.patience)), true)
            }
            first => (first.map(|first| self.watch_for(first, FIRST_PATIENCE)), false),
        }
    }

    fn watch_for(&mut self, first: WaitId, patience: Duration) -> Duration {
        self.watch = Some(Watch { first, patience, until: Instant::now() + patience });
        patience
    }
}
