//! A target's pool and lanes, as svcd creates and watches them.

use std::ops::RangeInclusive;
use std::os::fd::{AsFd, BorrowedFd};

use crate::abi::{
    BUFFER_BYTES, Element, ElementState, Entry, GRANULE_BYTES, GRANULES_PER_BUFFER, LaneInfo,
    Lease, Life, MessageType, Phase, Quota, Roster, Tally, Want,
};
use crate::error::{Context, Error, Result};
use crate::lane::{Awaited, Lane, Overseer, Party};
use crate::quota::Pool;
use crate::sys::{
    Access, Fd, Ordering, Wire, create_sealed, random, reopen_read_only, resident_bytes,
};

/// A target's board and ledger.
#[derive(Debug)]
pub struct SupervisedPool {
    pool: Pool,
    /// An elastic target's second pool.
    memory: Option<Pool>,
    board: Fd,
    board_read_only: Fd,
    ledger: Fd,
    /// As of the last [`Self::measure`].
    free: Quota,
    free_memory: Quota,
}

impl SupervisedPool {
    /// For a new target.
    pub fn create(entry: &Entry) -> Result<Self> {
        let geometry = entry.geometry()?;
        let board = create_sealed("crossmem-board", geometry.board_bytes())?;
        Self::adopt(entry, board, create_sealed("crossmem-ledger", geometry.ledger_bytes())?)
    }

    /// For a target that an earlier svcd registered.
    pub fn adopt(entry: &Entry, board: Fd, ledger: Fd) -> Result<Self> {
        let pool = Pool::map(&board, Access::ReadWrite, &ledger, entry.geometry()?)?;
        Ok(Self {
            memory: pool.memory(),
            pool,
            board_read_only: reopen_read_only(&board)?,
            board,
            ledger,
            free: Quota::NONE,
            free_memory: Quota::NONE,
        })
    }

    /// Board and ledger, for the target.
    pub fn for_target(&self) -> [BorrowedFd<'_>; 2] {
        [self.board.as_fd(), self.ledger.as_fd()]
    }

    /// Board and ledger, for a client.
    pub fn for_client(&self) -> [BorrowedFd<'_>; 2] {
        [self.board_read_only.as_fd(), self.ledger.as_fd()]
    }

    /// How far the target has come.
    pub fn life(&self) -> Life {
        self.pool.life()
    }

    /// Moves the target on, unless it is already over.
    pub fn advance(&self, life: Life) {
        self.pool.advance(life);
    }

    /// Tells a member's clients of the others.
    pub fn set_roster(&self, roster: Roster) {
        if self.pool.roster() != roster {
            self.pool.set_roster(roster);
        }
    }

    /// What the target's messages are.
    pub fn message_type(&self) -> MessageType {
        self.pool.message_type()
    }

    /// Call before anyone else has the board.
    pub fn set_message_type(&self, message_type: MessageType) {
        self.pool.set_message_type(message_type);
    }

    /// What they were last told.
    pub fn roster(&self) -> Roster {
        self.pool.roster()
    }

    /// Makes a target that never sleeps look at its descriptors.
    pub fn call_attention(&self) {
        self.pool.call_attention();
    }

    /// Whether the target has yet to finish with an account.
    pub fn is_open(&self, account: u32) -> bool {
        self.pool.is_open(account)
    }

    /// Closes an account whose lane the target does not have.
    pub fn close(&self, account: u32) {
        self.pool.close(account);
    }

    /// Every account that has ever been open.
    pub fn accounts(&self) -> std::ops::Range<u32> {
        0..self.pool.accounts()
    }

    /// Adds up the accounts. Gives the elements and the buffers in use.
    pub fn measure(&mut self) -> (u32, u32) {
        self.free = self.pool.free();
        self.free_memory = self.memory.as_ref().map_or(Quota::NONE, Pool::free);
        let used = self.pool.geometry.pool.minus(self.free);
        (used.elements, used.granules.div_ceil(GRANULES_PER_BUFFER))
    }

    /// An elastic target's memory limit.
    pub fn memory_limit(&self) -> Option<usize> {
        self.pool.geometry.elastic.map(|limits| limits.memory_limit)
    }

    /// The one or two pools, each with what it had free.
    fn all(&self) -> impl Iterator<Item = (&Pool, Quota)> {
        [(&self.pool, self.free)]
            .into_iter()
            .chain(self.memory.iter().map(|pool| (pool, self.free_memory)))
    }
}

