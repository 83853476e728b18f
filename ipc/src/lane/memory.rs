//! A lane as each of its three parties sees it: its memory, and its end of the socket.

use std::ops::Range;
use std::sync::Arc;

use crate::abi::{
    Answer, CQE_BYTES, CQE_HEADER_BYTES, Extent, GRANULE_BYTES, Geometry, Heap, MARK_BYTES, Mark,
    Notice, Outcome, Place, Rings, Want, header, verdict,
};
use crate::error::{Error, Limit, Result};
use crate::sys::{
    Access, AtomicU64, Fd, Ordering, PAGE_BYTES, Region, Span, Wire, WrappingArray, current_cpu,
    file_bytes, scaled,
};

/// Wake-up bytes that may lie unread. Edge-triggered waits need no read, so one read
/// clears many; a socket holds a few hundred.
const UNREAD_RINGS: u64 = scaled(16, 2) as u64;
/// How far a stream prefetches, and the most of one payload. The CPU follows from there.
/// Any further, and the two ends take the same lines from each other.
const CQES_AHEAD: u64 = 4;
const CALLS_AHEAD: u64 = 3;
const BYTES_AHEAD: usize = 1024;
const LINES_PER_POST: usize = 16;
/// How far behind its reader a stream is evicted, and the most of one payload.
const CQES_BEHIND: u64 = 8;
const BYTES_BEHIND: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub enum Party {
    Client,
    Target,
}

/// The four control words of a CQE.
pub struct Cqe<'a> {
    pub link: &'a AtomicU64,
    pub request: &'a AtomicU64,
    pub outcome: &'a AtomicU64,
    pub verdict: &'a AtomicU64,
}

impl Cqe<'_> {
    #[inline]
    pub fn answer(&self) -> Option<Answer> {
        // Acquire: pairs with the target's store of its answer.
        Outcome(self.outcome.load(Ordering::Acquire)).answer()
    }

    /// Where the target has put a large reply, or is putting it.
    pub fn large_reply(&self) -> Option<Extent> {
        Extent::of_reply(self.request.load(Ordering::Relaxed))
    }

    /// Settles a race against CT, for the client or the target. True if svcd won it.
    #[cold]
    pub fn contest_expiry(&self) -> bool {
        let (from, to) = (verdict::PROPOSED, verdict::NONE);
        self.verdict.compare_exchange(from, to, Ordering::Relaxed, Ordering::Relaxed)
            == Err(verdict::EXPIRED)
    }
}

/// What is mapped of an elastic lane's heaps.
#[derive(Debug)]
pub struct Heaps {
    pub file: Arc<Fd>,
    /// For each bank and heap, ever longer mappings of its start. Guards may refer to any of them.
    pub mappings: [[Vec<(Region, usize)>; 2]; 2],
}

#[derive(Debug)]
pub struct Lane {
    pub region: Region,
    pub wire: Arc<Wire>,
    pub geometry: Geometry,
    pub account: u32,
    pub bank: usize,
    /// `None` on a fixed lane.
    pub heaps: Option<Box<Heaps>>,
    marks: WrappingArray<MARK_BYTES>,
    cqes: WrappingArray<CQE_BYTES>,
    rings_read: u64,
}

impl Lane {
    pub fn map(
        memory: &Arc<Fd>,
        wire: Arc<Wire>,
        mut geometry: Geometry,
        account: u32,
    ) -> Result<Self> {
        // svcd of the first release makes a fixed lane for any target.
        if geometry.elastic.is_some() && file_bytes(memory)? < geometry.file_bytes() {
            geometry.elastic = None;
        }
        let region = Region::map_sealed(memory, geometry.lane_bytes(), Access::ReadWrite)?;
        let (marks, cqes) = (
            region.wrapping_array(geometry.marks, geometry.slots),
            region.wrapping_array(geometry.ring, geometry.slots),
        );
        let heaps = geometry
            .elastic
            .map(|_| Box::new(Heaps { file: Arc::clone(memory), mappings: Default::default() }));
        Ok(Self { region, wire, geometry, account, bank: 0, heaps, marks, cqes, rings_read: 0 })
    }

    pub fn use_bank(&mut self, notice: Notice) {
        let geometry = &mut self.geometry;
        if std::mem::replace(&mut self.bank, notice.bank()) != notice.bank() {
            geometry.move_to(notice.bank());
            self.marks = self.region.wrapping_array(geometry.marks, geometry.slots);
            self.cqes = self.region.wrapping_array(geometry.ring, geometry.slots);
        }
    }

    #[inline]
    pub fn bell(&self, of: Party) -> &AtomicU64 {
        self.region.word(match of {
            Party::Client => header::CLIENT_BELL,
            Party::Target => header::TARGET_BELL,
        })
    }

    #[inline]
    pub fn notice_word(&self) -> &AtomicU64 {
        self.region.word(header::NOTICE)
    }

    #[inline]
    pub fn notice(&self) -> Notice {
        // Acquire: pairs with svcd's announcement of verdicts and of a finished trim.
        Notice(self.notice_word().load(Ordering::Acquire))
    }

    /// Makes the client leave its fast path at its next loan.
    pub fn change_notice(&self) {
        // Release: pairs with `notice`.
        self.notice_word().fetch_add(Notice::ONE_CHANGE, Ordering::Release);
    }

    pub fn want(&self) -> Want {
        Want::from_word(self.region.word(header::WANT).load(Ordering::Relaxed))
    }

    pub fn set_want(&self, want: Want) {
        self.region.word(header::WANT).store(want.to_word(), Ordering::Relaxed);
    }

    /// The mark of a slot, and the position at which its message was sent.
    #[inline]
    pub fn mark(&self, slot: u32) -> &[AtomicU64; 2] {
        self.marks.words(slot.into())
    }

