//! A subscriber's side of one log.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use super::hold::{Feed, Hold, Pin, SHARE_BYTES};
use super::log::{Log, garbage};
use super::seat::Seat;
use crate::abi::{
    Block, GRANULE_BYTES, MOST_GATHERED, PAYLOAD_ALIGN, Parts, Party, log, record, seat,
};
use crate::error::{Error, Result};
use crate::handle::Origin;
use crate::sys::{
    Access, Fd, Ordering, Region, Span, Wire, current_cpu, failpoint, hangs_up, light_barrier,
    scaled,
};

/// A socket takes some 270 rings, and one that is full makes no new edge.
const SLEEPS_PER_DRAIN: u64 = scaled(32, 1) as u64;

/// A message, which stays as it is for as long as its hold lives.
#[derive(Debug)]
pub struct Found {
    pub hold: Hold,
    pub bytes: Span,
    pub sequence: u64,
}

/// What one look at the next record shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Glance {
    Nothing,
    /// Most likely a message for [`Reader::take_at_hand`].
    AtHand,
    Unknown,
}

/// The block that is being read.
#[derive(Debug)]
struct Place {
    memory: Region,
    pin: Pin,
    number: u64,
    len: usize,
    /// Where the record of the cursor's message lies, or will.
    at: usize,
    /// If that is a batch that has been begun: the rest of it, and where the next record lies.
    batch: Option<(Parts, usize)>,
}

impl Place {
    /// The state of the next record.
    #[inline(always)]
    fn state(&self) -> u64 {
        self.memory.word(self.at).load(Ordering::Acquire)
    }

    /// Goes past a message that is written, and gives it. `None` if it is the end, or garbage.
    #[inline(always)]
    fn step_over(&mut self, state: u64) -> Option<Span> {
        let len = state.wrapping_sub(1) as usize;
        if len > self.len {
            return self.step_in_batch(len.wrapping_sub(record::BATCH as usize));
        }
        let bytes;
        (bytes, self.at) = self.payload_and_next(len)?;
        Some(bytes)
    }

    #[inline(never)]
    fn step_in_batch(&mut self, len: usize) -> Option<Span> {
        if self.batch.is_none() && len <= self.len {
            let (payload, next) = self.payload_and_next(len)?;
            // SAFETY: rules 7 and 8. The place has a pin.
            self.batch = Some((unsafe { Parts::open(payload) }, next));
        }
        self.split_batch(1)?.next()
    }

    /// Goes past up to `most` messages of the batch that has been begun, and gives them.
    #[inline]
    fn split_batch(&mut self, most: usize) -> Option<Parts> {
        let (rest, next) = self.batch.as_mut()?;
        let parts = rest.split_off(most);
        if rest.left() == 0 {
            (self.at, self.batch) = (*next, None);
        }
        Some(parts)
    }

    #[inline(always)]
    fn payload_and_next(&self, len: usize) -> Option<(Span, usize)> {
        let [_, places] = self.memory.words(self.at);
        let (payload, next) = record::payload_and_next(places.load(Ordering::Relaxed));
        let is_aligned =
            payload.is_multiple_of(PAYLOAD_ALIGN) && next.is_multiple_of(GRANULE_BYTES);
        if !(is_aligned && payload + len <= next && self.at < next && next < self.len) {
            return None;
        }
        Some((self.memory.span(payload, len), next))
    }
}

#[derive(Debug)]
pub struct Reader {
    place: Option<Place>,
    cursor: u64,
    is_latest: bool,
    /// What the publisher wanted when it was last rung.
    rung_for: u64,
    header: Region,
    seat: Seat,
    attention: Region,
    sleeps: u64,
    /// Whether the wire has hung up.
    is_cut_off: bool,
    feed: Arc<Feed>,
}

impl Reader {
    pub fn new(
        publisher: Party,
        [log, attention, seat, wire]: [Fd; 4],
        is_latest: bool,
    ) -> Result<Self> {
        let log = Log::map(Arc::new(log), publisher.entries, Access::Read)?;
        let attention = Region::map_sealed(attention.as_fd(), size_of::<u64>(), Access::ReadWrite)?;
        let seat = Seat::map(seat, Access::ReadWrite)?;
        Ok(Self {
            place: None,
            cursor: seat.cursor().unwrap_or(0),
            is_latest,
            rung_for: 0,
            header: log.header.clone(),
            seat: seat.clone(),
            attention,
            sleeps: 0,
            is_cut_off: false,
            feed: Arc::new(Feed { publisher, log, seat, wire: Wire(wire), origin: Origin::here() }),
        })
    }

