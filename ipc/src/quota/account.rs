//! A client's account: whether its next message may have a share of the pool.

use super::pool::{Pool, Totals};
use super::turn::Turn;
use crate::abi::{Lease, LeaseState, Quota, Shortage, Tally};
use crate::error::Result;
use crate::sys::{Ordering, Pinned, failpoint, fence, scaled};

/// Messages that a client sends before it caches quota, and again after each
/// revocation. An occasional sender then never makes another pay for a barrier.
const LEASE_AFTER: u32 = scaled(16, 0) as u32;

/// How hard a sender presses for room. `RoomWait` draws the moves between these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// It will not wait.
    Try,
    /// It will wait, behind those that already do.
    Patient,
    /// It was refused with messages queued or at the end of its turn, so others go first.
    Flooding,
    /// It has waited in line, and gives way to nobody.
    Woken,
}

#[derive(Debug)]
pub struct Account {
    index: u32,
    lease_word: Pinned<1>,
    charged_word: Pinned<1>,
    /// The truth. The ledger holds a copy for the others.
    charged: Tally,
    /// As last read from the board.
    released: Tally,
    lease: Lease,
    /// What `lease` caches.
    cached: Quota,
    /// How far `charged` may go on that: `released` and `cached` together.
    ceiling: Tally,
    streak: u32,
    /// Since this client last came out of the line.
    turn: Turn,
}

impl Account {
    pub fn new(pool: &Pool, index: u32) -> Self {
        let start = pool.released(index);
        let [lease_word, charged_word] = pool.pin_account(index);
        Self {
            index,
            lease_word,
            charged_word,
            ceiling: start,
            charged: start,
            released: start,
            lease: Lease::EMPTY,
            cached: Quota::NONE,
            streak: 0,
            turn: Turn::begin(start),
        }
    }

    #[inline]
    pub fn used(&self) -> Quota {
        self.charged.since(self.released)
    }

    pub fn released(&self) -> Tally {
        self.released
    }

    #[inline]
    pub fn refresh(&mut self, pool: &Pool) -> Tally {
        let released = pool.released(self.index);
        // Anything else is the tally of the account's next owner, after this lane has ended.
        if self.charged.since(released).fits(self.used()) {
            self.released = released;
        }
        self.cache(self.cached);
        self.released
    }

    #[inline]
    pub fn lease_covers(&self, cost: Quota) -> bool {
        self.charged.plus(cost).is_within(self.ceiling)
    }

    /// Call after the charge and a light barrier.
    #[inline]
    pub fn lease_holds(&self) -> bool {
        self.lease_word[0].load(Ordering::Relaxed) == self.lease.0
    }

    #[inline]
    pub fn charge(&mut self, cost: Quota) {
        self.set_charged(self.charged.plus(cost));
    }

    #[inline]
    pub fn refund(&mut self, cost: Quota) {
        self.set_charged(self.charged.minus(cost));
    }

    #[inline]
    fn set_charged(&mut self, charged: Tally) {
        self.charged = charged;
        // Release: pairs with `Overseer::recount`, which must see the mark behind a charge.
        self.charged_word[0].store(charged.0, Ordering::Release);
    }

    pub fn begin_turn(&mut self) {
        self.turn = Turn::begin(self.released);
    }

    pub fn has_had_its_turn(&self, pool: &Pool) -> bool {
        pool.is_crowded() && self.turn.is_used_up(self.released)
    }

    /// Decides whether `cost` appears to fit, revoking others' leases if need be.
    /// Gives the lease to ask for in [`Self::confirm`].
    pub fn plan(
        &mut self,
        pool: &Pool,
        cost: Quota,
        priority: Priority,
    ) -> Result<Quota, Shortage> {
        if self.cached != Quota::NONE && !self.lease_holds() {
            self.cache(Quota::NONE);
            self.streak = 0;
        }
        let limit = pool.geometry.pool;
        let queued = self.used() != Quota::NONE;
        let needed = self.used().plus(cost);
        let gives_way = match priority {
            Priority::Try => queued,
            Priority::Patient | Priority::Flooding => true,
            Priority::Woken => false,
        };
        let mut others = pool.totals(Some(self.index));
        if others.has_refusals && others.used.plus(needed).fits(limit.share(2)) {
            // The shortage is over, and whoever it refused has not come back.
            pool.forget_refusals();
            others = pool.totals(Some(self.index));
        }
        loop {
            let claimed = if gives_way { others.claimed } else { Quota::NONE };
            let taken = needed.plus(others.used).plus(claimed);
            if let Some(shortage) = taken.shortage(limit) {
                // Or else the message goes on to the memory pool.
                if shortage == Shortage::Elements
                    || pool.is_memory()
                    || pool.geometry.elastic.is_none()
                {
                    self.claim(pool, needed, priority, queued);
                }
                return Err(shortage);
            }
            if taken.plus(others.cached).fits(limit) {
                return Ok(self.next_lease(limit, needed, &others));
            }
            pool.revoke_others(self.index);
            others = pool.totals(Some(self.index));
        }
    }

    /// Call after the charge. False if another client raced for the same room.
    #[must_use]
    pub fn confirm(&mut self, pool: &Pool, lease: Quota) -> bool {
        self.publish(LeaseState::Cached, lease);
        failpoint("client.room.asked_for_lease");
        // Pairs with the same fence in every other client.
        fence(Ordering::SeqCst);
        let others = pool.totals(Some(self.index));
        let total = self.used().max(lease).plus(others.used).plus(others.cached);
        let fits = total.fits(pool.geometry.pool);
        if fits {
            self.cache(lease);
            self.streak = self.streak.saturating_add(1);
        } else {
            self.give_up();
        }
        fits
    }

    /// Drops the lease or claim.
    pub fn give_up(&mut self) {
        self.publish(LeaseState::Cached, Quota::NONE);
    }

    /// Twice what is needed, within a fair share of what nobody else has asked for.
    fn next_lease(&self, limit: Quota, needed: Quota, others: &Totals) -> Quota {
        // A leaseholder would never come by to forget a refusal.
        if self.streak.checked_sub(LEASE_AFTER).is_none() || others.has_refusals {
            return Quota::NONE;
        }
        let free = limit.minus(others.used).minus(others.cached).minus(others.claimed);
        let fair = limit.share(others.leaseholders + 1).max(needed);
        self.cached.max(needed.plus(needed)).min(fair).min(free)
    }

    /// Keeps a refused sender's place, so that a flood cannot take all that comes free.
    fn claim(&mut self, pool: &Pool, needed: Quota, priority: Priority, queued: bool) {
        let limit = pool.geometry.pool;
        let state = match priority {
            Priority::Try if self.used().fits(limit.share(2)) => LeaseState::Refused,
            Priority::Patient if !queued => LeaseState::Waiting,
            Priority::Woken => LeaseState::Waiting,
            _ => return,
        };
        let needed = needed.min(limit);
        let stands = self.lease.state() == state && self.lease.quota() == needed;
        if !(stands && self.lease_holds()) {
            self.publish(state, needed);
            failpoint("client.room.claimed");
            // A leaseholder would never see the claim.
            pool.revoke_others(self.index);
        }
    }

    #[inline]
    fn cache(&mut self, quota: Quota) {
        self.cached = quota;
        self.ceiling = self.released.plus(quota);
    }

    fn publish(&mut self, state: LeaseState, quota: Quota) {
        self.cache(Quota::NONE);
        self.lease = self.lease.succeeded_by(state, quota);
        // Release: pairs with `Pool::lease`, so that the charge is seen with it.
        self.lease_word[0].swap(self.lease.0, Ordering::Release);
    }
}
