//! The target's end of large messages and streams.

use super::Consumer;
use crate::abi::{
    Answer, BUFFER_BYTES, Extent, Heap, Outcome, Place, Progress, Quota, Terms, memory_cost,
};
use crate::error::{Error, Limit, Result};
use crate::lane::reply_heap::ReplyHeap;
use crate::sys::{Ordering, Span, failpoint};

impl Consumer {
    /// Where a large request lies, if it is one that a working client could send.
    fn checked_extent(&self, place: Place) -> Option<Extent> {
        let (limits, cost) = (self.lane.geometry.elastic?, memory_cost(place.granules)?);
        let charged = cost.granules as usize * BUFFER_BYTES;
        let is_sound = !place.is_inline() && place.len() <= charged.min(limits.max_message);
        place.extent().filter(|_| is_sound && charged <= limits.memory_limit)
    }

    #[inline(never)]
    pub(super) fn is_mapped(&self, place: Place) -> bool {
        self.checked_extent(place).is_some_and(|at| self.lane.mapped(Heap::Requests, at).is_some())
    }

    pub(super) fn map_request(&mut self, place: Place) -> bool {
        self.checked_extent(place)
            .is_some_and(|at| self.lane.map_extent(Heap::Requests, at).is_ok())
    }

    #[inline(never)]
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
    #[inline(never)]
    pub fn loan_large_reply(&mut self, place: Place, len: usize) -> Result<Span, (Answer, Error)> {
        let (extent, span) = self.loan_in_heap(place, None, len)?;
        self.lane.cqe(place.slot).request.store(extent.0, Ordering::Relaxed);
        failpoint("target.large.loaned");
        let (limits, replies) = (self.lane.geometry.elastic, &self.replies);
        if limits
            .zip(replies.as_ref())
            .is_some_and(|(limits, all)| all.is_beyond(limits.memory_limit))
        {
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

    /// Whether the stream in `slot` has room for an item of `len` bytes, unless it is over.
    pub fn stream_has_room(&self, slot: u32, len: usize) -> Result<bool> {
        let stream = self.lane.stream(slot);
        let progress = stream.progress();
        if progress.has(Progress::EXPIRED) {
            Err(Error::Expired)
        } else if progress.has(Progress::CANCELLED) || self.lane.notice().is_ended() {
            Err(Error::Cancelled)
        } else {
            Ok(stream.has_room(progress, len))
        }
    }

    /// Whether that stream has asked for room, and its client has yet to do anything about it.
    pub fn stream_still_waits(&self, slot: u32) -> bool {
        self.lane.stream(slot).progress().has(Progress::WAITING)
            && self.stream_has_room(slot, 0).is_ok()
    }

    /// Frees the pages that replies have not needed for a while.
    pub fn review_memory(&mut self) {
        self.replies.iter_mut().for_each(|replies| replies.review(&self.lane));
    }
}
