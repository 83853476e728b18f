//! The client's end of a lane: loan, publish, collect, release.
//!
//! Each step stores what it did, passes a light barrier and looks at the lane's notice.
//! svcd changes the notice and passes a heavy barrier before it judges a step overdue.
//! So one of the two sees the other, and the fast path needs no atomic exchange.

mod batches;
mod large;
mod sleep;

use batches::SentBatch;
use large::Large;

use std::collections::VecDeque;

use super::arena::{Arena, Owner, spare_for};
use super::doorbell::{Ringer, Sleeper};
use super::memory::{Lane, Party};
use super::slots::{Slot, Slots, kept};
use crate::abi::{
    Answer, CQE_BYTES, FIRST_POSITION, INLINE_BYTES, Kind, Link, Mark, Notice, Outcome, Phase,
    Place, Quota, Shortage, Tally, Terms, Trim, verdict,
};
use crate::error::Result;
use crate::quota::{Account, Pool, Priority};
use crate::sys::{
    Backoff, Ordering, failpoint, light_barrier, prefetch_to_read, prefetch_to_write,
};

/// Just short of where it wraps, so that every busy client crosses that.
const FIRST_SERIAL: u32 = u32::MAX - 512;

/// Why a step failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The target's pool has no room.
    Pool(Shortage),
    /// An elastic target's memory pool has no room, nor its buffers if the message is small.
    Memory,
    /// The pool has room, but this client's own elements are in the way.
    Lane(Shortage),
    /// A large message could not be mapped.
    Unmapped,
    Expired,
    /// The target or the lane has ended.
    CutOff,
    /// It ended as a post was being sent, which may not be processed.
    Unconfirmed,
    /// The target is of the first release.
    TakesNoBatches,
}

impl Refusal {
    /// What waiting could mend.
    pub fn is_shortage(self) -> bool {
        matches!(self, Self::Pool(_) | Self::Memory | Self::Lane(_))
    }
}

#[derive(Debug)]
pub struct Producer {
    pub lane: Lane,
    pub pool: Pool,
    account: Account,
    arena: Arena,
    slots: Slots,
    /// From the first large request on.
    large: Option<Box<Large>>,
    /// Its unread replies exceed an elastic target's memory limit.
    is_held_back: bool,
    /// Slots that no guard refers to, and that the target has yet to finish with.
    orphans: Vec<u32>,
    /// Oldest first. The target may have released some.
    batches: VecDeque<SentBatch>,
    position: u64,
    watermark: u64,
    /// What the target's count of released posts will read once it has released all.
    posted: u32,
    serial: u32,
    /// Where the search for a slot goes on when the one at `position` is taken.
    spare: u32,
    /// The last notice that was dealt with in full.
    notice: Notice,
    trims: u32,
    hung_up: bool,
    /// CT expired a loan before it could be handed out, and the caller has yet to hear.
    undone_too_late: bool,
    ringer: Ringer,
    sleeper: Sleeper,
}

impl Producer {
    pub fn new(lane: Lane, pool: Pool) -> Self {
        let geometry = lane.geometry;
        let mut sleeper = Sleeper::default();
        sleeper.wake(lane.bell(Party::Client));
        Self {
            account: Account::new(&pool, lane.account),
            arena: Arena::new(geometry.arena_granules, geometry.slots),
            slots: Slots::new(geometry.slots),
            large: None,
            is_held_back: false,
            orphans: Vec::new(),
            batches: VecDeque::new(),
            position: FIRST_POSITION,
            watermark: FIRST_POSITION,
            posted: pool.released(lane.account).count_after(0),
            serial: FIRST_SERIAL,
            spare: 0,
            notice: Notice(0),
            trims: 0,
            hung_up: false,
            undone_too_late: false,
            ringer: Ringer::default(),
            sleeper,
            lane,
            pool,
        }
    }

    /// Like [`Self::loan`], but only from the lease and the next slot, and only for a message that
    /// belongs in the pool. It may fail where that would not.
    #[inline(always)]
    pub fn loan_quickly(&mut self, len: usize, cost: Quota) -> Option<Place> {
        let slot = self.lane.wrap(self.position as u32);
        if !(self.account.lease_covers(cost)
            && self.is_free(slot)
            && (cost.granules == 0 || self.arena.has_run(cost.granules)))
        {
            return None;
        }
        let place = self.take(slot, len, cost);
        if self.account.lease_holds() && !self.has_notice() {
            return Some(place);
        }
        self.undo(slot);
        None
    }

