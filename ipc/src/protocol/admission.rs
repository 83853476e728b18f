//! A client's account: whether its next message may have a share of the pool.

use super::pool::{Pool, Survey};
use super::quota::{Quota, Shortage, Tally};
use super::words::{Lease, Tenure};
use crate::sys::{Ordering, Pinned, failpoint, fence};

/// Messages that a client sends before it caches quota, and again after each
/// revocation. An occasional sender then never makes another pay for a barrier.
const LEASE_AFTER: u32 = if cfg!(loom) { 0 } else { 16 };

/// Messages between two revocations by a sender that already has its fair share.
const REVOKE_EVERY: u32 = 16_384;

/// What a sender may post while others sleep for room, before it joins their line.
/// Enough to outweigh the wake-up that passes the turn on.
pub const TURN: Quota = Quota { elements: 16_384, granules: 131_072 };

/// How hard a sender presses for room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    /// It will not wait.
    Try,
    /// It will wait, behind those that already do.
    Patient,
    /// It had messages queued when it was refused, so others go first.
    Yielding,
    /// It has waited its turn.
    Firm,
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
    /// The ticket of the message for which this client last revoked leases.
    revoked_at: Option<u32>,
    /// `released`, when this client last came out of the line.
    turn_began: Tally,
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
            revoked_at: None,
            turn_began: start,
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
        self.restate(self.charged.plus(cost));
    }

    #[inline]
    pub fn refund(&mut self, cost: Quota) {
        self.restate(self.charged.minus(cost));
    }

    #[inline]
    fn restate(&mut self, charged: Tally) {
        self.charged = charged;
        // Release: pairs with `Overseer::restate`, which must see the mark behind a charge.
        self.charged_word[0].store(charged.0, Ordering::Release);
    }

    pub fn begin_turn(&mut self) {
        self.turn_began = self.released;
    }

    pub fn has_had_its_turn(&self, pool: &Pool) -> bool {
        pool.is_crowded() && !self.released.since(self.turn_began).fits(TURN)
    }

    /// Decides whether `cost` appears to fit, revoking others' leases if need be.
    /// Gives the lease to ask for in [`Self::confirm`].
    pub fn plan(
        &mut self,
        pool: &Pool,
        cost: Quota,
        manner: Manner,
        ticket: u32,
    ) -> Result<Quota, Shortage> {
        if self.cached != Quota::NONE && !self.lease_holds() {
            self.cache(Quota::NONE);
            self.streak = 0;
        }
        let limit = pool.geometry.pool;
        let queued = self.used() != Quota::NONE;
        let needed = self.used().plus(cost);
        let gives_way = match manner {
            Manner::Try => queued,
            Manner::Patient | Manner::Yielding => true,
            Manner::Firm => false,
        };
        let mut others = pool.survey(Some(self.index));
        if others.has_refusals && others.used.plus(needed).fits(limit.share(2)) {
            // The shortage is over, and whoever it refused has not come back.
            pool.forget_refusals();
            others = pool.survey(Some(self.index));
        }
        loop {
            let claimed = if gives_way { others.claimed } else { Quota::NONE };
            let taken = needed.plus(others.used).plus(claimed);
            if let Some(shortage) = taken.shortage(limit) {
                self.claim(pool, needed, manner, queued);
                return Err(shortage);
            }
            let Some(shortage) = taken.plus(others.cached).shortage(limit) else {
                return Ok(self.next_lease(limit, needed, &others));
            };
            // Two streams would otherwise spend their time revoking each other.
            let can_wait = queued && matches!(manner, Manner::Patient | Manner::Yielding);
            let too_soon = self.revoked_at.is_some_and(|at| ticket.wrapping_sub(at) < REVOKE_EVERY);
            if can_wait && too_soon && !needed.fits(limit.share(others.leaseholders + 1)) {
                return Err(shortage);
            }
            self.revoked_at = Some(ticket);
            pool.revoke_others(self.index);
            others = pool.survey(Some(self.index));
        }
    }

    /// Call after the charge. False if another client raced for the same room.
    #[must_use]
    pub fn confirm(&mut self, pool: &Pool, lease: Quota) -> bool {
        self.publish(Tenure::Cached, lease);
        failpoint("client.room.asked_for_lease");
        // Pairs with the same fence in every other client.
        fence(Ordering::SeqCst);
        let others = pool.survey(Some(self.index));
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
        self.publish(Tenure::Cached, Quota::NONE);
    }

    /// Twice what is needed, within a fair share of what nobody else has asked for.
    fn next_lease(&self, limit: Quota, needed: Quota, others: &Survey) -> Quota {
        // A leaseholder would never come by to forget a refusal.
        if self.streak.checked_sub(LEASE_AFTER).is_none() || others.has_refusals {
            return Quota::NONE;
        }
        let free = limit.minus(others.used).minus(others.cached).minus(others.claimed);
        let fair = limit.share(others.leaseholders + 1).max(needed);
        self.cached.max(needed.plus(needed)).min(fair).min(free)
    }

    /// Keeps a refused sender's place, so that a flood cannot take all that comes free.
    fn claim(&mut self, pool: &Pool, needed: Quota, manner: Manner, queued: bool) {
        let limit = pool.geometry.pool;
        let tenure = match manner {
            Manner::Try if self.used().fits(limit.share(2)) => Tenure::Refused,
            Manner::Patient if !queued => Tenure::Waiting,
            Manner::Firm => Tenure::Waiting,
            _ => return,
        };
        let needed = needed.min(limit);
        let stands = self.lease.tenure() == tenure && self.lease.quota() == needed;
        if !(stands && self.lease_holds()) {
            self.publish(tenure, needed);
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

    fn publish(&mut self, tenure: Tenure, quota: Quota) {
        self.cache(Quota::NONE);
        self.lease = self.lease.succeeded_by(tenure, quota);
        // Release: pairs with `Pool::lease`, so that the charge is seen with it.
        self.lease_word[0].swap(self.lease.0, Ordering::Release);
    }
}
