//! svcd's end of a lane: it sees who holds up each element, expires those that CT
//! has run out on, corrects the account, and trims the memory of an idle lane.
//!
//! It keeps no state of its own, so a new svcd can go on at any point where one died.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::memory::{Lane, Party};
use super::stream::Stream;
use crate::abi::{
    Bell, BellState, Extent, FIRST_POSITION, Lease, LeaseState, Link, MARK_BYTES, Mark, Notice,
    Phase, Progress, Quota, Tally, Trim, Want, verdict,
};
use crate::quota::Pool;
use crate::sys::{Fd, Ordering, failpoint, heavy_barrier, written_parts};

/// So many are read sooner than the kernel says which have been written.
const FEW_SLOTS: u32 = 256;
const FEW_MESSAGES: u64 = 16;

/// What a client has yet to do with an element.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    /// Send or cancel a loan.
    Send,
    /// Collect a reply.
    Collect,
    /// Return a reply that it has collected.
    Return,
    /// Take the next item of a stream.
    Read,
}

/// An element that waits on its client. Equal values are the same wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Awaited {
    /// The element's place in its lane.
    pub slot: u32,
    /// What it waits for.
    pub duty: Duty,
    /// Its mark, or its stream's progress.
    state: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    Free,
    OnTarget,
    OnClient(Duty),
}

#[derive(Debug)]
pub struct Overseer {
    pub lane: Lane,
    pub memory: Arc<Fd>,
}

impl Overseer {
    /// Prepares a fresh lane: its target has yet to look at it.
    pub fn initialise(&self) {
        self.lane.bell(Party::Target).store(Bell::FIRST.0, Ordering::Relaxed);
    }

    /// Whether a slot in use holds what no working client writes. Such an element would
    /// never expire or be delivered, so it would keep its quota for good.
    pub fn is_garbled(&mut self, pool: &Pool) -> bool {
        let watermark = pool.watermark(self.lane.account);
        let mut queued = Vec::new();
        for slot in self.used_slots() {
            let mark = self.lane.read_mark(slot);
            if mark.phase() == Phase::Free {
                continue;
            }
            let is_sent = matches!(mark.phase(), Phase::Posted | Phase::Called | Phase::Abandoned);
            let sent_at = is_sent.then(|| self.sent_at(slot));
            let is_elastic = mark.is_stream() || mark.memory_cost().is_some();
            let memory = self.lane.geometry.elastic.map(|limits| limits.pool());
            if !mark.cost().fits(self.lane.geometry.pool)
                || (is_elastic
                    && memory.is_none_or(|all| !mark.memory_cost().unwrap_or(all).fits(all)))
                || self.lane.cqe(slot).verdict.load(Ordering::Relaxed) > verdict::EXPIRED
                || sent_at.is_some_and(|position| position < FIRST_POSITION)
            {
                return true;
            }
            queued.extend(sent_at.filter(|&position| position >= watermark));
        }
        // Links are stored in order, so a gap before the newest is one that was overwritten.
        queued.sort_unstable();
        let mut published = queued.into_iter().rev().map(|position| self.is_published(position));
        published.any(|is| is) && published.any(|is| !is)
    }

    /// The elements that wait on the client and have not expired, in slot order.
    pub fn awaited(&mut self, pool: &Pool) -> Vec<Awaited> {
        self.standings(pool)
            .into_iter()
            .filter(|&(slot, ..)| !self.has_expired(slot))
            .filter_map(|(slot, mark, standing)| match (self.unread_stream(slot, mark), standing) {
                (Some(progress), _) => Some(Awaited { slot, duty: Duty::Read, state: progress.0 }),
                (None, Standing::OnClient(duty)) => Some(Awaited { slot, duty, state: mark.0 }),
                (None, _) => None,
            })
            .collect()
    }

    fn unread_stream(&self, slot: u32, mark: Mark) -> Option<Progress> {
        let stream = self.stream(slot, mark)?;
        Some(stream.progress().not_waiting()).filter(|&progress| stream.unread_at(progress) != 0)
    }