    /// Loans a request of `len` bytes. The larger of request and reply has `charged` bytes.
    pub fn loan(
        &mut self,
        len: usize,
        charged: usize,
        priority: Priority,
    ) -> Result<Place, Refusal> {
        if self.lane.geometry.elastic.is_none() {
            return self.loan_from_pool(len, Quota::for_message(charged), priority);
        }
        // A reservation takes buffers only if they are free, and a request goes on to the heap.
        let mut refusal = Refusal::Memory;
        for bytes in [charged].into_iter().chain((len < charged).then_some(len)) {
            if bytes <= self.lane.geometry.largest_pooled() {
                match self.loan_from_pool(len, Quota::for_message(bytes), priority) {
                    Err(Refusal::Pool(Shortage::Buffers)) if bytes > INLINE_BYTES => {}
                    Err(own @ Refusal::Lane(Shortage::Buffers)) if bytes > INLINE_BYTES => {
                        refusal = own
                    }
                    loan => return loan,
                }
            }
        }
        self.loan_large(len, priority)
            .map_err(|large| if large == Refusal::Memory { refusal } else { large })
    }

    fn loan_from_pool(
        &mut self,
        len: usize,
        cost: Quota,
        priority: Priority,
    ) -> Result<Place, Refusal> {
        let backoff = Backoff::new();
        loop {
            if std::mem::take(&mut self.undone_too_late) {
                return Err(Refusal::Expired);
            }
            let notice = self.handle_notice();
            if self.hung_up || !self.pool.is_active() {
                return Err(Refusal::CutOff);
            }
            self.refresh();
            self.sweep_orphans();
            if self.is_held_back {
                return Err(Refusal::Lane(Shortage::Buffers));
            }
            if priority == Priority::Woken {
                self.account.begin_turn();
            } else if priority != Priority::Try && self.has_had_its_turn() {
                self.account.give_up();
                return Err(Refusal::Pool(Shortage::Elements));
            }
            let leased = self.account.lease_covers(cost) && self.account.lease_holds();
            let new_lease = if leased {
                None
            } else {
                Some(self.account.plan(&self.pool, cost, priority).map_err(Refusal::Pool)?)
            };
            let slot = self.find_room(cost.granules).or_else(|_| {
                self.sweep_released_posts();
                self.find_room(cost.granules)
            })?;
            let place = self.take(slot, len, cost);
            let admitted = match new_lease {
                None => self.account.lease_holds(),
                Some(lease) => self.account.confirm(&self.pool, lease),
            };
            if admitted && self.lane.notice() == notice {
                return Ok(place);
            }
            self.undo(slot);
            backoff.snooze();
        }
    }

    /// Marks before it charges, so that svcd can find whatever a frozen client holds.
    #[inline(always)]
    fn take(&mut self, slot: u32, len: usize, cost: Quota) -> Place {
        self.serial = self.serial.wrapping_add(1);
        let (serial, granules) = (self.serial, cost.granules);
        let mark = Mark::new(Phase::Loaned, granules, serial);
        self.slots[slot] = Slot { free_at: kept::OWING, mark };
        let first_granule =
            if granules == 0 { 0 } else { self.arena.take(granules, Owner { slot, serial }) };
        self.store_mark(slot, mark);
        failpoint("client.send.marked");
        self.account.charge(cost);
        failpoint("client.send.charged");
        // Pairs with `Pool::revoke` and `Overseer::trim`.
        light_barrier();
        Place::new(slot, len, first_granule, granules)
    }

    #[cold]
    fn undo(&mut self, slot: u32) {
        self.undone_too_late |= self.release(slot).is_err();
    }