    pub fn wire(&self) -> &Wire {
        &self.feed.wire
    }

    /// The next message, if there is one. It adds to `missed` what it has to pass over.
    #[inline(always)]
    pub fn next(&mut self, missed: &mut u64) -> Result<Option<Found>> {
        if self.place.as_ref().is_some_and(|place| place.state() == 0) {
            return Ok(None);
        }
        self.take_at_hand().map_or_else(|| self.search(missed), |found| Ok(Some(found)))
    }

    #[inline(always)]
    pub fn glance(&self) -> Glance {
        match self.place.as_ref().map(Place::state) {
            Some(0) if !self.has_ended() => Glance::Nothing,
            Some(state) if state != 0 && state != record::END && !self.is_latest => Glance::AtHand,
            _ => Glance::Unknown,
        }
    }

    /// The next message, if it follows the last in the same block.
    #[inline(always)]
    pub fn take_at_hand(&mut self) -> Option<Found> {
        let place = self.place.as_mut().filter(|_| !self.is_latest)?;
        let bytes = place.step_over(place.state())?;
        let hold = place.pin.hold();
        Some(self.deliver(hold, bytes))
    }

    /// Whether this is the last message that it has given, and it still reads that block.
    #[inline]
    pub fn is_just_after(&self, found: &Found) -> bool {
        let is_its_block = |place: &Place| place.pin.has_given(&found.hold);
        !self.is_latest
            && self.cursor == found.sequence + 1
            && self.place.as_ref().is_some_and(is_its_block)
    }

    /// Takes up to `most` further messages of this block. They are the rest of a batch, or else they are added to `singles`.
    #[inline]
    pub fn gather(&mut self, most: usize, singles: &mut Vec<Span>) -> Option<Parts> {
        let place = self.place.as_mut()?;
        let parts = place.split_batch(most);
        if parts.is_none() {
            let at_hand = std::iter::from_fn(|| place.step_over(place.state()));
            singles.extend(at_hand.take(most.min(MOST_GATHERED - 1)));
        }
        let count = parts.map_or(singles.len() as u64, |parts| parts.left().into());
        self.move_to(self.cursor + count);
        parts
    }

    #[inline(always)]
    fn deliver(&mut self, hold: Hold, bytes: Span) -> Found {
        let sequence = self.cursor;
        self.move_to(sequence + 1);
        Found { hold, bytes, sequence }
    }

    #[inline(always)]
    fn move_to(&mut self, cursor: u64) {
        self.cursor = cursor;
        self.seat.word(seat::CURSOR).store(cursor, Ordering::Relaxed);
        light_barrier();
        let wanted = self.header.word(log::WANTED).load(Ordering::Relaxed);
        if wanted != self.rung_for && cursor >= wanted {
            self.rung_for = wanted;
            self.feed.wire.ring();
        }
    }

    fn published(&self) -> u64 {
        self.header.word(log::PUBLISHED).load(Ordering::Acquire) & !seat::HAS_LEFT
    }

    /// For the first message, the first of a block, and the newest.
    #[inline(never)]
    fn search(&mut self, missed: &mut u64) -> Result<Option<Found>> {
        let mut wanted = self.cursor;
        if self.is_latest || self.place.is_none() {
            let published = self.published();
            if self.place.is_none() && published <= self.cursor {
                return Ok(None);
            }
            wanted = if self.is_latest { wanted.max(published.saturating_sub(1)) } else { wanted };
        }
        let (mut at, mut least) = (self.cursor, 0);
        loop {
            // Walking through one block is quicker than pinning it anew, but not through several.
            let opened = || self.header.word(log::OPENED).load(Ordering::Relaxed);
            self.place.take_if(|place| wanted > at && opened() != place.number + 1);
            if self.place.is_none() {
                match self.enter(wanted, least)? {
                    Some(first) => at = first,
                    None => {
                        self.pass_over(self.published(), missed);
                        return Ok(None);
                    }
                }
            }
            let Some(place) = &mut self.place else { continue };
            let state = loop {
                let state = place.state();
                if at >= wanted || place.step_over(state).is_none() {
                    break state;
                }
                at += 1;
            };
            if state == record::END {
                least = place.number + 1;
                self.place = None;
                continue;
            }
            let is_overtaken =
                at > self.cursor && !self.is_latest && self.feed.publisher.is(Party::LOSSLESS);
            let lost = self.pass_over(at, missed);
            if is_overtaken {
                return Err(Error::Overtaken { missed: lost });
            }
            let Some(place) = self.place.as_mut().filter(|_| state != 0 || at < wanted) else {
                return Ok(None);
            };
            let (bytes, hold) = (place.step_over(state).ok_or_else(garbage)?, place.pin.hold());
            return Ok(Some(self.deliver(hold, bytes)));
        }
    }