    fn stream(&self, slot: u32, mark: Mark) -> Option<Stream<'_>> {
        let is_open = mark.is_stream() && mark.phase() == Phase::Called;
        (is_open && self.lane.geometry.elastic.is_some()).then(|| self.lane.stream(slot))
    }

    /// The bytes of the large replies and items that the client has yet to return.
    pub fn unread_bytes(&self) -> usize {
        let unread = |slot| {
            let mark = self.lane.read_mark(slot);
            let is_call = matches!(mark.phase(), Phase::Called | Phase::Held);
            let reply = is_call.then(|| self.lane.cqe(slot).large_reply()).flatten();
            reply.map_or(0, Extent::len) + self.stream(slot, mark).map_or(0, Stream::unread_bytes)
        };
        self.slots_in_bank().map(unread).sum()
    }

    /// The elements in use, in order: each message's number, its phase, and whether it
    /// waits on the target.
    pub fn elements(&mut self, pool: &Pool) -> Vec<(u64, Phase, bool)> {
        let standings = self.standings(pool).into_iter();
        let mut elements: Vec<_> = standings
            .filter(|&(slot, ..)| !self.has_expired(slot))
            .map(|(slot, mark, standing)| match standing {
                Standing::OnClient(Duty::Send) => (u64::MAX, Phase::Loaned, false),
                _ => {
                    let number = self.sent_at(slot).wrapping_sub(FIRST_POSITION - 1);
                    (number, mark.phase(), standing == Standing::OnTarget)
                }
            })
            .collect();
        elements.sort_unstable_by_key(|element| element.0);
        elements
    }

    /// The oldest and the newest number, from 1, of the messages that last used each slot.
    /// `None` for a lane that is new or trimmed. Unlike a tally, these have all 64 bits, so
    /// they do not wrap between two looks.
    pub fn numbers_shown(&mut self) -> Option<RangeInclusive<u64>> {
        let numbers = self
            .used_slots()
            .filter_map(|slot| Some(self.sent_at(slot).checked_sub(FIRST_POSITION)? + 1));
        let ranges = numbers.map(|number| number..=number);
        ranges.reduce(|all, one| *all.start().min(one.start())..=*all.end().max(one.end()))
    }

    /// How many messages have been sent, if that is only a few more than `known`. It reads
    /// just their links, and so costs a quiet lane less than [`Self::numbers_shown`].
    pub fn sent_since(&mut self, known: u64) -> Option<u64> {
        self.lane.use_bank(self.lane.notice());
        let at = |sent: u64| FIRST_POSITION.wrapping_add(sent);
        let link = |sent| Link(self.lane.link(at(sent)).load(Ordering::Relaxed));
        let mut counts = (0..FEW_MESSAGES).map(|more| known.wrapping_add(more));
        let sent = counts.find(|&sent| !link(sent).is_at(at(sent)))?;
        // The first may have been trimmed away, or the ring lapped.
        (sent != known && !link(sent).has_reached(at(sent))).then_some(sent)
    }

    /// Expires those of `overdue` that still wait, and gives them back.
    pub fn expire(&mut self, pool: &Pool, overdue: Vec<Awaited>) -> Vec<Awaited> {
        let (mut streams, mut overdue): (Vec<_>, _) =
            overdue.into_iter().partition(|element| element.duty == Duty::Read);
        streams.retain(|element| self.lane.stream(element.slot).expire(Progress(element.state)));
        if overdue.is_empty() {
            self.lane.change_notice();
            failpoint("svcd.stream.expired");
            return streams;
        }
        let swap = |slot, from, to| {
            let word = self.lane.cqe(slot).verdict;
            word.compare_exchange(from, to, Ordering::Relaxed, Ordering::Relaxed).is_ok()
        };
        for element in &overdue {
            swap(element.slot, verdict::NONE, verdict::PROPOSED);
        }
        failpoint("svcd.ct.proposed");
        self.lane.change_notice();
        failpoint("svcd.ct.announced");
        // Pairs with the light barrier after each of the client's steps: the step is
        // visible below, or else the client sees the proposal.
        heavy_barrier();
        let watermark = pool.watermark(self.lane.account);
        overdue.retain(|element| {
            let unmoved = self.standing(element.slot, watermark)
                == (Mark(element.state), Standing::OnClient(element.duty))
                // Or else that may have been the position of the slot's next message.
                && self.lane.read_mark(element.slot).0 == element.state;
            let decision = if unmoved { verdict::EXPIRED } else { verdict::NONE };
            failpoint("svcd.ct.judged");
            swap(element.slot, verdict::PROPOSED, decision) && unmoved
        });
        failpoint("svcd.ct.expired");
        [overdue, streams].concat()
    }

    /// The bytes of the marks and CQEs that are in memory.
    pub fn ring_bytes(&mut self) -> u64 {
        self.lane.use_bank(self.lane.notice());
        let ring = self.lane.geometry.marks..self.lane.geometry.requests;
        written_parts(&self.memory, ring).iter().map(|part| part.len() as u64).sum()
    }

    /// Sets the account to what the lane shows, for a client that will not do so soon.
    /// Its lease must have been revoked. Gives what the account still uses, or `None`
    /// if the lane moved meanwhile.
    pub fn recount(&mut self, pool: &Pool, client_lives: bool) -> Option<Quota> {
        let account = self.lane.account;
        // Acquire: pairs with `Account::set_charged`.
        let charged = pool.charged_word(account).load(Ordering::Acquire);
        let released = pool.released(account);
        let stated = Tally(charged).since(released);
        if stated == Quota::NONE {
            return Some(Quota::NONE);
        }
        let mut used = Quota::NONE;
        for (slot, mark, standing) in self.standings(pool) {
            // The target releases a call's memory with its answer.
            let is_charged = !pool.is_memory() || standing == Standing::OnClient(Duty::Send);
            if standing == Standing::OnTarget
                || (is_charged && client_lives && !self.has_expired(slot))
            {
                let cost = if pool.is_memory() { mark.memory_cost() } else { Some(mark.cost()) };
                used = used.plus(cost.unwrap_or(Quota::NONE));
            }
        }
        // Garbage marks may add up to anything.
        let used = used.min(pool.geometry.pool);
        if pool.released(account) != released {
            return None;
        }
        // A charge that can be true is never raised: the marks may be what is garbage.
        let due = if stated.fits(pool.geometry.pool) { used.min(stated) } else { used };
        if stated != due {
            failpoint("svcd.ct.restating");
            let word = pool.charged_word(account);
            word.compare_exchange(
                charged,
                released.plus(due).0,
                Ordering::Relaxed,
                Ordering::Relaxed,
            )
            .ok()?;
        }
        if used != Quota::NONE {
            // Garbage may have hidden the account from admission.
            pool.replace_lease(
                account,
                Lease::EMPTY,
                Lease::EMPTY.succeeded_by(LeaseState::Cached, Quota::NONE),
            );
        }
        Some(used)
    }

    /// Gives the memory of an empty lane back to the kernel. False if it is in use.
    pub fn trim(&mut self, pool: &Pool) -> bool {
        let advance = |lane: &Lane, from: Notice, trim| {
            let to = from.with_trim(trim);
            // Release: pairs with `Lane::notice`, so the client writes only after the punch.
            let word = lane.notice_word();
            word.compare_exchange(from.0, to.0, Ordering::Release, Ordering::Relaxed)
                .is_ok()
                .then_some(to)
        };
        let mut notice = self.lane.notice();
        // Still punching means that an earlier svcd died here, with the lane empty.
        if notice.trim() != Trim::Punching {
            if !self.is_empty(pool) {
                return false;
            }
            let Some(proposed) = advance(&self.lane, notice, Trim::Proposed) else { return false };
            failpoint("svcd.trim.proposed");
            // Pairs with `Producer::take`: its mark is visible below, or else it sees this.
            heavy_barrier();
            let empty = self.is_empty(pool);
            match advance(&self.lane, proposed, if empty { Trim::Punching } else { Trim::None }) {
                Some(punching) if empty => notice = punching,
                _ => return false,
            }
        }
        failpoint("svcd.trim.punching");
        // SAFETY: rule 5. No guard refers to this bank, and a client that wakes now moves
        // to the other one.
        unsafe { self.lane.free_bank(notice.bank()) };
        failpoint("svcd.trim.punched");
        advance(&self.lane, notice, Trim::None);
        true
    }

    /// What the client sleeps for, with a value that changes at each sleep.
    pub fn sleep(&self) -> Option<(Want, u64)> {
        let bell = Bell(self.lane.bell(Party::Client).load(Ordering::Relaxed));
        (bell.state() == BellState::Asleep).then(|| (self.lane.want(), bell.0))
    }

    /// The numbers of the calls and posts that wait for the target, in order. Streams are left out.
    pub fn waiting(&mut self, pool: &Pool) -> Vec<u64> {
        let standings = self.standings(pool).into_iter();
        let waiting = standings
            .filter(|&(_, mark, standing)| standing == Standing::OnTarget && !mark.is_stream());
        let mut numbers = Vec::from_iter(
            waiting.map(|(slot, ..)| self.sent_at(slot).wrapping_sub(FIRST_POSITION - 1)),
        );
        numbers.sort_unstable();
        numbers
    }

    /// Whether messages wait for the target.
    pub fn has_queue(&mut self, pool: &Pool) -> bool {
        self.standings(pool).iter().any(|&(_, _, standing)| standing == Standing::OnTarget)
    }

    /// A client that wakes must still find a verdict against it, so that counts too.
    fn is_empty(&mut self, pool: &Pool) -> bool {
        self.standings(pool).is_empty()
            && self.used_slots().all(|slot| {
                self.lane.read_mark(slot).phase() == Phase::Free || !self.has_expired(slot)
            })
    }

    /// Every slot that is not free.
    fn standings(&mut self, pool: &Pool) -> Vec<(u32, Mark, Standing)> {
        let watermark = pool.watermark(self.lane.account);
        self.used_slots()
            .filter_map(|slot| {
                let (mark, standing) = self.standing(slot, watermark);
                (standing != Standing::Free).then_some((slot, mark, standing))
            })
            .collect()
    }

    /// Every slot that may have been used since the last trim. Reading the others would take
    /// time in step with NC, and bring their pages into memory.
    fn used_slots(&mut self) -> impl Iterator<Item = u32> + use<> {
        self.lane.use_bank(self.lane.notice());
        self.slots_in_bank()
    }

    fn slots_in_bank(&self) -> impl Iterator<Item = u32> + use<> {
        let (first, slots) = (self.lane.geometry.marks, self.lane.geometry.slots);
        let marks = first..first + slots as usize * MARK_BYTES;
        let parts =
            if slots <= FEW_SLOTS { vec![marks] } else { written_parts(&self.memory, marks) };
        let slot = move |offset: usize| ((offset - first) / MARK_BYTES) as u32;
        parts.into_iter().flat_map(move |part| slot(part.start)..slot(part.end))
    }

    fn standing(&self, slot: u32, watermark: u64) -> (Mark, Standing) {
        let mark = self.lane.read_mark(slot);
        let standing = match mark.phase() {
            Phase::Free => Standing::Free,
            Phase::Loaned => Standing::OnClient(Duty::Send),
            Phase::Held => Standing::OnClient(Duty::Return),
            Phase::Posted if self.sent_at(slot) < watermark => Standing::Free,
            Phase::Posted | Phase::Called if !self.is_published(self.sent_at(slot)) => {
                Standing::OnClient(Duty::Send)
            }
            _ if self.lane.cqe(slot).answer().is_none() => Standing::OnTarget,
            Phase::Called => Standing::OnClient(Duty::Collect),
            Phase::Posted | Phase::Abandoned => Standing::Free,
        };
        (mark, standing)
    }

    fn sent_at(&self, slot: u32) -> u64 {
        // Acquire: pairs with `Producer::publish`, whose loan has changed the mark.
        self.lane.mark(slot)[1].load(Ordering::Acquire)
    }

    fn is_published(&self, position: u64) -> bool {
        // Acquire: pairs with `Producer::publish`, which resets the outcome first.
        Link(self.lane.link(position).load(Ordering::Acquire)).has_reached(position)
    }

    fn has_expired(&self, slot: u32) -> bool {
        let stream = || self.stream(slot, self.lane.read_mark(slot));
        self.lane.cqe(slot).verdict.load(Ordering::Relaxed) == verdict::EXPIRED
            || (self.lane.geometry.elastic.is_some()
                && stream().is_some_and(|stream| stream.progress().has(Progress::EXPIRED)))
    }
}