    fn find_room(&mut self, granules: u32) -> Result<u32, Refusal> {
        let geometry = &self.lane.geometry;
        let others =
            (1..=geometry.slots).map(|step| geometry.slot_at(u64::from(self.spare + step)));
        let mut candidates = [geometry.slot_at(self.position)].into_iter().chain(others);
        let slot = candidates.find(|&slot| self.is_free(slot));
        self.spare = slot.ok_or(Refusal::Lane(Shortage::Elements))?;
        let spare =
            spare_for(self.account.used().granules, self.released().count_until(self.posted) > 1);
        let lives = self.slots.lives(self.watermark);
        if granules == 0
            || self.arena.has_run(granules)
            || self.arena.find_run(granules, spare, lives)
        {
            Ok(self.spare)
        } else {
            Err(Refusal::Lane(Shortage::Buffers))
        }
    }

    /// Sends a loan. After an error the loan is gone. Unless it is `Unconfirmed`, the
    /// target never sees it.
    #[inline(always)]
    pub fn publish(&mut self, place: &Place, kind: Kind, terms: Terms) -> Result<(), Refusal> {
        let slot = place.slot;
        if kind == Kind::Batch && !self.lane.geometry.takes_batches {
            return self.release(slot).and(Err(Refusal::TakesNoBatches));
        }
        if self.has_notice() || !self.pool.is_active() || self.slots[slot].has_expired() {
            self.check_loan(slot)?;
        }
        if terms == Terms::Stream {
            self.begin_stream(slot);
        }
        if kind == Kind::Batch {
            self.note_batch(*place);
        }
        let position = self.position;
        self.position += 1;
        let state = &mut self.slots[slot];
        let is_post = kind != Kind::Call;
        let mark = state.mark.in_phase(if is_post { Phase::Posted } else { Phase::Called });
        if is_post {
            state.free_at = position + 1;
            self.posted = self.posted.wrapping_add(1);
        }
        let (cqe, link, [mark_word, sent_at]) =
            (self.lane.cqe(slot), self.lane.link(position), self.lane.mark(slot));
        failpoint("client.send.written");
        // Release, both: pair with `Overseer::sent_at` and `Lane::read_mark`.
        sent_at.store(position, Ordering::Release);
        mark_word.store(mark.0, Ordering::Release);
        cqe.request.store(place.request, Ordering::Relaxed);
        cqe.outcome.store(Outcome::open(place.granules, terms).0, Ordering::Relaxed);
        failpoint("client.send.described");
        // Release: pairs with `Consumer::next`, and with svcd's look at the link.
        link.store(Link::new(position, slot, kind).0, Ordering::Release);
        failpoint("client.send.published");
        if is_post {
            self.lane.prefetch_stream(position, place, prefetch_to_write);
        }
        // Its light barrier also pairs with `Overseer::expire`, and with the one that a
        // stopping target passes before it reads its lanes to their ends.
        self.alert_target(!is_post);
        if self.has_notice() || !self.pool.is_active() {
            self.check_sent(slot, kind)
        } else {
            Ok(())
        }
    }

    #[cold]
    fn check_loan(&mut self, slot: u32) -> Result<(), Refusal> {
        self.handle_notice();
        if self.slots[slot].has_expired() || self.hung_up || !self.pool.is_active() {
            self.release(slot)?;
            return Err(Refusal::CutOff);
        }
        Ok(())
    }

    #[cold]
    fn check_sent(&mut self, slot: u32, kind: Kind) -> Result<(), Refusal> {
        let cqe = self.lane.cqe(slot);
        // A call with a reply was in time: it is the reply that has expired since.
        if !cqe.contest_expiry() || cqe.answer().is_some_and(|answer| answer != Answer::Nothing) {
            // A caller hears of the end when it waits.
            let has_ended = self.lane.notice().is_ended() || !self.pool.is_active();
            return match (kind != Kind::Call && has_ended).then(|| self.refresh()) {
                None | Some(0) => Ok(()),
                Some(_) => Err(Refusal::Unconfirmed),
            };
        }
        // The target reads the same verdict, skips the message and answers it.
        match kind {
            Kind::Call => self.abandon(slot),
            Kind::Post | Kind::Batch => {
                self.slots[slot].free_at = kept::EXPIRED;
                self.orphans.push(slot);
            }
        }
        Err(Refusal::Expired)
    }

    #[inline(always)]
    pub fn has_answer(&self, slot: u32) -> bool {
        let cqe = self.lane.cqe(slot);
        // So that a small reply comes with its outcome, and not after it.
        prefetch_to_read(cqe.link, CQE_BYTES - 1);
        cqe.answer().is_some()
    }

