//! A publisher's subscribers, as it sees them.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use super::seat::Seat;
use crate::abi::{Block, Party, seat};
use crate::error::Result;
use crate::sys::{Fd, Instant, Ordering, Wire};

/// One subscriber. Each new svcd gets its files.
#[derive(Debug)]
pub struct Guest {
    pub party: Party,
    pub file: Arc<Fd>,
    pub wire: Arc<Wire>,
    seat: Seat,
    /// Its bell, when it was last woken.
    rung: u64,
    /// A lossless publisher does not wait for it.
    is_overdue: bool,
    /// A cursor, and since when it has been seen there with something to read.
    stuck: Option<(u64, Instant)>,
}

impl Guest {
    fn ring_if_asleep(&mut self) {
        let bell = self.seat.word(seat::BELL).load(Ordering::Relaxed);
        if std::mem::replace(&mut self.rung, bell) != bell {
            self.wire.ring();
        }
    }

    /// Its cursor, if it wants every message.
    fn backlog_from(&self) -> Option<u64> {
        self.seat.cursor().filter(|_| !self.party.is(Party::LATEST))
    }
}

#[derive(Debug, Default)]
pub struct Audience {
    /// One stays until its wire hangs up, as its pins go with it.
    pub guests: Vec<Guest>,
}

impl Audience {
    pub fn admit(&mut self, party: Party, file: Fd, wire: Arc<Wire>) -> Result<()> {
        let (seat, file) = (Seat::watch(file.as_fd())?, Arc::new(file));
        let mut guest = Guest { party, file, wire, seat, rung: 0, is_overdue: false, stuck: None };
        // It may have called for attention before its bell could be seen.
        guest.ring_if_asleep();
        self.guests.push(guest);
        Ok(())
    }

    /// Not those that have left, and only hold messages.
    pub fn count(&self) -> usize {
        self.guests.iter().filter(|guest| guest.seat.cursor().is_some()).count()
    }

    pub fn ring_sleepers(&mut self) {
        self.guests.iter_mut().for_each(Guest::ring_if_asleep);
    }

    pub fn pins(&self) -> impl Iterator<Item = Block> {
        self.guests.iter().flat_map(|guest| guest.seat.pins())
    }

    /// The lowest cursor, and the lowest of those that are not overdue. One that has reached
    /// `caught_up` no longer is.
    pub fn slowest(&mut self, caught_up: u64) -> (u64, u64) {
        let (mut of_all, mut awaited) = (u64::MAX, u64::MAX);
        for guest in &mut self.guests {
            let Some(cursor) = guest.backlog_from() else { continue };
            if guest.is_overdue && cursor >= caught_up {
                guest.is_overdue = false;
            }
            of_all = of_all.min(cursor);
            awaited = if guest.is_overdue { awaited } else { awaited.min(cursor) };
        }
        (of_all, awaited)
    }

    /// Gives up on those below `needed` that have read nothing for `timeout`, and gives their tokens.
    pub fn time_out(&mut self, needed: u64, published: u64, timeout: Duration) -> Vec<u64> {
        let (now, mut overdue) = (Instant::now(), Vec::new());
        for guest in self.guests.iter_mut().filter(|guest| !guest.is_overdue) {
            let Some(cursor) = guest.backlog_from().filter(|&cursor| cursor < published) else {
                continue;
            };
            guest.stuck.take_if(|stuck| stuck.0 != cursor);
            if now - guest.stuck.get_or_insert((cursor, now)).1 >= timeout && cursor < needed {
                guest.is_overdue = true;
                overdue.push(guest.party.token);
            }
        }
        overdue
    }
}
