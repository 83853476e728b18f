//! One stream's words, as each party works them.
//!
//! A stream is a call that the target has yet to answer. Its items lie in the heap of replies, and
//! a short ring names them. The client pins or copies an item as it takes it, so one count tells
//! the target both how far it may go and what it may reuse.

use super::memory::Lane;
use crate::abi::{Extent, Progress, STREAM_ITEMS, stream};
use crate::sys::{AtomicU64, Ordering, failpoint, scaled};

/// About so many bytes of a stream may be unread, or two larger items.
const WINDOW_BYTES: usize = scaled(4 << 20, 0);

#[derive(Clone, Copy)]
pub struct Stream<'a> {
    lane: &'a Lane,
    first_word: usize,
}

impl Lane {
    /// The lane must be elastic.
    #[inline]
    pub fn stream(&self, slot: u32) -> Stream<'_> {
        let first_word = self.geometry.streams(self.bank) + slot as usize * stream::BYTES;
        Stream { lane: self, first_word }
    }
}

impl<'a> Stream<'a> {
    #[inline]
    fn word(self, offset: usize) -> &'a AtomicU64 {
        self.lane.region.word(self.first_word + offset)
    }

    #[inline]
    pub fn progress(self) -> Progress {
        // Acquire: pairs with `take`, so that the client has done with what it took.
        Progress(self.word(stream::PROGRESS).load(Ordering::Acquire))
    }

    #[inline]
    pub fn sent(self) -> u32 {
        // Acquire: pairs with `send`.
        self.word(stream::SENT).load(Ordering::Acquire) as u32
    }

    #[inline]
    pub fn unread_at(self, progress: Progress) -> u32 {
        self.sent().wrapping_sub(progress.taken())
    }

    pub fn item(self, number: u32) -> Extent {
        Extent(self.word(stream::item(number)).load(Ordering::Relaxed))
    }

    /// For the client, before it sends the call.
    pub fn begin(self, serial: u32) {
        self.word(stream::SENT).store(0, Ordering::Relaxed);
        self.word(stream::PROGRESS).store(Progress::start(serial).0, Ordering::Relaxed);
    }

    /// For the client, once it has kept the next item. Gives whether to ring the target, or
    /// `None` if CT has expired the stream.
    pub fn take(self) -> Option<bool> {
        // Half of the ring first, so that a slow reader seldom rings.
        let rings =
            |at: Progress| at.has(Progress::WAITING) && self.unread_at(at) <= STREAM_ITEMS / 2;
        let mut must_ring = false;
        let advance = |word| {
            let next = Progress(word).after_one_more();
            must_ring = rings(next);
            (!next.has(Progress::EXPIRED))
                .then_some(if must_ring { next.not_waiting() } else { next }.0)
        };
        // Release: pairs with `progress`.
        let word = self.word(stream::PROGRESS);
        word.fetch_update(Ordering::Release, Ordering::Relaxed, advance).ok().map(|_| must_ring)
    }

    /// For the client. Gives whether to ring the target.
    pub fn cancel(self) -> bool {
        let before = self.word(stream::PROGRESS).fetch_or(Progress::CANCELLED, Ordering::Relaxed);
        Progress(before).has(Progress::WAITING)
    }

    /// For the target: whether an item of `len` bytes may follow.
    pub fn has_room(self, progress: Progress, len: usize) -> bool {
        (self.unread_at(progress) as usize)
            < (WINDOW_BYTES / len.max(1)).clamp(2, STREAM_ITEMS as usize)
    }

    /// For the target, which must then look once more.
    pub fn ask_to_be_rung(self) {
        self.word(stream::PROGRESS).fetch_or(Progress::WAITING, Ordering::Relaxed);
        failpoint("target.stream.about_to_wait");
    }

    /// For the target, if there is room.
    pub fn send(self, item: Extent) {
        let number = self.sent();
        self.word(stream::item(number)).store(item.0, Ordering::Relaxed);
        failpoint("target.stream.written");
        // Release: pairs with `sent`.
        self.word(stream::SENT).store(number.wrapping_add(1).into(), Ordering::Release);
        failpoint("target.stream.published");
    }

    /// For svcd. False if the client has moved on from `overdue`.
    pub fn expire(self, overdue: Progress) -> bool {
        let expire =
            |word| (Progress(word).not_waiting() == overdue).then_some(word | Progress::EXPIRED);
        self.word(stream::PROGRESS)
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, expire)
            .is_ok()
    }

    /// For svcd.
    pub fn unread_bytes(self) -> usize {
        let progress = self.progress();
        let unread = 0..self.unread_at(progress).min(STREAM_ITEMS);
        unread.map(|ahead| self.item(progress.taken().wrapping_add(ahead)).len()).sum()
    }
}
