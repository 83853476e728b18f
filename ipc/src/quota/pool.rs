//! A target's NC and NAB, counted over all its clients.
//!
//! Each client has an account. It uses what it has *charged*, less what the target has
//! *released*. A busy client also caches quota in a *lease*, which anyone may revoke.
//! To take more, a client first writes its own account and then adds up the others', so
//! of two that race, at least one sees both. Nobody waits for the target or for svcd.
//!
//! An elastic target's memory limit is a second pool, with the same accounts and no leases.
//!
//! Every client can write the ledger, so garbage there must never refuse anyone. Tallies
//! start at random values, and an amount beyond the pool counts as nothing.

use crate::abi::{
    FIRST_POSITION, Geometry, Knocks, Lease, LeaseState, Life, MessageType, Quota, Roster, Tally,
    board, ledger,
};
use crate::error::Result;
use crate::sys::{
    Access, AtomicU64, Fd, Ordering, Pinned, Region, create_sealed, failpoint, fence, heavy_barrier,
};

/// What the accounts add up to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Messages and loans.
    pub used: Quota,
    /// Cached beyond that.
    pub cached: Quota,
    /// Claimed beyond that by senders that found no room.
    pub claimed: Quota,
    /// Whether any of those senders is not waiting.
    pub has_refusals: bool,
    pub leaseholders: u32,
}

#[derive(Clone, Debug)]
pub struct Pool {
    board: Region,
    ledger: Region,
    attention: Region,
    pub geometry: Geometry,
    /// Where this pool's words lie: in the ledger, and in each account on the board.
    in_ledger: usize,
    released_at: usize,
}

impl Pool {
    /// Only the target and svcd have `access` to write the board.
    pub fn map(board: &Fd, access: Access, ledger: &Fd, geometry: Geometry) -> Result<Self> {
        let board = Region::map_sealed(board, geometry.board_bytes(), access)?;
        let ledger = Region::map_sealed(ledger, geometry.ledger_bytes(), Access::ReadWrite)?;
        let (attention, released_at) = (ledger.clone(), board::RELEASED);
        Ok(Self { board, attention, ledger, geometry, in_ledger: 0, released_at })
    }

    /// An elastic target's memory pool.
    pub fn memory(&self) -> Option<Self> {
        let geometry = Geometry { pool: self.geometry.elastic?.pool(), ..self.geometry };
        let (in_ledger, released_at) = (geometry.memory_ledger(), board::MEMORY_RELEASED);
        Some(Self { geometry, in_ledger, released_at, ..self.clone() })
    }

    pub fn is_memory(&self) -> bool {
        self.released_at == board::MEMORY_RELEASED
    }

    /// What the messages and loans of all accounts leave.
    pub fn free(&self) -> Quota {
        self.geometry.pool.minus(self.totals(None).used)
    }

    /// For a client that keeps its account to itself, and so has the whole pool.
    pub fn with_own_ledger(self) -> Result<Self> {
        let len = self.geometry.ledger_bytes();
        let ledger = create_sealed("crossmem-own-ledger", len)?;
        Ok(Self { ledger: Region::map_sealed(&ledger, len, Access::ReadWrite)?, ..self })
    }

    #[inline]
    pub fn life(&self) -> Life {
        Life::from_word(self.board.word(board::STATE).load(Ordering::Relaxed))
    }

    #[inline]
    pub fn is_active(&self) -> bool {
        self.board.word(board::STATE).load(Ordering::Relaxed) == Life::Active as u64
    }

    /// Moves the target on to `life`, unless it is already over.
    pub fn advance(&self, life: Life) {
        // Release: pairs with the fence in `Producer::is_cut_off`, so that a client
        // which sees the end also sees every answer and release before it.
        let _ = self.board.word(board::STATE).fetch_update(
            Ordering::Release,
            Ordering::Relaxed,
            |now| (!Life::from_word(now).is_over()).then_some(life as u64),
        );
    }