    /// Pins the block that has `wanted`, or else the oldest, but none below the number `least`.
    /// Gives its first message, or `None` if svcd has freed the log.
    fn enter(&mut self, wanted: u64, least: u64) -> Result<Option<u64>> {
        let log = &self.feed.log;
        loop {
            // Acquire: the newest block, which is never retired, was opened before.
            let oldest = log.word(log::OLDEST).load(Ordering::Acquire);
            let (mut number, mut beyond) =
                (oldest.max(least), log.word(log::OPENED).load(Ordering::Acquire));
            if oldest == u64::MAX {
                return Ok(None);
            }
            if number >= beyond {
                return Err(garbage());
            }
            // The entry of a block that is retired meanwhile may say anything.
            while beyond - number > 1 {
                let middle = number + (beyond - number) / 2;
                *if log.first_message(middle) <= wanted { &mut number } else { &mut beyond } =
                    middle;
            }
            let [first, block] =
                log.entry(number).each_ref().map(|word| word.load(Ordering::Relaxed));
            let (first, block) = (first & !seat::HAS_LEFT, Block(block));
            failpoint("subscriber.topic.chose_block");
            let pin =
                Pin::set(&self.feed, block).ok_or(Error::HoldsTooMuch { share: SHARE_BYTES })?;
            failpoint("subscriber.topic.pinned");
            if log.word(log::OLDEST).load(Ordering::Relaxed) <= number {
                self.place = Some(Place {
                    memory: log.block(block)?,
                    pin,
                    number,
                    len: block.bytes(),
                    at: 0,
                    batch: None,
                });
                return Ok(Some(first));
            }
        }
    }

    /// Gives how many messages that makes.
    fn pass_over(&mut self, cursor: u64, missed: &mut u64) -> u64 {
        let lost = cursor.saturating_sub(self.cursor);
        if lost > 0 {
            *missed = missed.saturating_add(lost);
            let total = self.seat.word(seat::MISSED);
            total.store(total.load(Ordering::Relaxed).wrapping_add(lost), Ordering::Relaxed);
            self.move_to(cursor);
        }
        lost
    }

    /// Counts all that is unread as missed.
    pub fn pass_over_all(&mut self, missed: &mut u64) {
        self.place = None;
        self.pass_over(self.published(), missed);
    }

    pub fn has_unread(&self) -> bool {
        // A count that no record bears out is garbage, and must not keep the subscriber awake.
        self.published() > self.cursor && self.place.as_ref().is_none_or(|place| place.state() != 0)
    }

    pub fn has_published(&self) -> bool {
        self.published() > 0
    }

    /// Whether the publisher has ended. The next look then finds all that it has published.
    #[inline(always)]
    pub fn has_ended(&self) -> bool {
        self.is_cut_off || self.header.word(log::ENDED).load(Ordering::Acquire) != 0
    }

    pub fn is_freed(&self) -> bool {
        self.header.word(log::OLDEST).load(Ordering::Relaxed) == u64::MAX
    }

    /// While no svcd runs, only this shows the publisher's death.
    pub fn check_wire(&mut self) {
        self.is_cut_off = self.is_cut_off || hangs_up(self.wire(), Duration::ZERO);
    }

    pub fn shares_core(&self) -> bool {
        self.header.word(log::CPU).load(Ordering::Relaxed) == u64::from(current_cpu())
    }

    /// Has the publisher ring for its next message. A fence must follow.
    pub fn announce_sleep(&mut self) {
        self.sleeps += 1;
        if self.sleeps.is_multiple_of(SLEEPS_PER_DRAIN) {
            self.wire().drain();
        }
        self.seat.word(seat::BELL).store(self.sleeps, Ordering::Relaxed);
        failpoint("subscriber.topic.set_bell");
        self.attention.word(0).swap(0, Ordering::Release);
    }

    /// Whether that fence is not enough.
    pub fn needs_heavy_barrier(&self) -> bool {
        self.header.word(log::STREAMING).load(Ordering::Acquire) != 0
    }
}

impl Drop for Reader {
    /// The seat stays for as long as any message is held.
    fn drop(&mut self) {
        if self.feed.origin.is_here() {
            self.seat.word(seat::CURSOR).store(self.cursor | seat::HAS_LEFT, Ordering::Relaxed);
            self.feed.wire.ring();
        }
    }
}
