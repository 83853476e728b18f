//! The client's end of large messages and streams.
//!
//! A large request is an empty one that has been given a part of the heap. Its client charges the
//! memory pool, and the target releases that charge when it finishes, be it a post or a call.
//! So replies that nobody reads keep no memory from other clients.

use super::{Producer, Refusal};
use crate::abi::{
    Extent, GRANULE_BYTES, Heap, Mark, Phase, Place, Progress, Quota, Shortage, large_granules,
    memory_cost,
};
use crate::lane::arena::{Arena, Block, Owner};
use crate::lane::memory::Party;
use crate::lane::slots::kept;
use crate::quota::{Account, Pool, Priority};
use crate::sys::{Backoff, failpoint};

#[derive(Debug)]
pub struct Large {
    pool: Pool,
    pub account: Account,
    pub arena: Arena,
}

impl Producer {
    /// Reserves nothing for the reply.
    #[cold]
    pub(super) fn loan_large(&mut self, len: usize, priority: Priority) -> Result<Place, Refusal> {
        let granules = large_granules(len);
        let cost = memory_cost(granules).expect("they are large");
        let backoff = Backoff::new();
        loop {
            // It refunds what CT has taken.
            self.handle_notice();
            if self.hung_up || !self.pool.is_active() {
                return Err(Refusal::CutOff);
            }
            let Large { pool, account, .. } = self.large();
            account.refresh(pool);
            account.plan(pool, cost, priority).map_err(|_| Refusal::Memory)?;
            // The element first, which keeps svcd from trimming the heap.
            let slot = self.loan_from_pool(0, Quota::one(0), priority)?.slot;
            let mark = Mark::new(Phase::Loaned, granules, self.serial);
            self.slots[slot].mark = mark;
            self.store_mark(slot, mark);
            failpoint("client.large.marked");
            let Large { pool, account, .. } = self.large();
            account.charge(cost);
            failpoint("client.large.charged");
            if account.confirm(pool, Quota::NONE) {
                let first = self.place_in_heap(slot, len).inspect_err(|_| self.undo(slot))?;
                return Ok(Place::new(slot, len, first, granules));
            }
            self.undo(slot);
            backoff.snooze();
        }
    }

    fn large(&mut self) -> &mut Large {
        self.large.get_or_insert_with(|| {
            let pool = self.pool.memory().expect("the lane is elastic");
            let arena = Arena::new(self.lane.heap_granules(), self.lane.geometry.slots);
            Box::new(Large { account: Account::new(&pool, self.lane.account), pool, arena })
        })
    }

    fn place_in_heap(&mut self, slot: u32, len: usize) -> Result<u32, Refusal> {
        let (granules, owner) =
            (len.div_ceil(GRANULE_BYTES) as u32, Owner { slot, serial: self.serial });
        let first = self.with_heap(|arena, lives| arena.place(granules, owner, lives));
        let first = first.ok_or(Refusal::Lane(Shortage::Buffers))?;
        let mapped = self.lane.map_extent(Heap::Requests, Extent::new(first, len));
        mapped.map(|_| first).map_err(|_| Refusal::Unmapped)
    }

    pub(super) fn review_heap(&mut self) {
        if let Some(granules) = self.with_heap(|arena, lives| arena.review(lives)) {
            // SAFETY: rule 5. The arena has no live block there.
            unsafe { self.lane.free_in_heap(self.lane.bank, Heap::Requests, granules) };
        }
    }

    /// Gives `act` the heap's arena, and the test of whether a block's bytes may be in use.
    fn with_heap<T>(
        &mut self,
        act: impl FnOnce(&mut Arena, &dyn Fn(&Block<Owner>) -> bool) -> Option<T>,
    ) -> Option<T> {
        let mut large = self.large.take()?;
        let outcome = act(&mut large.arena, &|block| {
            let slot = block.owner.slot;
            let is_finished = || self.phase(slot) != Phase::Loaned && self.has_answer(slot);
            (self.slots.lives(self.watermark)(block) && !is_finished())
                || self.lane.is_pinned(Heap::Requests, block.start)
        });
        self.large = Some(large);
        outcome
    }

    /// Only for a loan that was never sent.
    #[cold]
    pub(super) fn refund_memory(&mut self, slot: u32, cost: Quota) {
        if self.phase(slot) == Phase::Loaned {
            self.large().account.refund(cost);
        }
    }

    /// The target changes the notice when this may have come to be so.
    pub(super) fn has_too_many_replies(&self) -> bool {
        self.lane.geometry.elastic.is_some_and(|limits| {
            let slots = (0..).zip(self.slots.iter()).filter(|(slot, state)| {
                state.free_at >= kept::EXPIRED
                    && matches!(self.phase(*slot), Phase::Called | Phase::Held)
            });
            let replies = slots.filter_map(|(slot, _)| self.lane.cqe(slot).large_reply());
            replies.map(Extent::len).sum::<usize>() > limits.memory_limit
        })
    }

    /// Whether CT has expired the stream in `slot`, if that is one.
    pub(super) fn has_lost_stream(&self, slot: u32) -> bool {
        self.slots[slot].mark.is_stream() && self.next_item(slot).is_err()
    }

    #[cold]
    pub(super) fn begin_stream(&mut self, slot: u32) {
        let mark = &mut self.slots[slot].mark;
        *mark = mark.of_stream();
        self.lane.stream(slot).begin(mark.serial());
    }

    /// Whether [`Self::next_item`] has anything to say.
    #[inline]
    pub fn has_item(&self, slot: u32) -> bool {
        self.next_item(slot) != Ok(None)
    }

    /// The first item of a stream that has yet to be taken.
    pub fn next_item(&self, slot: u32) -> Result<Option<Extent>, Refusal> {
        let stream = self.lane.stream(slot);
        let progress = stream.progress();
        if progress.has(Progress::EXPIRED) {
            return Err(Refusal::Expired);
        }
        Ok((stream.unread_at(progress) != 0).then(|| stream.item(progress.taken())))
    }

    /// Lets the target reuse that item, unless it is pinned.
    pub fn take_item(&mut self, slot: u32) -> Result<(), Refusal> {
        let must_ring = self.lane.stream(slot).take().ok_or(Refusal::Expired)?;
        failpoint("client.stream.taken");
        if must_ring {
            self.ring_target();
        }
        self.sleeper.count_messages(self.lane.bell(Party::Client), 1);
        Ok(())
    }
}
