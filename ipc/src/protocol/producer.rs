//! The client's end of a lane: loan, publish, collect, release.
//!
//! Each step stores what it did, passes a light barrier and looks at the lane's notice.
//! svcd changes the notice and passes a heavy barrier before it judges a step overdue.
//! So one of the two sees the other, and the fast path needs no atomic exchange.

use super::admission::{Account, Manner};
use super::arena::{Arena, Owner};
use super::doorbell::{Barrier, Ringer, Sleeper};
use super::lane::{Lane, Party};
use super::layout::{FIRST_POSITION, INLINE_BYTES, Place};
use super::pool::Pool;
use super::quota::{Quota, Shortage, Tally};
use super::words::{
    Answer, Kind, Life, Link, Mark, Notice, Outcome, Phase, Posture, Request, Trim, Want, verdict,
};
use crate::sys::{Backoff, Ordering, fence, light_barrier};

/// Why a step failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The target's pool has no room.
    Pool(Shortage),
    /// The pool has room, but this client's own elements are in the way.
    Lane(Shortage),
    Expired,
    /// The target or the lane has ended.
    CutOff,
}

const PINNED: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, Default)]
struct Slot {
    /// Free once the watermark has reached this.
    free_at: u64,
    ticket: u32,
    granules: u32,
    /// Whether this client, and not the target, has yet to refund the element.
    owes: bool,
    expired: bool,
}