    /// Whether any call has an answer or an item that is yet to be collected.
    pub fn has_any_answer(&self) -> bool {
        (0..).zip(self.slots.iter()).any(|(slot, state)| {
            state.free_at >= kept::EXPIRED
                && self.phase(slot) == Phase::Called
                && (self.has_answer(slot) || (state.mark.is_stream() && self.has_item(slot)))
        })
    }

    fn phase(&self, slot: u32) -> Phase {
        Mark(self.lane.mark(slot)[0].load(Ordering::Relaxed)).phase()
    }

    /// Takes the answer to a call, once there is one. The slot must then be released.
    #[inline(always)]
    pub fn collect(&mut self, slot: u32) -> Option<Result<Answer, Refusal>> {
        let answer = self.lane.cqe(slot).answer()?;
        failpoint("client.collect.answered");
        self.sleeper.count_messages(self.lane.bell(Party::Client), 1);
        Some(if self.step(slot, Phase::Held) { Err(Refusal::Expired) } else { Ok(answer) })
    }

    /// Returns a loan or a collected reply. Says so if CT had taken it first.
    #[inline(always)]
    pub fn release(&mut self, slot: u32) -> Result<(), Refusal> {
        let state = self.slots[slot];
        failpoint("client.collect.held");
        if state.free_at != kept::EXPIRED {
            self.refund(slot);
        }
        failpoint("client.collect.refunded");
        let expired = self.step(slot, Phase::Free);
        self.slots[slot].free_at = 0;
        if self.pool.is_crowded() {
            self.alert_target(true);
        }
        if expired {
            self.lane.cqe(slot).verdict.store(verdict::NONE, Ordering::Relaxed);
            return Err(Refusal::Expired);
        }
        Ok(())
    }

    #[inline(always)]
    fn refund(&mut self, slot: u32) {
        let mark = self.slots[slot].mark;
        if let Some(cost) = mark.memory_cost() {
            self.refund_memory(slot, cost);
        }
        self.account.refund(mark.cost());
    }

    /// Gives up on a call. It is still delivered.
    #[cold]
    pub fn abandon(&mut self, slot: u32) {
        if self.slots[slot].mark.is_stream() && self.lane.stream(slot).cancel() {
            self.ring_target();
        }
        self.step(slot, Phase::Abandoned);
        failpoint("client.collect.abandoned");
        self.orphans.push(slot);
        self.sweep_orphans();
    }

    /// Moves a kept slot on. True if CT has expired it.
    #[inline(always)]
    fn step(&mut self, slot: u32, phase: Phase) -> bool {
        let state = self.slots[slot];
        self.store_mark(slot, state.mark.in_phase(phase));
        // Pairs with `Overseer::expire`, and with the barrier of a crowded target.
        light_barrier();
        if !state.has_expired() && self.has_notice() && self.lane.cqe(slot).contest_expiry() {
            self.slots[slot].free_at = kept::EXPIRED_OWING;
            return true;
        }
        state.has_expired()
    }

    #[inline(always)]
    fn has_notice(&self) -> bool {
        self.lane.notice() != self.notice
    }

    /// Acts on whatever svcd or the target has announced.
    fn handle_notice(&mut self) -> Notice {
        let mut notice = self.lane.notice();
        if notice == self.notice {
            return notice;
        }
        while notice.trim() != Trim::None {
            let punching = notice.trim() == Trim::Punching;
            let next = if punching { notice.in_other_bank() } else { notice.with_trim(Trim::None) };
            let word = self.lane.notice_word();
            if word.compare_exchange(notice.0, next.0, Ordering::Relaxed, Ordering::Relaxed).is_ok()
                && punching
            {
                failpoint("client.trim.changed_banks");
                self.lane.use_bank(next);
                self.ring_target();
            }
            notice = self.lane.notice();
        }
        self.hung_up |= notice.is_ended();
        if std::mem::replace(&mut self.trims, notice.trims()) != notice.trims() {
            self.arena.start_again();
            self.large.iter_mut().for_each(|large| large.arena.start_again());
            // svcd trims only when the target has finished with everything.
            while let Some(slot) = self.orphans.pop() {
                let _ = self.release(slot);
            }
        }
        self.is_held_back = self.has_too_many_replies();
        if self.handle_verdicts() && !self.hung_up && !self.is_held_back {
            self.notice = notice;
            self.review_memory();
        }
        notice
    }