    /// Whether some client sleeps until there is room.
    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.board.word(board::CROWDED).load(Ordering::Relaxed) != 0
    }

    pub fn set_crowded(&self, crowded: bool) {
        self.board.word(board::CROWDED).store(crowded.into(), Ordering::Relaxed);
    }

    #[inline]
    pub fn roster(&self) -> Roster {
        Roster(self.board.word(board::ROSTER).load(Ordering::Relaxed))
    }

    pub fn set_roster(&self, roster: Roster) {
        self.board.word(board::ROSTER).store(roster.0, Ordering::Relaxed);
    }

    pub fn message_type(&self) -> MessageType {
        let words = self.board.words::<8>(board::MESSAGE_TYPE);
        zerocopy::transmute!(words.each_ref().map(|word| word.load(Ordering::Relaxed)))
    }

    pub fn set_message_type(&self, message_type: MessageType) {
        let values: [u64; 8] = zerocopy::transmute!(message_type);
        for (word, value) in self.board.words::<8>(board::MESSAGE_TYPE).iter().zip(values) {
            word.store(value, Ordering::Relaxed);
        }
    }

    /// The target's [counts](board::COUNTS) for svcd.
    pub fn pin_counts(&self, account: u32) -> Pinned<3> {
        self.board.pin(board::account(account) + board::COUNTS)
    }

    /// Makes a target that is awake look at its descriptors. Call after writing to one.
    pub fn call_attention(&self) {
        // Release: pairs with `reset_attention`.
        self.attention.word(ledger::ATTENTION).swap(0, Ordering::Release);
    }

    /// Only the target's own random `no_news` means "no news", so garbage hides none.
    #[inline]
    pub fn needs_attention(&self, no_news: u64) -> bool {
        self.attention.word(ledger::ATTENTION).load(Ordering::Relaxed) != no_news
    }

    pub fn reset_attention(&self, no_news: u64) {
        // Acquire: pairs with `call_attention`.
        self.attention.word(ledger::ATTENTION).swap(no_news, Ordering::Acquire);
    }

    /// Tells a watchful target that this account's lane has news. False if it must be rung instead.
    /// Call after publishing and a fence, which pairs with the one after the target's watch has ended.
    pub fn knock(&self, account: u32) -> bool {
        let is_watchful = self.board.word(board::WATCHFUL).load(Ordering::Relaxed) != 0;
        if is_watchful {
            // Release: pairs with `take_knocks`.
            self.attention.word(ledger::KNOCKS).fetch_or(Knocks::of(account).0, Ordering::Release);
        }
        is_watchful
    }

    #[inline]
    pub fn has_knocks(&self) -> bool {
        self.attention.word(ledger::KNOCKS).load(Ordering::Relaxed) != 0
    }

    /// Only a hint, as a faulty client can erase them.
    pub fn take_knocks(&self) -> Knocks {
        // Acquire: pairs with `knock`.
        Knocks(self.attention.word(ledger::KNOCKS).swap(0, Ordering::Acquire))
    }

    pub fn set_watchful(&self, is_watchful: bool) {
        self.board.word(board::WATCHFUL).store(is_watchful.into(), Ordering::Relaxed);
    }

    /// svcd opens an account before anyone else learns its number.
    pub fn open(&self, account: u32, start: Tally) {
        let [open, _, watermark] = self.board.words(board::account(account));
        for pool in [self].into_iter().chain(&self.memory()) {
            pool.lease_word(account).store(Lease::EMPTY.0, Ordering::Relaxed);
            pool.charged_word(account).store(start.0, Ordering::Relaxed);
            pool.released_word(account).store(start.0, Ordering::Relaxed);
        }
        self.set_stream_waits(account, false);
        self.pin_counts(account).iter().for_each(|count| count.store(0, Ordering::Relaxed));
        watermark.store(FIRST_POSITION, Ordering::Relaxed);
        open.store(1, Ordering::Relaxed);
        failpoint("svcd.attach.opening_account");
        self.board.word(board::ACCOUNTS).fetch_max(u64::from(account) + 1, Ordering::Relaxed);
    }

    /// From here on the account counts for nothing, and svcd may reuse it.
    pub fn close(&self, account: u32) {
        self.lease_word(account).store(Lease::EMPTY.0, Ordering::Relaxed);
        failpoint("target.leave.closing_account");
        // Release: pairs with `is_open`, so that these stores do not hit the next owner.
        self.board.word(board::account(account)).store(0, Ordering::Release);
    }

    /// Whatever the lane shows, svcd must then see to it.
    pub fn stream_waits(&self, account: u32) -> bool {
        self.board.word(board::account(account) + board::STREAM_WAITS).load(Ordering::Relaxed) != 0
    }

    pub fn set_stream_waits(&self, account: u32, waits: bool) {
        let word = self.board.word(board::account(account) + board::STREAM_WAITS);
        word.store(waits.into(), Ordering::Relaxed);
    }

    pub fn is_open(&self, account: u32) -> bool {
        acquire(self.board.word(board::account(account))) != 0
    }

    /// One more than the highest account ever opened.
    pub fn accounts(&self) -> u32 {
        let accounts = self.board.word(board::ACCOUNTS).load(Ordering::Relaxed);
        accounts.min(self.geometry.accounts.into()) as u32
    }

    /// The target's two words: the tally of released posts, and the watermark, a ring
    /// position before which every post is released.
    pub fn pin_progress(&self, account: u32) -> Pinned<2> {
        self.board.pin(board::account(account) + board::RELEASED)
    }

    /// The client's two words: its lease, and the tally of what it has charged.
    pub fn pin_account(&self, account: u32) -> [Pinned<1>; 2] {
        [ledger::lease(account), ledger::charged(self.geometry.accounts, account)]
            .map(|offset| self.ledger.pin(self.in_ledger + offset))
    }

    #[inline]
    pub fn released_word(&self, account: u32) -> &AtomicU64 {
        self.board.word(board::account(account) + self.released_at)
    }

    #[inline]
    pub fn released(&self, account: u32) -> Tally {
        Tally(acquire(self.released_word(account)))
    }

    #[inline]
    pub fn watermark(&self, account: u32) -> u64 {
        acquire(self.board.word(board::account(account) + board::WATERMARK))
    }

    #[inline]
    fn lease_word(&self, account: u32) -> &AtomicU64 {
        self.ledger.word(self.in_ledger + ledger::lease(account))
    }

    #[inline]
    pub fn charged_word(&self, account: u32) -> &AtomicU64 {
        self.ledger.word(self.in_ledger + ledger::charged(self.geometry.accounts, account))
    }

    pub fn lease(&self, account: u32) -> Lease {
        // Acquire: pairs with every exchange of the word, which follows the charge.
        Lease(self.lease_word(account).load(Ordering::Acquire))
    }

    /// The messages and loans of one account.
    pub fn used_by(&self, account: u32) -> Quota {
        let pool = self.geometry.pool;
        for _ in 0..4 {
            // Released before charged: an error can then only be on the high side.
            let released = self.released(account);
            let used = Tally(self.charged_word(account).load(Ordering::Relaxed)).since(released);
            if used.fits(pool.plus(pool)) {
                return used;
            }
            // It is garbage, unless the lane ran on between the two loads.
            if self.released(account) == released {
                break;
            }
        }
        Quota::NONE
    }

    /// The messages and loans of all accounts. It writes nothing.
    pub fn used(&self) -> Quota {
        let open = self.leases(None).filter(|&(account, _)| self.is_open(account));
        open.fold(Quota::NONE, |sum, (account, _)| sum.plus(self.used_by(account)))
    }

    /// Adds up every account but `except`, and forgets those that use nothing.
    pub fn totals(&self, except: Option<u32>) -> Totals {
        let mut totals = Totals::default();
        for (account, lease) in self.leases(except) {
            if !self.is_open(account) {
                self.replace_lease(account, lease, Lease::EMPTY);
                continue;
            }
            let used = self.used_by(account);
            totals.used = totals.used.plus(used);
            let quota = lease.quota();
            if quota == Quota::NONE || !quota.fits(self.geometry.pool) {
                if used == Quota::NONE {
                    self.replace_lease(account, lease, Lease::EMPTY);
                }
            } else if lease.is_claim() {
                totals.has_refusals |= lease.state() == LeaseState::Refused;
                totals.claimed = totals.claimed.plus(quota.minus(used));
            } else {
                totals.cached = totals.cached.plus(quota.minus(used));
                totals.leaseholders += 1;
            }
        }
        totals
    }

    /// Takes back the cached quota of every account but `except`.
    pub fn revoke_others(&self, except: u32) {
        self.revoke(self.leases(Some(except)));
    }

    pub fn revoke_one(&self, account: u32) {
        self.revoke([(account, self.lease(account))].into_iter());
    }

    fn revoke(&self, leases: impl Iterator<Item = (u32, Lease)>) {
        let mut revoking = leases.filter(|&(account, lease)| {
            !lease.is_claim()
                && lease.quota() != Quota::NONE
                && self.replace_lease(account, lease, lease.revoking())
        });
        // In batches, to remember without allocating whom the barrier covered.
        let mut batch = [(0, Lease::EMPTY); 64];
        loop {
            let count = batch.iter_mut().zip(&mut revoking).map(|(to, from)| *to = from).count();
            if count == 0 {
                return;
            }
            failpoint("client+svcd.revoke.announced");
            // Pairs with the light barrier in `Producer::take`: a holder has either
            // seen the revocation, or its last charge is now visible.
            heavy_barrier();
            failpoint("client+svcd.revoke.passed_barrier");
            for &(account, lease) in &batch[..count] {
                self.replace_lease(account, lease.revoking(), lease.emptied());
            }
        }
    }

    /// Drops the claims of senders that were refused and are not waiting.
    pub fn forget_refusals(&self) {
        for (account, lease) in self.leases(None) {
            if lease.state() == LeaseState::Refused {
                self.replace_lease(account, lease, lease.emptied());
            }
        }
    }

    pub fn replace_lease(&self, account: u32, from: Lease, to: Lease) -> bool {
        // Release: pairs with `lease`, and passes on the charge that a barrier revealed.
        let word = self.lease_word(account);
        word.compare_exchange(from.0, to.0, Ordering::Release, Ordering::Relaxed).is_ok()
    }

    fn leases(&self, except: Option<u32>) -> impl Iterator<Item = (u32, Lease)> {
        (0..self.accounts())
            .map(|account| (account, self.lease(account)))
            .filter(move |&(account, lease)| lease != Lease::EMPTY && Some(account) != except)
    }
}

/// An acquiring load in the one form that Rust allows on a read-only mapping.
/// Pairs with the target's stores in `Consumer::release`, and with `Pool::close`.
#[inline]
fn acquire(word: &AtomicU64) -> u64 {
    let value = word.load(Ordering::Relaxed);
    fence(Ordering::Acquire);
    value
}
