//! The target's end of a lane: take, answer, release.

mod batches;
mod large;

use std::collections::VecDeque;

use batches::{GROUPED, Group};

use super::doorbell::{Barrier, Ringer, Sleeper};
use super::memory::{Lane, Party};
use super::reply_heap::ReplyHeap;
use crate::abi::{
    Answer, BellState, FIRST_POSITION, GRANULE_BYTES, INLINE_BYTES, Kind, Link, Outcome, Parts,
    Phase, Place, Quota, Tally, memory_cost, pool_cost, verdict,
};
use crate::quota::Pool;
use crate::sys::{Ordering, Pinned, Span, failpoint, light_barrier, prefetch_to_read};

/// A message that the target has taken. It must be answered or released exactly once.
#[derive(Clone, Copy, Debug)]
pub struct Delivery {
    pub place: Place,
    /// Its position, or `NO_POST` for a call.
    position: u64,
}

impl Delivery {
    #[inline(always)]
    pub fn kind(&self) -> Kind {
        self.receipt().kind()
    }

    #[inline(always)]
    pub fn receipt(&self) -> Receipt {
        let Place { slot, granules, .. } = self.place;
        Receipt {
            position: self.position,
            slot_and_granules: u64::from(slot) | u64::from(granules) << 32,
        }
    }
}

/// All that it takes to finish with a message, in two words.
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    position: u64,
    slot_and_granules: u64,
}

impl Receipt {
    #[inline(always)]
    pub fn kind(self) -> Kind {
        if self.position == NO_POST { Kind::Call } else { Kind::Post }
    }

    #[inline(always)]
    pub fn slot(self) -> u32 {
        self.slot_and_granules as u32
    }

    #[inline(always)]
    fn granules(self) -> u32 {
        (self.slot_and_granules >> 32) as u32
    }
}

/// What was in the way at the head of a lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Head {
    /// Nothing, or a proposal of svcd's that is now vetoed.
    Clear,
    /// A message that CT expired as it was being sent. It has been disposed of.
    Skipped,
    /// Something that no working client writes.
    Garbage,
}

const NO_POST: u64 = u64::MAX;

#[derive(Debug)]
pub struct Consumer {
    pub lane: Lane,
    position: u64,
    released: Tally,
    progress: Pinned<2>,
    /// The bytes taken so far, and the counts for svcd, of which that is the first.
    bytes: u64,
    counts: Pinned<3>,
    /// An elastic target's memory pool.
    memory: Option<Box<Pool>>,
    /// From the first large reply on.
    replies: Option<Box<ReplyHeap>>,
    /// Taken, and not yet answered.
    calls_held: u32,
    last_call: u64,
    /// Whether more posts seem to wait. Otherwise a prefetch would take lines that the client is about to write.
    pub is_behind: bool,
    /// Whether to evict posts that have been read.
    pub evicts: bool,
    /// The position of the oldest post that is not yet released, and those of the others.
    oldest_post: u64,
    later_posts: VecDeque<u64>,
    /// What is left of the last post that was taken, if that is a batch.
    batch: Parts,
    /// In the order of their positions.
    groups: VecDeque<Group>,
    ringer: Ringer,
    sleeper: Sleeper,
}

impl Consumer {
    pub fn new(lane: Lane, pool: &Pool) -> Self {
        Self {
            position: FIRST_POSITION,
            released: pool.released(lane.account),
            progress: pool.pin_progress(lane.account),
            memory: pool.memory().map(Box::new),
            replies: None,
            bytes: 0,
            counts: pool.pin_counts(lane.account),
            calls_held: 0,
            is_behind: false,
            evicts: false,
            last_call: FIRST_POSITION - 1,
            oldest_post: NO_POST,
            later_posts: VecDeque::new(),
            batch: Parts::none_of(lane.request(&Place::new(0, 0, 0, 0))),
            groups: VecDeque::new(),
            ringer: Ringer::default(),
            sleeper: Sleeper::default(),
            lane,
        }
    }

