//! The threads and tasks of one client that wait for room.
//!
//! Only the first asks for it, so that a large loan gets its turn. But the room may be held
//! by one who waits further back, or the first may be a future that nobody polls. So when
//! it has stood there for a while, each of the others gets one try.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::sleepers::Ticket;

/// It doubles each time that the same waiter is passed, so that none is passed for good.
const FIRST_PATIENCE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
struct Watch {
    first: Ticket,
    patience: Duration,
    until: Instant,
}

#[derive(Debug, Default)]
pub struct Line {
    waiters: BTreeSet<Ticket>,
    may_pass: BTreeSet<Ticket>,
    watch: Option<Watch>,
}

impl Line {
    #[inline]
    pub fn first(&self) -> Option<Ticket> {
        self.waiters.first().copied()
    }

    /// Whether it is this waiter's turn, or it has a try, which is then used up.
    #[inline]
    pub fn admits(&mut self, ticket: Ticket) -> bool {
        self.first().is_none_or(|first| self.may_pass.remove(&ticket) || first == ticket)
    }

    pub fn join(&mut self, ticket: Ticket) {
        self.waiters.insert(ticket);
    }

    pub fn leave(&mut self, ticket: Ticket) {
        self.waiters.remove(&ticket);
        self.may_pass.remove(&ticket);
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
                self.may_pass.clone_from(&self.waiters);
                (Some(self.watch_for(first, 2 * watch.patience)), true)
            }
            first => (first.map(|first| self.watch_for(first, FIRST_PATIENCE)), false),
        }
    }

    fn watch_for(&mut self, first: Ticket, patience: Duration) -> Duration {
        self.watch = Some(Watch { first, patience, until: Instant::now() + patience });
        patience
    }
}