    /// For the target and svcd.
    #[inline]
    pub fn read_mark(&self, slot: u32) -> Mark {
        // Acquire: pairs with `Producer::store_mark`.
        Mark(self.mark(slot)[0].load(Ordering::Acquire))
    }

    #[inline]
    pub fn cqe(&self, slot: u32) -> Cqe<'_> {
        let [link, request, outcome, verdict] = self.cqes.words(slot.into());
        Cqe { link, request, outcome, verdict }
    }

    /// The slot that an index from a peer stands for.
    #[inline]
    pub fn wrap(&self, index: u32) -> u32 {
        self.cqes.wrap(index.into()) as u32
    }

    #[inline]
    pub fn link(&self, position: u64) -> &AtomicU64 {
        &self.cqes.words::<1>(position)[0]
    }

    /// A large one must be mapped.
    #[inline(always)]
    pub fn request(&self, place: &Place) -> Span {
        if place.is_inline() {
            self.cqes.span::<CQE_HEADER_BYTES>(place.slot.into(), place.len())
        } else if let Some(extent) = place.extent() {
            self.mapped(Heap::Requests, extent).expect("a large request is mapped first")
        } else {
            self.region.span(self.geometry.request(place), place.len())
        }
    }

    #[inline]
    pub fn reply(&self, place: &Place, len: usize) -> Span {
        self.region.span(self.geometry.reply(place, len), len)
    }

    #[cold]
    pub fn reply_too_large(&self, len: usize, capacity: usize) -> Error {
        let is_the_most =
            self.geometry.elastic.is_some_and(|limits| limits.max_message == capacity);
        let limit = if is_the_most { Limit::MaxMessage } else { Limit::Buffers };
        Error::ReplyTooLarge { len, capacity, limit }
    }

    /// Frees the whole pages of these granules, in both arenas.
    ///
    /// # Safety
    ///
    /// No guard on either side may refer to them.
    pub unsafe fn free_payloads(&self, granules: Range<u32>) {
        for arena in [self.geometry.requests, self.geometry.replies] {
            let [start, end] =
                [granules.start, granules.end].map(|at| arena + at as usize * GRANULE_BYTES);
            let (start, end) = (start.next_multiple_of(PAGE_BYTES), end - end % PAGE_BYTES);
            if start < end {
                // SAFETY: the caller's promise.
                unsafe { self.region.punch(start, end - start) };
            }
        }
    }

    /// Fetches what the posts some way after this one will use, if they are like it.
    /// The CPU does not see the pattern by itself soon enough.
    #[inline(always)]
    pub fn prefetch_stream(
        &self,
        position: u64,
        place: &Place,
        prefetch: impl Fn(&AtomicU64, usize),
    ) {
        let link = self.link(position + CQES_AHEAD);
        prefetch(link, 0);
        if place.is_inline() {
            prefetch(link, GRANULE_BYTES);
        } else {
            let ahead = self.geometry.request(place) + place.len().max(BYTES_AHEAD);
            for line in 0..(place.cost().granules as usize).min(LINES_PER_POST) {
                prefetch(self.region.word(0), ahead + line * GRANULE_BYTES);
            }
        }
    }

    /// Drops from every cache what the posts some way before this one have used, if they were like it.
    /// It takes no `Place`, or every post's would be kept in memory.
    #[inline(never)]
    pub fn evict_stream(&self, position: u64, request: u64, granules: u32) {
        let slot = self.wrap((position - CQES_BEHIND) as u32);
        let place = Place { request, slot, granules };
        self.region.evict(self.geometry.cqe(slot), if place.is_inline() { CQE_BYTES } else { 1 });
        let (start, len) =
            (self.geometry.request(&place), place.cost().granules as usize * GRANULE_BYTES);
        if len > 0 && start >= self.geometry.requests + BYTES_BEHIND {
            self.region.evict(start - BYTES_BEHIND, len.min(BYTES_BEHIND));
        }
    }

    /// Fetches the CQE a little after the one in `slot`, for a client with many calls in flight.
    #[inline(always)]
    pub fn prefetch_calls(&self, slot: u32, prefetch: impl Fn(&AtomicU64, usize)) {
        let link = self.link(u64::from(slot) + CALLS_AHEAD);
        (0..CQE_BYTES).step_by(GRANULE_BYTES).for_each(|offset| prefetch(link, offset));
    }

    /// Tells the client that nothing more will be read.
    pub fn end(&self) {
        // Release: pairs with `notice`, so that the client counts every release before it.
        self.notice_word().fetch_or(Notice::ENDED, Ordering::Release);
        self.wire.shut_down();
    }

    /// Wakes the party at the other end. False if that end is closed.
    #[cold]
    pub fn ring(&self, whom: Party) -> bool {
        // The target and svcd may both ring a client. A count lost between them only
        // puts off the next read by one byte.
        let word = self.rings(whom);
        word.store(Rings(word.load(Ordering::Relaxed)).then(current_cpu()).0, Ordering::Relaxed);
        self.wire.ring()
    }

    /// Call on being woken, before looking for work. True if the ringer was on this CPU.
    pub fn hear(&mut self, me: Party) -> bool {
        let rings = Rings(self.rings(me).load(Ordering::Relaxed));
        if rings.count().wrapping_sub(self.rings_read) >= UNREAD_RINGS {
            self.rings_read = rings.count();
            self.wire.drain();
        }
        rings.cpu() == current_cpu()
    }

    fn rings(&self, to: Party) -> &AtomicU64 {
        self.region.word(match to {
            Party::Client => header::CLIENT_RINGS,
            Party::Target => header::TARGET_RINGS,
        })
    }
}