#[derive(Debug)]
pub struct Producer {
    pub lane: Lane,
    pub pool: Pool,
    account: Account,
    arena: Arena,
    slots: Box<[Slot]>,
    /// Slots that no guard refers to, and that the target has yet to finish with.
    orphans: Vec<u32>,
    position: u64,
    watermark: u64,
    posted: Tally,
    ticket: u32,
    /// Where the search for a slot goes on when the one at `position` is taken.
    spare: u32,
    /// The last notice that was dealt with in full.
    notice: Notice,
    trims: u32,
    hung_up: bool,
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
            slots: vec![Slot::default(); geometry.slots as usize].into(),
            orphans: Vec::new(),
            position: FIRST_POSITION,
            watermark: FIRST_POSITION,
            posted: pool.released(lane.account),
            ticket: 0,
            spare: 0,
            notice: Notice(0),
            trims: 0,
            hung_up: false,
            ringer: Ringer::default(),
            sleeper,
            lane,
            pool,
        }
    }

    /// Loans a request of `len` bytes. `cost` covers the request and its reply.
    #[inline(always)]
    pub fn loan(&mut self, len: usize, cost: Quota, manner: Manner) -> Result<Place, Refusal> {
        let slot = self.lane.geometry.slot_at(self.position);
        if self.account.lease_covers(cost)
            && self.is_free(slot)
            && (cost.granules == 0 || self.arena.has_run(cost.granules))
        {
            let place = self.take(slot, len, cost);
            if self.account.lease_holds(&self.pool) && !self.has_notice() {
                return Ok(place);
            }
            self.undo(slot)?;
        }
        self.loan_slowly(len, cost, manner)
    }

    #[inline(never)]
    fn loan_slowly(&mut self, len: usize, cost: Quota, manner: Manner) -> Result<Place, Refusal> {
        let backoff = Backoff::new();
        loop {
            let notice = self.heed_notice();
            if self.hung_up || self.pool.life() != Life::Active {
                return Err(Refusal::CutOff);
            }
            self.refresh();
            self.sweep_orphans();
            let leased = self.account.lease_covers(cost) && self.account.lease_holds(&self.pool);
            let new_lease = if leased {
                None
            } else {
                Some(
                    self.account
                        .plan(&self.pool, cost, manner, self.ticket)
                        .map_err(Refusal::Pool)?,
                )
            };
            let slot = self.find_room(cost.granules).or_else(|_| {
                self.sweep_released_posts();
                self.find_room(cost.granules)
            })?;
            let place = self.take(slot, len, cost);
            let admitted = match new_lease {
                None => self.account.lease_holds(&self.pool),
                Some(lease) => self.account.confirm(&self.pool, lease),
            };
            if admitted && self.lane.notice() == notice {
                return Ok(place);
            }
            self.undo(slot)?;
            backoff.snooze();
        }
    }

    /// Marks before it charges, so that svcd can find whatever a frozen client holds.
    #[inline(always)]
    fn take(&mut self, slot: u32, len: usize, cost: Quota) -> Place {
        self.ticket = self.ticket.wrapping_add(1);
        let (ticket, granules) = (self.ticket, cost.granules);
        self.slots[slot as usize] =
            Slot { free_at: PINNED, ticket, granules, owes: true, expired: false };
        let first_granule =
            if granules == 0 { 0 } else { self.arena.take(granules, Owner { slot, ticket }) };
        self.set_mark(slot, Phase::Loaned);
        self.account.charge(&self.pool, cost);
        // Pairs with `Pool::revoke` and `Overseer::trim`.
        light_barrier();
        Place { slot, len: len as u32, first_granule, granules, inline: len <= INLINE_BYTES }
    }

    /// Keeps a release out of the loan's fast path.
    #[cold]
    fn undo(&mut self, slot: u32) -> Result<(), Refusal> {
        self.release(slot)
    }

    fn find_room(&mut self, granules: u32) -> Result<u32, Refusal> {
        let geometry = &self.lane.geometry;
        let others =
            (1..=geometry.slots).map(|step| geometry.slot_at(u64::from(self.spare + step)));
        let mut candidates = [geometry.slot_at(self.position)].into_iter().chain(others);
        let slot = candidates.find(|&slot| self.is_free(slot));
        self.spare = slot.ok_or(Refusal::Lane(Shortage::Elements))?;
        let lives = |owner: Owner| {
            let slot = &self.slots[owner.slot as usize];
            slot.ticket == owner.ticket && slot.free_at > self.watermark
        };
        if granules == 0 || self.arena.has_run(granules) || self.arena.find_run(granules, lives) {
            Ok(self.spare)
        } else {
            Err(Refusal::Lane(Shortage::Buffers))
        }
    }

    /// Sends a loan. After an error the loan is gone, and the target never sees it.
    #[inline(always)]
    pub fn publish(&mut self, place: &Place, kind: Kind) -> Result<(), Refusal> {
        let slot = place.slot;
        if self.has_notice()
            || self.slots[slot as usize].expired
            || self.pool.life() != Life::Active
        {
            self.check_loan(slot)?;
        }
        let position = self.position;
        self.position += 1;
        self.lane.mark(slot)[1].store(position, Ordering::Relaxed);
        let cqe = self.lane.cqe(slot);
        cqe.request.store(Request::new(place).0, Ordering::Relaxed);
        cqe.outcome.store(Outcome::open(place.granules).0, Ordering::Relaxed);
        self.set_mark(slot, if kind == Kind::Post { Phase::Posted } else { Phase::Called });
        // Release: pairs with `Consumer::next`, and with svcd's look at the link.
        self.lane.link(position).store(Link::new(position, slot, kind).0, Ordering::Release);
        if kind == Kind::Post {
            self.posted = self.posted.plus(place.cost());
            let state = &mut self.slots[slot as usize];
            state.free_at = position + 1;
            state.owes = false;
        }
        // Its light barrier also pairs with `Overseer::expire`.
        self.alert_target(kind == Kind::Call);
        if self.has_notice() && self.lane.cqe(slot).contest_expiry() {
            // The target reads the same verdict, and skips the message.
            self.slots[slot as usize].expired = true;
            self.adopt_orphan(slot, kind);
            return Err(Refusal::Expired);
        }
        Ok(())
    }

    #[cold]
    fn check_loan(&mut self, slot: u32) -> Result<(), Refusal> {
        self.heed_notice();
        if self.slots[slot as usize].expired || self.hung_up || self.pool.life() != Life::Active {
            self.release(slot)?;
            return Err(Refusal::CutOff);
        }
        Ok(())
    }

    /// Takes the answer to a call, once there is one. The slot must then be released.
    #[inline(always)]
    pub fn collect(&mut self, slot: u32) -> Option<Result<Answer, Refusal>> {
        let answer = self.lane.cqe(slot).answer()?;
        self.sleeper.count_message(self.lane.bell(Party::Client));
        self.set_mark(slot, Phase::Held);
        Some(if self.lost_to_timeout(slot) { Err(Refusal::Expired) } else { Ok(answer) })
    }

    /// Returns a loan or a collected reply. Says so if CT had taken it first.
    #[inline(always)]
    pub fn release(&mut self, slot: u32) -> Result<(), Refusal> {
        self.refund(slot);
        self.set_mark(slot, Phase::Free);
        let expired = self.lost_to_timeout(slot);
        self.slots[slot as usize].free_at = 0;
        if self.pool.is_crowded() {
            self.alert_target(true);
        }
        if expired {
            self.lane.cqe(slot).verdict.store(verdict::NONE, Ordering::Relaxed);
            return Err(Refusal::Expired);
        }
        Ok(())
    }

    /// Gives up on a call. It is still delivered.
    pub fn abandon(&mut self, slot: u32) {
        self.adopt_orphan(slot, Kind::Call);
        self.sweep_orphans();
    }

    /// Call after changing a slot's mark.
    #[inline(always)]
    fn lost_to_timeout(&mut self, slot: u32) -> bool {
        // Pairs with `Overseer::expire`, and with the barrier of a crowded target.
        light_barrier();
        if self.has_notice() {
            self.slots[slot as usize].expired |= self.lane.cqe(slot).contest_expiry();
        }
        self.slots[slot as usize].expired
    }

    #[inline(always)]
    fn has_notice(&self) -> bool {
        self.lane.notice() != self.notice
    }

    /// Acts on whatever svcd or the target has announced.
    fn heed_notice(&mut self) -> Notice {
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
                self.lane.use_bank(next);
                self.summon_target();
            }
            notice = self.lane.notice();
        }
        self.hung_up |= notice.is_ended();
        if std::mem::replace(&mut self.trims, notice.trims()) != notice.trims() {
            // svcd trims only when the target has finished with everything.
            while let Some(slot) = self.orphans.pop() {
                let _ = self.release(slot);
            }
        }
        if self.heed_verdicts() && !self.hung_up {
            self.notice = notice;
        }
        notice
    }

    /// Refunds expired elements. False while svcd has yet to decide on one.
    fn heed_verdicts(&mut self) -> bool {
        let mut decided = true;
        for slot in 0..self.lane.geometry.slots {
            if self.slots[slot as usize].free_at != PINNED {
                continue;
            }
            match self.lane.cqe(slot).verdict.load(Ordering::Relaxed) {
                verdict::PROPOSED => decided = false,
                verdict::EXPIRED => {
                    self.slots[slot as usize].expired = true;
                    self.refund(slot);
                }
                _ => {}
            }
        }
        decided
    }

    #[cold]
    fn adopt_orphan(&mut self, slot: u32, kind: Kind) {
        if kind == Kind::Call {
            self.set_mark(slot, Phase::Abandoned);
            self.lost_to_timeout(slot);
        }
        self.slots[slot as usize].free_at = PINNED;
        self.orphans.push(slot);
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
        for (slot, state) in (0..).zip(&mut self.slots) {
            let queued_post = state.free_at > self.watermark && state.free_at != PINNED;
            if queued_post && self.lane.cqe(slot).answer().is_some() {
                state.free_at = 0;
            }
        }
    }

    #[inline(always)]
    fn refund(&mut self, slot: u32) {
        let state = &mut self.slots[slot as usize];
        if std::mem::take(&mut state.owes) {
            self.account.refund(&self.pool, Quota::one(state.granules));
        }
    }

    #[inline(always)]
    fn set_mark(&self, slot: u32, phase: Phase) {
        let state = &self.slots[slot as usize];
        // Release: pairs with `Overseer::standing`.
        self.lane.mark(slot)[0]
            .store(Mark::new(phase, state.granules, state.ticket).0, Ordering::Release);
    }

    #[inline(always)]
    fn is_free(&self, slot: u32) -> bool {
        self.slots[slot as usize].free_at <= self.watermark
    }

    /// Reads the target's progress. Gives the posts that it has yet to release.
    pub fn refresh(&mut self) -> u32 {
        self.watermark = self.pool.watermark(self.lane.account).min(self.position);
        self.posted.since(self.account.refresh(&self.pool)).elements
    }

    /// Whether this client had anything in the pool at the last refresh.
    pub fn is_queued(&self) -> bool {
        self.account.used() != Quota::NONE
    }

    /// Changes with every loan.
    pub fn ticket(&self) -> u32 {
        self.ticket
    }

    /// What a flush sleeps for.
    pub fn want_flush(&self) -> Want {
        Want::Progress { until: self.posted.count_after(0) }
    }

    /// What a refused loan sleeps for. `None` if only the caller's own guards are in the way.
    pub fn want_room(&mut self, cost: Quota, refusal: Refusal, manner: Manner) -> Option<Want> {
        let released = self.account.released();
        let posts = self.posted.since(released).elements;
        match refusal {
            Refusal::Lane(_) if self.slots_held_by_posts() > posts as usize => {
                Some(Want::Progress { until: released.count_after(0) })
            }
            Refusal::Lane(_) if posts > 0 => {
                Some(Want::Progress { until: released.count_after(1) })
            }
            Refusal::Lane(_) => (!self.orphans.is_empty()).then_some(Want::Nothing),
            _ if manner == Manner::Yielding => Some(Want::Turn {
                granules: cost.granules,
                until: released.count_after(posts.div_ceil(2)),
            }),
            _ => Some(Want::Room(cost.granules)),
        }
    }

    /// The target releases a post's quota a moment before its slot.
    fn slots_held_by_posts(&self) -> usize {
        let held = |slot: &&Slot| slot.free_at > self.watermark && slot.free_at != PINNED;
        self.slots.iter().filter(held).count()
    }

    pub fn stop_waiting_for_room(&mut self) {
        self.account.give_up(&self.pool);
    }

    /// Wakes the target if it sleeps. A nap is left to run out, unless the matter is
    /// `urgent` or the queue is filling up.
    #[inline(always)]
    pub fn alert_target(&mut self, urgent: bool) {
        let (account, pool) = (&mut self.account, &self.pool);
        let cuts_nap_short = || {
            account.refresh(pool);
            urgent || !account.used().fits(pool.geometry.pool.share(2))
        };
        if self.ringer.must_ring(self.lane.bell(Party::Target), cuts_nap_short) {
            self.summon_target();
        }
    }

    #[cold]
    fn summon_target(&mut self) {
        if self.lane.ring(Party::Target) {
            self.pool.call_attention();
        } else {
            self.hang_up();
        }
    }

    /// Records that the kernel has reported the target gone.
    pub fn hang_up(&mut self) {
        self.hung_up = true;
        self.lane.notice_word().fetch_or(Notice::ENDED, Ordering::Relaxed);
    }

    /// Whether the target will do no more. All that it did do is visible afterwards.
    #[inline]
    pub fn is_cut_off(&self) -> bool {
        let over = self.hung_up || self.pool.life().is_over();
        // Acquire: pairs with `Pool::advance`.
        fence(Ordering::Acquire);
        over
    }

    /// Asks to be rung. The caller must look for its event once more before it sleeps.
    pub fn announce_sleep(&mut self, want: Want) {
        self.lane.set_want(want);
        let mut barrier = self.sleeper.announce(self.lane.bell(Party::Client), Posture::Asleep);
        if want != Want::Nothing {
            // The target looks for a summons after each release, with no fence.
            self.summon_target();
            barrier = Barrier::Heavy;
        }
        barrier.pass();
    }

    pub fn end_sleep(&mut self) {
        self.lane.set_want(Want::Nothing);
        self.sleeper.wake(self.lane.bell(Party::Client));
    }
}
