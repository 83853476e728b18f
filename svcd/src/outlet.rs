//! Sending to a process that may be stopped.
//!
//! Linux counts the descriptors that wait in sockets per user, and refuses more to any program of
//! that user whose `ulimit -n` they exceed. So all of svcd's peers share one budget. Beyond it, a
//! peer gets descriptors only just after it has emptied its socket, and so has shown that it runs.

#![allow(clippy::disallowed_types, reason = "only svcd's thread takes the lock")]

use std::cell::Cell;
use std::io::ErrorKind;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crossmem::daemon::{Message, Packets, descriptor_limits, duplicate, is_backpressure};

/// The soft limit on descriptors that most programs have.
const USUAL_LIMIT: u64 = 1024;
/// No target has this account, and publishers and subscribers skip any nudge.
const PROBE: Message = Message::Nudge(u32::MAX);

/// The descriptors that svcd has sent, and that may not have been received.
#[derive(Clone, Debug)]
pub struct InFlight {
    budget: usize,
    counts: Arc<Mutex<Counts>>,
}

#[derive(Debug, Default)]
struct Counts {
    total: usize,
    /// Hanging up takes nothing out of a peer's socket, so these go on counting.
    abandoned: Vec<(Packets, usize)>,
}

impl InFlight {
    /// Leaves half to the user's other programs. Call before this process raises its own limit.
    pub fn within_users_limit() -> Self {
        Self::new(descriptor_limits().0.min(USUAL_LIMIT) as usize / 2)
    }

    pub fn new(budget: usize) -> Self {
        Self { budget, counts: Arc::default() }
    }

    /// Whoever watches `socket` must hear when it gets room, which is whenever the peer has read.
    pub fn outlet(&self, socket: Packets) -> Outlet {
        Outlet {
            socket,
            in_flight: self.clone(),
            unread: Cell::new(0),
            is_awaited: Cell::new(false),
            is_throttled: Cell::new(false),
        }
    }

    /// Closes the abandoned sockets whose peers have since read them, or have ended.
    pub fn sweep(&self) {
        let Counts { total, abandoned } = &mut *self.counts();
        let emptied = abandoned.extract_if(.., |(socket, _)| !socket.has_unread_output());
        *total -= emptied.map(|(_, unread)| unread).sum::<usize>();
    }

    /// One peer may have twice what it leaves, so that a few stopped ones do not take it all.
    fn has_room(&self, unread: usize, more: usize) -> bool {
        unread + more <= 2 * self.budget.saturating_sub(self.counts().total + more)
    }

    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The socket to a target, a publisher or a subscriber.
#[derive(Debug)]
pub struct Outlet {
    pub socket: Packets,
    in_flight: InFlight,
    /// The descriptors sent since the socket was last seen empty.
    unread: Cell<usize>,
    /// Descriptors are held back until the peer has read what its socket has.
    is_awaited: Cell<bool>,
    /// The kernel has refused a send for want of its own resources. Each try would make an event.
    is_throttled: Cell<bool>,
}

impl Outlet {
    /// False if it must be tried again. What a peer that has gone is sent counts as done.
    pub fn send(&self, message: &Message, fds: &[BorrowedFd<'_>]) -> bool {
        if self.is_throttled.get() || !(fds.is_empty() || self.may_pass(fds.len())) {
            return false;
        }
        match self.socket.send(message, fds) {
            Ok(()) => {
                self.unread.update(|unread| unread + fds.len());
                self.in_flight.counts().total += fds.len();
                true
            }
            Err(error) if is_backpressure(&error) => {
                self.is_throttled.set(error.kind() != ErrorKind::WouldBlock);
                false
            }
            Err(_) => true,
        }
    }

    fn may_pass(&self, descriptors: usize) -> bool {
        let is_empty = self.refund_if_empty();
        let has_just_read = self.is_awaited.take() && is_empty;
        if has_just_read || self.in_flight.has_room(self.unread.get(), descriptors) {
            return true;
        }
        self.is_awaited.set(!is_empty || self.send(&PROBE, &[]));
        false
    }

    /// Call when the socket has an event.
    pub fn review(&self) {
        if self.unread.get() > 0 {
            self.refund_if_empty();
        }
    }

    /// Call now and then, ahead of another try.
    pub fn unthrottle(&self) {
        self.is_throttled.set(false);
    }

    fn refund_if_empty(&self) -> bool {
        let is_empty = !self.socket.has_unread_output();
        if is_empty {
            self.in_flight.counts().total -= self.unread.take();
        }
        is_empty
    }
}

impl Drop for Outlet {
    fn drop(&mut self) {
        self.review();
        let unread = self.unread.get();
        if unread == 0 {
            return;
        }
        self.socket.shut_down();
        match duplicate(&self.socket) {
            Ok(socket) => self.in_flight.counts().abandoned.push((Packets(socket), unread)),
            Err(_) => self.in_flight.counts().total -= unread,
        }
    }
}