    #[inline]
    pub fn has_message(&self) -> bool {
        let link = self.lane.link(self.position);
        // So that the rest of a small request comes with its link, and not after it.
        prefetch_to_read(link, GRANULE_BYTES);
        Link(link.load(Ordering::Relaxed)).is_at(self.position) || self.has_open_batch()
    }

    /// Whether the head of the ring names a position that the client cannot have reached.
    pub fn is_overwritten(&self) -> bool {
        Link(self.lane.link(self.position).load(Ordering::Relaxed)).has_reached(self.position + 1)
    }

    /// How many messages have been taken.
    #[inline]
    pub fn taken(&self) -> u64 {
        self.position - FIRST_POSITION
    }

    #[inline(always)]
    pub fn released(&self) -> Tally {
        self.released
    }

    pub fn posts_in_a_row(&self) -> u64 {
        self.position - self.last_call - 1
    }

    pub fn holds_nothing(&self) -> bool {
        self.calls_held == 0 && self.oldest_post == NO_POST
    }

    /// Takes the next message, if it is an ordinary one. After `None`, a lane that
    /// [has a message](Self::has_message) needs [`Self::clear_head`].
    #[inline(always)]
    pub fn next(&mut self) -> Option<(Delivery, Span)> {
        // Each way has its own end, so that the first is compiled for its one case.
        if let Some(delivery) = self.next_small_post() {
            return Some((delivery, self.lane.request(&delivery.place)));
        }
        if !self.has_open_batch() {
            let (place, kind, verdict) = self.head()?;
            if verdict != verdict::NONE
                || !(self.lane.geometry.contains(&place) || self.is_mapped(place))
            {
                return None;
            }
            let (delivery, bytes) = (self.take(place, kind)?, self.lane.request(&place));
            if kind != Kind::Batch {
                return Some((delivery, bytes));
            }
            self.open_batch(delivery.receipt(), bytes);
        }
        self.next_of_batch()
    }

    /// The message that costs its sender least: a small
    /// post in its position's own slot. A few comparisons then check all its words.
    #[inline(always)]
    fn next_small_post(&mut self) -> Option<Delivery> {
        let position = self.position;
        let slot = self.lane.wrap(position as u32);
        let cqe = self.lane.cqe(slot);
        // Acquire: pairs with `Producer::publish`.
        if cqe.link.load(Ordering::Acquire) != Link::new(position, slot, Kind::Post).0 {
            return None;
        }
        // As in `head`.
        light_barrier();
        let len =
            cqe.request.load(Ordering::Relaxed).wrapping_sub(Place::new(slot, 0, 0, 0).request);
        let objections = cqe.outcome.load(Ordering::Relaxed) | cqe.verdict.load(Ordering::Relaxed);
        if len > INLINE_BYTES as u64
            || len > self.lane.geometry.max_message as u64
            || objections != 0
            || self.oldest_post != NO_POST
        {
            return None;
        }
        self.take(Place::new(slot, len as usize, 0, 0), Kind::Post)
    }

    /// Deals with a message that [`Self::next`] would not take.
    #[cold]
    pub fn clear_head(&mut self) -> Head {
        let Some((place, kind, verdict)) = self.head().filter(|_| !self.has_open_batch()) else {
            return Head::Clear;
        };
        if !(self.lane.geometry.contains(&place) || self.map_request(place))
            || verdict > verdict::EXPIRED
            || self.holds_too_many()
        {
            return Head::Garbage;
        }
        if !self.lane.cqe(place.slot).contest_expiry() {
            return Head::Clear;
        }
        self.take(place, kind).inspect(|delivery| self.skip(delivery));
        Head::Skipped
    }