    /// Frees the pages that the traffic has not needed for a while.
    fn review_memory(&mut self) {
        self.refresh();
        if let Some(granules) = self.arena.review(self.slots.lives(self.watermark)) {
            // SAFETY: rule 5. The arena has no live block there.
            unsafe { self.lane.free_payloads(granules) };
        }
        self.review_heap();
    }

    /// Refunds expired elements. False while svcd has yet to decide on one.
    fn handle_verdicts(&mut self) -> bool {
        let mut decided = true;
        for slot in 0..self.lane.geometry.slots {
            if self.slots[slot].free_at <= kept::EXPIRED {
                continue;
            }
            let verdict = match self.has_lost_stream(slot) {
                // Its element is the target's until that answers.
                true if self.has_answer(slot) => verdict::EXPIRED,
                true => verdict::PROPOSED,
                false => self.lane.cqe(slot).verdict.load(Ordering::Relaxed),
            };
            match verdict {
                verdict::PROPOSED => decided = false,
                verdict::EXPIRED => {
                    failpoint("client.ct.told");
                    self.slots[slot].free_at = kept::EXPIRED;
                    self.refund(slot);
                }
                _ => {}
            }
        }
        decided
    }

    #[inline]
    fn sweep_orphans(&mut self) {
        for index in (0..self.orphans.len()).rev() {
            let slot = self.orphans[index];
            if self.lane.cqe(slot).answer().is_some() {
                self.orphans.swap_remove(index);
                let _ = self.release(slot);
            }
        }
    }

    /// Frees the posts that the target released while it kept an older one.
    #[cold]
    fn sweep_released_posts(&mut self) {
        for (slot, state) in self.slots.numbered() {
            if state.is_queued_post(self.watermark) && self.lane.cqe(slot).answer().is_some() {
                state.free_at = 0;
            }
        }
    }

    #[inline(always)]
    fn store_mark(&self, slot: u32, mark: Mark) {
        // Release: pairs with `Lane::read_mark`.
        self.lane.mark(slot)[0].store(mark.0, Ordering::Release);
    }

    #[inline(always)]
    fn is_free(&self, slot: u32) -> bool {
        self.slots[slot].free_at <= self.watermark
    }

    /// Reads the target's progress. Gives the elements of the posts that it has yet to release.
    pub fn refresh(&mut self) -> u32 {
        self.watermark = self.pool.watermark(self.lane.account).min(self.position);
        self.account.refresh(&self.pool).count_until(self.posted)
    }

    /// The elements that this client had in use at the last refresh.
    pub fn queued(&self) -> u32 {
        self.account.used().elements
    }

    /// Whether this client must now let those that sleep for room go first.
    pub fn has_had_its_turn(&self) -> bool {
        self.account.has_had_its_turn(&self.pool)
    }

    /// Changes with every loan.
    pub fn serial(&self) -> u32 {
        self.serial
    }

    /// Where the next message goes.
    #[inline]
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Whether, at the last refresh, every post before `position` was known to be released.
    pub fn has_released_up_to(&self, position: u64) -> bool {
        self.watermark >= position
    }

    /// The posts that the target had released at the last refresh.
    pub fn released(&self) -> Tally {
        self.account.released()
    }

    /// What their count will read once it has released all.
    pub fn posted(&self) -> u32 {
        self.posted & Tally::COUNT_MASK
    }

    /// Whether a loan, a call in flight or a reply refers to this lane.
    pub fn has_guards(&self) -> bool {
        self.slots.iter().filter(|slot| slot.free_at >= kept::EXPIRED).count() > self.orphans.len()
    }

    /// Whether the answer to a call that nobody waits for would free a slot.
    pub fn has_orphans(&self) -> bool {
        !self.orphans.is_empty()
    }

    pub fn stop_waiting_for_room(&mut self) {
        self.account.give_up();
        self.large.iter_mut().for_each(|large| large.account.give_up());
    }
}
