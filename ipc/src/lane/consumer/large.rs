//! The target's end of large messages and streams.

use super::Consumer;
use crate::abi::{
    Answer, BUFFER_BYTES, Extent, Heap, Outcome, Phase, Place, Progress, Quota, Terms, memory_cost,
    verdict,
};
use crate::error::{Error, Limit, Result};
use crate::lane::reply_heap::ReplyHeap;
use crate::quota::Pool;
use crate::sys::{Ordering, Span, failpoint};

impl Consumer {
    /// Where a large request lies, if it is one that a working client could send.
    fn checked_extent(&self, place: Place) -> Option<Extent> {
        let (limits, cost) = (self.lane.geometry.elastic?, memory_cost(place.granules)?);
        let charged = cost.granules as usize * BUFFER_BYTES;
        let is_sound = !place.is_inline() && place.len() <= charged.min(limits.max_message);
        place.extent().filter(|_| is_sound && charged <= limits.memory_limit)
    }

    #[cold]
    pub(super) fn is_mapped(&self, place: Place) -> bool {
        self.checked_extent(place).is_some_and(|at| self.lane.mapped(Heap::Requests, at).is_some())
    }

    pub(super) fn map_request(&mut self, place: Place) -> bool {
        self.checked_extent(place)
            .is_some_and(|at| self.lane.map_extent(Heap::Requests, at).is_ok())
    }

    #[cold]
    pub(super) fn release_memory(&self, cost: Quota) {
        let Some(pool) = &self.memory else { return };
        let released = pool.released(self.lane.account).plus(cost);
        // Release: pairs with `Pool::released`.
        pool.released_word(self.lane.account).store(released.0, Ordering::Release);
        failpoint("target.large.released");
    }

    /// What the caller in `slot` takes in reply.
    #[inline]
    pub fn terms(&self, slot: u32) -> Terms {
        match self.lane.geometry.elastic {
            Some(_) => Outcome(self.lane.cqe(slot).outcome.load(Ordering::Relaxed)).terms(),
            None => Terms::Reserved,
        }
    }

    /// The longest reply to a call, or item of a stream.
    #[inline]
    pub fn reply_capacity(&self, place: &Place) -> usize {
        let most = self.lane.geometry.elastic.map_or(0, |limits| limits.max_message);
        let offered = match self.terms(place.slot) {
            Terms::Reserved => 0,
            Terms::UpTo(len) => most.min(len as usize),
            Terms::Stream => most,
        };
        offered.max(self.lane.geometry.reply_capacity(place))
    }

    /// Space for a reply that does not fit beside its request. Otherwise the answer that says why.
    #[cold]
    pub fn loan_large_reply(&mut self, place: Place, len: usize) -> Result<Span, (Answer, Error)> {
        let (extent, span) = self.loan_in_heap(place, None, len)?;
        self.lane.cqe(place.slot).request.store(extent.0, Ordering::Relaxed);
        failpoint("target.large.loaned");
        if self.exceeds_memory_limit(0) {
            self.lane.change_notice();
        }
        Ok(span)
    }

    /// Space for the next item of a stream.
    pub fn loan_item(&mut self, place: Place, len: usize) -> Result<(Extent, Span)> {
        let number = self.lane.stream(place.slot).sent();
        self.loan_in_heap(place, Some(number), len).map_err(|(_, error)| error)
    }

    fn loan_in_heap(
        &mut self,
        place: Place,
        item: Option<u32>,
        len: usize,
    ) -> Result<(Extent, Span), (Answer, Error)> {
        let (capacity, told) = (self.reply_capacity(&place), len.try_into().unwrap_or(u32::MAX));
        let Some(limits) = self.lane.geometry.elastic.filter(|_| len <= capacity) else {
            if item.is_none() && self.terms(place.slot) != Terms::Reserved {
                self.lane.cqe(place.slot).request.store(capacity as u64, Ordering::Relaxed);
            }
            return Err((Answer::TooLarge(told), self.lane.reply_too_large(len, capacity)));
        };
        let replies = self.replies.get_or_insert_with(|| Box::new(ReplyHeap::new(&self.lane)));
        replies.loan(&mut self.lane, place.slot, item, len).ok_or_else(|| {
            let (capacity, limit) = (limits.ceiling(), Limit::Ceiling);
            (Answer::NoMemory(told), Error::ReplyTooLarge { len, capacity, limit })
        })
    }

    fn exceeds_memory_limit(&mut self, more: usize) -> bool {
        let parts = self.lane.geometry.elastic.zip(self.replies.as_mut());
        parts.is_some_and(|(limits, replies)| {
            replies.would_exceed(&self.lane, more, limits.memory_limit)
        })
    }

    /// How far the caller has read the stream in `slot`, unless that is over.
    pub fn stream_progress(&self, slot: u32) -> Result<Progress> {
        let progress = self.lane.stream(slot).progress();
        if progress.has(Progress::EXPIRED) {
            Err(Error::Expired)
        } else if progress.has(Progress::CANCELLED) || self.lane.notice().is_ended() {
            Err(Error::Cancelled)
        } else {
            Ok(progress)
        }
    }

    /// Whether that stream has room for an item of `len` bytes. It has whenever all are read.
    pub fn stream_has_room(&mut self, slot: u32, len: usize) -> Result<bool> {
        let (stream, progress) = (self.lane.stream(slot), self.stream_progress(slot)?);
        if stream.unread_at(progress) == 0
            || (stream.has_room(progress, len) && !self.exceeds_memory_limit(len))
        {
            Ok(true)
        } else if self.is_timed(slot) {
            Ok(false)
        } else {
            Err(Error::Cancelled)
        }
    }

    /// Whether that stream has asked for room, and waiting on is of any use.
    pub fn stream_still_waits(&self, slot: u32) -> bool {
        let waits =
            |at: Progress| at.has(Progress::WAITING) && self.lane.stream(slot).unread_at(at) != 0;
        self.stream_progress(slot).is_ok_and(waits) && self.is_timed(slot)
    }

    /// Whether svcd can tell that the slot has a stream. If not, its client has written garbage.
    fn is_timed(&self, slot: u32) -> bool {
        let mark = self.lane.read_mark(slot);
        mark.is_stream()
            && mark.phase() == Phase::Called
            && self.lane.cqe(slot).verdict.load(Ordering::Relaxed) != verdict::EXPIRED
    }

    /// Call when svcd has asked for a look at the lane.
    pub fn review(&mut self, pool: &Pool) {
        if self.calls_held == 0 && pool.stream_waits(self.lane.account) {
            pool.set_stream_waits(self.lane.account, false);
        }
        self.replies.iter_mut().for_each(|replies| replies.review(&self.lane));
    }
}