    #[inline(always)]
    fn head(&self) -> Option<(Place, Kind, u64)> {
        // Acquire: pairs with `Producer::publish`.
        let link = Link(self.lane.link(self.position).load(Ordering::Acquire));
        if !link.is_at(self.position) {
            return None;
        }
        // Pairs with `Overseer::expire`: a link stored after its barrier comes with its proposal.
        light_barrier();
        let slot = self.lane.wrap(link.slot());
        let cqe = self.lane.cqe(slot);
        let granules = Outcome(cqe.outcome.load(Ordering::Relaxed)).granules();
        let place = Place { request: cqe.request.load(Ordering::Relaxed), slot, granules };
        Some((place, link.kind(), cqe.verdict.load(Ordering::Relaxed)))
    }

    #[inline(always)]
    fn take(&mut self, place: Place, kind: Kind) -> Option<Delivery> {
        let position = self.position;
        if kind == Kind::Call {
            self.calls_held += 1;
            self.last_call = position;
        } else if self.oldest_post == NO_POST {
            self.oldest_post = position;
        } else {
            self.hold_another_post()?;
        }
        self.position = position + 1;
        self.bytes += place.len() as u64;
        failpoint("target.receive.taken");
        if kind == Kind::Call {
            return Some(Delivery { place, position: NO_POST });
        }
        self.tend_caches(position, &place);
        Some(Delivery { place, position })
    }

    #[inline(always)]
    fn tend_caches(&self, position: u64, place: &Place) {
        if self.is_behind {
            self.lane.prefetch_stream(position, place, prefetch_to_read);
        }
        if self.evicts {
            self.lane.evict_stream(position, place.request, place.granules);
        }
    }

    #[cold]
    fn hold_another_post(&mut self) -> Option<()> {
        (!self.holds_too_many()).then(|| self.later_posts.push_back(self.position))
    }

    /// More than a working client has slots for.
    fn holds_too_many(&self) -> bool {
        self.later_posts.len() >= self.lane.geometry.slots as usize
    }

    #[cold]
    fn skip(&mut self, delivery: &Delivery) {
        match delivery.kind() {
            Kind::Call => self.answer(delivery.receipt(), Answer::Nothing),
            Kind::Post | Kind::Batch => {
                // The client waits for an answer, and then reuses the slot. So it must
                // get exactly one, and an early release stores its own.
                let is_early = delivery.position != self.oldest_post;
                self.release(delivery.receipt());
                if !is_early {
                    self.store_answer(delivery.place.slot, Answer::Nothing);
                }
                self.alert_client();
            }
        }
    }

    /// Answers a call, and wakes its client if need be.
    #[inline(always)]
    pub fn answer(&mut self, call: Receipt, answer: Answer) {
        self.calls_held -= 1;
        failpoint("target.reply.written");
        if let Some(cost) = memory_cost(call.granules()) {
            self.release_memory(cost);
        }
        self.store_answer(call.slot(), answer);
        failpoint("target.reply.published");
        self.alert_client();
    }

    /// Counts a call as done without touching the lane, for a target that was forced out.
    pub fn forget_call(&mut self) {
        self.calls_held -= 1;
    }

    /// Releases a post. The caller must then look for a ring from a waiting client.
    #[inline]
    pub fn release(&mut self, post: Receipt) {
        if post.slot() & GROUPED == 0 {
            self.release_with(post, Quota::NONE);
        } else {
            self.leave_group(post.position);
        }
    }

    /// Whether this is the only post that is held, and an ordinary one.
    #[inline(always)]
    pub fn holds_only(&self, post: Receipt) -> bool {
        post.slot() & GROUPED == 0
            && memory_cost(post.granules()).is_none()
            && post.kind() == Kind::Post
            && post.position == self.oldest_post
            && self.later_posts.is_empty()
    }

    /// Like [`Self::release`], for the [only](Self::holds_only) post. It calls nothing.
    #[inline(always)]
    pub fn release_only(&mut self, post: Receipt) {
        self.refund(Quota::one(post.granules()));
        self.release_all();
    }