/// One lane. svcd shares the target's end of its wire.
#[derive(Debug)]
pub struct SupervisedLane {
    overseer: Overseer,
}

impl SupervisedLane {
    /// Makes a lane and opens its account. Also gives the client's end of the wire.
    pub fn create(pool: &SupervisedPool, account: u32) -> Result<(Self, Fd)> {
        let memory = create_sealed("crossmem-lane", pool.pool.geometry.file_bytes())?;
        let (targets_end, clients_end) =
            Wire::pair().context("create a socket pair with socketpair(2)")?;
        let lane = Self::adopt(pool, account, memory, targets_end.0)?;
        lane.overseer.initialise();
        pool.pool.open(account, Tally(random()));
        Ok((lane, clients_end.0))
    }

    /// For a lane that an earlier svcd made.
    pub fn adopt(pool: &SupervisedPool, account: u32, memory: Fd, wire: Fd) -> Result<Self> {
        let geometry = pool.pool.geometry;
        if account >= geometry.accounts {
            return Err(Error::Protocol(format!("the target has no account {account}")));
        }
        let memory = memory.into();
        let lane = Lane::map(&memory, Wire(wire).into(), geometry, account)?;
        Ok(Self { overseer: Overseer { lane, memory } })
    }

    /// The lane's memory.
    pub fn memory(&self) -> BorrowedFd<'_> {
        self.overseer.memory.as_fd()
    }

    /// The target's end of the wire.
    pub fn wire(&self) -> BorrowedFd<'_> {
        self.overseer.lane.wire.0.as_fd()
    }

    /// A value that changes whenever the client takes or returns an element.
    pub fn activity(&self, pool: &SupervisedPool) -> u64 {
        pool.pool.charged_word(self.account()).load(Ordering::Relaxed)
    }

    /// Whether, at this `activity`, the client has no message or loan.
    pub fn is_empty_at(&self, activity: u64, pool: &SupervisedPool) -> bool {
        Tally(activity).since(pool.pool.released(self.account())) == Quota::NONE
    }

    /// Whether the account uses, caches or claims anything.
    pub fn has_quota(&self, pool: &SupervisedPool) -> bool {
        pool.all().any(|(pool, _)| pool.lease(self.account()) != Lease::EMPTY)
    }

    /// The larger of the account's shares of NC and of NAB, in a unit that suits comparing.
    pub fn share(&self, pool: &SupervisedPool) -> u64 {
        let (used, limit) = (pool.pool.used_by(self.account()), pool.pool.geometry.pool);
        let of_elements = u64::from(used.elements) * u64::from(limit.granules);
        of_elements.max(u64::from(used.granules) * u64::from(limit.elements))
    }

    /// The elements and the bytes of buffer space that the account uses.
    pub fn usage(&self, pool: &SupervisedPool) -> (u32, u32) {
        let used = pool.pool.used_by(self.account()).min(pool.pool.geometry.pool);
        (used.elements, used.granules * GRANULE_BYTES as u32)
    }

    /// The bytes of its large requests, and of the large replies that it has yet to return.
    pub fn large_bytes(&self, pool: &SupervisedPool) -> usize {
        let Some(memory) = &pool.memory else { return 0 };
        let has_elements = pool.pool.used_by(self.account()) != Quota::NONE;
        memory.used_by(self.account()).granules as usize * BUFFER_BYTES
            + if has_elements { self.overseer.unread_bytes() } else { 0 }
    }

    /// The oldest and the newest number of the messages that the lane still shows, or of
    /// those after the `known` ones.
    pub fn numbers_shown(&mut self, known: Option<u64>) -> Option<RangeInclusive<u64>> {
        let few =
            known.and_then(|known| Some(known.wrapping_add(1)..=self.overseer.sent_since(known)?));
        few.or_else(|| self.overseer.numbers_shown())
    }

    /// Whether the client has overwritten its own control words.
    pub fn is_garbled(&mut self, pool: &SupervisedPool) -> bool {
        self.overseer.is_garbled(&pool.pool)
    }

    /// The elements that wait on the client, in slot order.
    pub fn awaited(&mut self, pool: &SupervisedPool) -> Vec<Awaited> {
        self.overseer.awaited(&pool.pool)
    }

    /// The elements that count against the pool.
    pub fn elements(&mut self, pool: &SupervisedPool, client: LaneInfo) -> Vec<Element> {
        if pool.pool.used_by(self.account()) == Quota::NONE {
            return Vec::new();
        }
        let element = |(sequence, phase, is_on_target)| {
            let state = match phase {
                Phase::Loaned => ElementState::Loaned,
                Phase::Posted => ElementState::Posted,
                _ if is_on_target => ElementState::Called,
                _ => ElementState::Answered,
            };
            Element { sequence, state: state as u32, client }
        };
        self.overseer.elements(&pool.pool).into_iter().map(element).collect()
    }

    /// Expires those of `overdue` that still wait, and gives them back.
    pub fn expire(&mut self, pool: &SupervisedPool, overdue: Vec<Awaited>) -> Vec<Awaited> {
        self.overseer.expire(&pool.pool, overdue)
    }

    /// Takes back all quota that the lane does not need. True if it now uses none.
    pub fn reclaim(&mut self, pool: &SupervisedPool, client_lives: bool) -> bool {
        pool.pool.revoke_one(self.account());
        let still_used = pool.all().map(|(pool, _)| self.overseer.recount(pool, client_lives));
        still_used.filter(|&used| used != Some(Quota::NONE)).count() == 0
    }

    /// Whether the client holds a place in line, although the pool now has the room.
    pub fn claims_free_room(&self, pool: &SupervisedPool) -> bool {
        pool.all().any(|(pool, free)| {
            let lease = pool.lease(self.account());
            lease.is_claim() && lease.quota().minus(pool.used_by(self.account())).fits(free)
        })
    }

    /// Takes away the client's place in line.
    pub fn drop_claim(&self, pool: &SupervisedPool) {
        for (pool, _) in pool.all() {
            let lease = pool.lease(self.account());
            if lease.is_claim() {
                pool.replace_lease(self.account(), lease, lease.emptied());
            }
        }
    }

    /// If the client sleeps for room: a value that changes at each sleep, and whether
    /// the pool now has that room.
    pub fn sleep_for_room(&self, pool: &SupervisedPool) -> Option<(u64, bool)> {
        match self.overseer.sleep()? {
            (Want::Room(granules) | Want::Turn { granules, .. }, sleep) => {
                Some((sleep, Quota::one(granules).fits(pool.free)))
            }
            (Want::Memory { granules, .. }, sleep) => {
                let (small, large) = pool.pool.geometry.elastic_costs(granules);
                Some((
                    sleep,
                    large.fits(pool.free_memory) || small.is_some_and(|cost| cost.fits(pool.free)),
                ))
            }
            (Want::Nothing | Want::Progress { .. }, _) => None,
        }
    }

    /// Wakes the client.
    pub fn wake_client(&self) {
        self.overseer.lane.ring(Party::Client);
    }

    /// The bytes that the target has received from this client, the messages that it has failed,
    /// and those that have followed the first of a batch.
    pub fn counts(&self, pool: &SupervisedPool) -> [u64; 3] {
        pool.pool.pin_counts(self.account()).each_ref().map(|word| word.load(Ordering::Relaxed))
    }

    /// The numbers of the calls and posts that wait for the target, in order. Streams are left out.
    pub fn waiting(&mut self, pool: &SupervisedPool) -> Vec<u64> {
        self.overseer.waiting(&pool.pool)
    }

    /// Whether messages wait for the target.
    pub fn has_queue(&mut self, pool: &SupervisedPool) -> bool {
        self.overseer.has_queue(&pool.pool)
    }

    /// All of the lane that is in memory.
    pub fn resident_bytes(&self) -> u64 {
        resident_bytes(&self.overseer.memory).unwrap_or(u64::MAX)
    }

    /// The part of that which is not attached buffers.
    pub fn ring_bytes(&mut self) -> u64 {
        self.overseer.ring_bytes()
    }

    /// Whether either side keeps a message in place, which no trim frees.
    pub fn has_pins(&self) -> bool {
        self.overseer.lane.has_pins()
    }

    /// Whether the target may be waiting for room in one of the lane's streams.
    pub fn stream_waits(&self, pool: &SupervisedPool) -> bool {
        pool.pool.stream_waits(self.account())
    }

    /// Frees the lane's memory. False if it is in use.
    pub fn trim(&mut self, pool: &SupervisedPool) -> bool {
        self.overseer.trim(&pool.pool)
    }

    /// Asks the client to free the buffers that it has not needed lately. One of the first
    /// release does nothing.
    pub fn ask_to_shrink(&self) {
        self.overseer.lane.change_notice();
    }

    /// Tells the client that nothing more will be read.
    pub fn end(&self) {
        self.overseer.lane.end();
    }

    fn account(&self) -> u32 {
        self.overseer.lane.account
    }
}
