//! svcd's side of a log: seating subscribers, and freeing what a dead publisher has left.

use std::os::fd::AsFd;
use std::sync::Arc;

use super::log::Log;
use super::seat::Seat;
use crate::abi::{BLOCKS_AT, LOG_BYTES, Party, log, seat};
use crate::error::Result;
use crate::sys::{Access, Fd, Ordering, create_sealed, fence, punch_file, resident_bytes};

/// How a subscriber stands with one publisher, in messages.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Standing {
    pub received: u64,
    pub missed: u64,
    pub lag: u64,
}

impl Standing {
    /// With two publishers together.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self {
            received: self.received.saturating_add(other.received),
            missed: self.missed.saturating_add(other.missed),
            lag: self.lag.saturating_add(other.lag),
        }
    }
}

/// A publisher's log. Whatever it holds, it harms no other.
#[derive(Debug)]
pub struct OverseenLog {
    log: Log,
    publisher: Party,
}

impl OverseenLog {
    /// Checks and maps it.
    pub fn map(file: Fd, publisher: Party) -> Result<Self> {
        Ok(Self { log: Log::map(Arc::new(file), publisher.entries, Access::ReadWrite)?, publisher })
    }

    /// Its messages so far.
    pub fn published(&self) -> u64 {
        self.log.word(log::PUBLISHED).load(Ordering::Relaxed) & !seat::HAS_LEFT
    }

    /// Their bytes.
    pub fn bytes(&self) -> u64 {
        self.log.word(log::BYTES).load(Ordering::Relaxed)
    }

    /// The bytes that it takes.
    pub fn memory(&self) -> u64 {
        resident_bytes(self.log.file.as_fd()).unwrap_or(0)
    }

    /// The first message for a subscriber that comes now.
    pub fn newcomers_start(&self) -> u64 {
        self.published().saturating_sub(self.publisher.retain.into())
    }

    /// A seat whose cursor is `start`.
    pub fn make_seat(&self, start: u64) -> Result<(Seat, Fd)> {
        let file = create_sealed("crossmem-seat", seat::BYTES)?;
        let seat = Seat::map(file.as_fd(), Access::ReadWrite)?;
        seat.word(seat::CURSOR).store(start, Ordering::Relaxed);
        Ok((seat, file))
    }

    /// Call when a seat from [`Self::make_seat`] is in the publisher's socket, and before its
    /// subscriber gets the log. The publisher then reuses no block without a look at that seat.
    pub fn announce_seat(&self, seat: &Seat, is_newcomer: bool) {
        self.log.word(log::SEATS_SENT).fetch_add(1, Ordering::Release);
        fence(Ordering::SeqCst);
        if is_newcomer {
            // What the publisher let go before it knew of the seat came before the subscriber.
            let horizon = self.log.word(log::HORIZON).load(Ordering::Relaxed);
            seat.word(seat::CURSOR).fetch_max(horizon & !seat::HAS_LEFT, Ordering::Relaxed);
        }
    }

    /// For a seat whose first message was `start`.
    pub fn standing(&self, seat: &Seat, start: u64) -> Standing {
        let cursor = seat.word(seat::CURSOR).load(Ordering::Relaxed) & !seat::HAS_LEFT;
        let missed = seat.word(seat::MISSED).load(Ordering::Relaxed);
        let received = cursor.saturating_sub(start).saturating_sub(missed);
        if seat.cursor().is_none() {
            return Standing { received, missed, lag: 0 };
        }
        let (published, oldest) =
            (self.published(), self.log.word(log::OLDEST).load(Ordering::Relaxed));
        let remaining_from =
            if oldest == u64::MAX { published } else { self.log.first_message(oldest) };
        let gone = remaining_from.min(published).saturating_sub(cursor);
        Standing {
            received,
            missed: missed.saturating_add(gone),
            lag: published.saturating_sub(cursor) - gone,
        }
    }

    /// Whether the publisher has said that it has ended, or svcd has.
    pub fn has_ended(&self) -> bool {
        self.log.word(log::ENDED).load(Ordering::Relaxed) != 0
    }

    /// Call once the publisher writes no more.
    pub fn mark_ended(&self) {
        self.log.word(log::ENDED).store(1, Ordering::Release);
    }

    /// Frees all of an ended log but what these `seats` have pinned.
    ///
    /// They must be all of its seats, or the bytes that another holds would turn to zeros.
    pub fn free<'a>(&self, seats: impl Iterator<Item = &'a Seat>) {
        self.log.word(log::OLDEST).store(u64::MAX, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        let mut pinned = Vec::from_iter(seats.flat_map(Seat::pins).map(|block| block.range()));
        pinned.push(LOG_BYTES..LOG_BYTES);
        pinned.sort_by_key(|range| range.start);
        let mut from = BLOCKS_AT;
        for range in pinned.into_iter().filter(|range| range.end <= LOG_BYTES) {
            if from < range.start {
                // SAFETY: rule 8.
                unsafe { punch_file(self.log.file.as_fd(), from..range.start) };
            }
            from = from.max(range.end);
        }
    }
}