    /// Its `followers` are posts that came after it, and are not listed as held.
    fn release_with(&mut self, post: Receipt, followers: Quota) {
        if let Some(cost) = memory_cost(post.granules()) {
            self.release_memory(cost);
        }
        self.refund(pool_cost(post.granules()).plus(followers));
        if post.position == self.oldest_post && self.later_posts.is_empty() {
            self.release_all();
        } else {
            self.release_among_others(post, followers.elements);
        }
    }

    /// Quota goes back before its slot, so that svcd can never count too little.
    #[inline(always)]
    fn refund(&mut self, cost: Quota) {
        self.released = self.released.plus(cost);
        failpoint("target.receive.processed");
        // Release: pairs with `Pool::released`.
        self.progress[0].store(self.released.0, Ordering::Release);
        failpoint("target.receive.refunded");
    }

    #[inline(always)]
    fn release_all(&mut self) {
        self.oldest_post = NO_POST;
        self.move_watermark(self.position);
    }

    #[inline(always)]
    fn move_watermark(&self, position: u64) {
        // Release: pairs with `Pool::watermark`.
        self.progress[1].store(position, Ordering::Release);
        failpoint("target.receive.released");
        // Pairs with `Producer::announce_sleep`.
        light_barrier();
    }

    #[inline(never)]
    fn release_among_others(&mut self, post: Receipt, followers: u32) {
        match self.later_posts.binary_search(&post.position) {
            // An older post holds the watermark back, so the client is told in the CQE.
            Ok(index) => {
                self.later_posts.remove(index);
                self.store_answer(post.slot(), Answer::Nothing);
                for follower in 1..=followers {
                    self.store_answer(
                        (post.position as u32).wrapping_add(follower),
                        Answer::Nothing,
                    );
                }
                // Pairs with `Producer::announce_sleep`.
                light_barrier();
            }
            Err(_) => {
                self.oldest_post = self.later_posts.pop_front().unwrap_or(NO_POST);
                self.move_watermark(self.oldest_post.min(self.position));
            }
        }
    }

    #[inline(always)]
    fn store_answer(&self, slot: u32, answer: Answer) {
        // Release: pairs with `Cqe::answer`.
        self.lane.cqe(slot).outcome.store(Outcome::answered(answer).0, Ordering::Release);
    }

    #[inline(always)]
    pub fn alert_client(&mut self) {
        if !Ringer::is_streaming(self.lane.bell(Party::Client)) {
            self.wake_client();
        }
    }

    #[inline(never)]
    fn wake_client(&mut self) {
        if self.ringer.must_ring(self.lane.bell(Party::Client), || true) {
            // A closed end shows up as an event of its own.
            self.lane.ring(Party::Client);
        }
    }

    /// After enough messages without a sleep, the client is spared its fences.
    #[inline]
    pub fn count_messages(&mut self, count: u32) {
        self.sleeper.count_messages(self.lane.bell(Party::Target), count);
        self.counts[0].store(self.bytes, Ordering::Relaxed);
    }

    pub fn count_failure(&self) {
        self.counts[1].fetch_add(1, Ordering::Relaxed);
    }

    /// Whether the caller in `slot` has given up on its reply, or svcd has seen it go.
    pub fn is_abandoned(&self, slot: u32) -> bool {
        self.lane.read_mark(slot).phase() == Phase::Abandoned || self.lane.notice().is_ended()
    }

    /// Asks to be rung. After the barrier, the caller must check [`Self::has_message`].
    pub fn announce_sleep(&mut self, state: BellState) -> Barrier {
        self.sleeper.announce(self.lane.bell(Party::Target), state)
    }

    pub fn has_announced_sleep(&self) -> bool {
        self.sleeper.has_announced()
    }

    /// The target polls this lane from here on.
    pub fn wake(&mut self) {
        self.sleeper.wake(self.lane.bell(Party::Target));
        // A working client changes banks only while the lane is empty, and then rings.
        if self.holds_nothing() {
            self.lane.use_bank(self.lane.notice());
        }
    }
}
