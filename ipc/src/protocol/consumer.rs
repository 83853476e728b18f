//! The target's end of a lane: take, answer, release.

use std::collections::VecDeque;

use super::doorbell::{Barrier, Ringer, Sleeper};
use super::lane::{Lane, Party};
use super::layout::{FIRST_POSITION, Place};
use super::pool::Pool;
use super::quota::Tally;
use super::words::{Answer, Kind, Link, Outcome, Posture, Request, verdict};
use crate::sys::{Ordering, light_barrier};

/// A message that the target has taken. It must be answered or released exactly once.
#[derive(Clone, Copy, Debug)]
pub struct Delivery {
    pub place: Place,
    pub kind: Kind,
    position: u64,
}

/// What lies at the head of a lane.
#[derive(Clone, Copy, Debug)]
pub enum Head {
    Empty,
    Message(Delivery),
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
    /// Taken, and not yet answered or released.
    held: u32,
    /// The position of the oldest post among them, and those of the others in order.
    oldest_post: u64,
    later_posts: VecDeque<u64>,
    ringer: Ringer,
    sleeper: Sleeper,
}

impl Consumer {
    pub fn new(lane: Lane, pool: &Pool) -> Self {
        Self {
            position: FIRST_POSITION,
            released: pool.released(lane.account),
            held: 0,
            oldest_post: NO_POST,
            later_posts: VecDeque::new(),
            ringer: Ringer::default(),
            sleeper: Sleeper::default(),
            lane,
        }
    }

    #[inline]
    pub fn has_message(&self) -> bool {
        Link(self.lane.link(self.position).load(Ordering::Relaxed)).is_at(self.position)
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

    pub fn holds_nothing(&self) -> bool {
        self.held == 0
    }

    #[inline(always)]
    pub fn next(&mut self, pool: &Pool) -> Head {
        let position = self.position;
        // Acquire: pairs with `Producer::publish`.
        let link = Link(self.lane.link(position).load(Ordering::Acquire));
        if !link.is_at(position) {
            return Head::Empty;
        }
        let geometry = &self.lane.geometry;
        let Some(kind) = link.kind().filter(|_| link.slot() < geometry.slots) else {
            return Head::Garbage;
        };
        let cqe = self.lane.cqe(link.slot());
        let outcome = Outcome(cqe.outcome.load(Ordering::Relaxed));
        let place = Request(cqe.request.load(Ordering::Relaxed)).place(link.slot(), outcome);
        if !geometry.contains(&place) || self.held >= geometry.slots {
            return Head::Garbage;
        }
        let expired = cqe.verdict.load(Ordering::Relaxed) != verdict::NONE && cqe.contest_expiry();
        self.position += 1;
        self.held += 1;
        if kind == Kind::Post {
            if self.oldest_post == NO_POST {
                self.oldest_post = position;
            } else {
                self.later_posts.push_back(position);
            }
        }
        self.sleeper.count_message(self.lane.bell(Party::Target));
        let delivery = Delivery { place, kind, position };
        if expired { self.skip(pool, delivery) } else { Head::Message(delivery) }
    }

    #[cold]
    fn skip(&mut self, pool: &Pool, delivery: Delivery) -> Head {
        match delivery.kind {
            Kind::Call => self.answer(&delivery, Answer::Nothing),
            Kind::Post => {
                // The client waits for an answer, and then reuses the slot. So it must
                // get exactly one, and an early release stores its own.
                let is_early = delivery.position != self.oldest_post;
                self.release(pool, &delivery);
                if !is_early {
                    self.store_answer(&delivery, Answer::Nothing);
                }
                self.alert_client();
            }
        }
        Head::Skipped
    }

    /// Answers a call, and wakes its client if need be.
    #[inline(always)]
    pub fn answer(&mut self, call: &Delivery, answer: Answer) {
        self.held -= 1;
        self.store_answer(call, answer);
        self.alert_client();
    }

    /// Counts a call as done without touching the lane, for a target that was forced out.
    pub fn forsake(&mut self) {
        self.held -= 1;
    }

    /// Releases a post. The caller must then look for a summons from a waiting client.
    #[inline(always)]
    pub fn release(&mut self, pool: &Pool, post: &Delivery) {
        self.held -= 1;
        self.released = self.released.plus(post.place.cost());
        let [released, watermark] = pool.progress_words(self.lane.account);
        // Quota first, so that svcd can never count too little.
        // Release, both: pair with `Pool::released` and `Pool::watermark`.
        released.store(self.released.0, Ordering::Release);
        if post.position == self.oldest_post {
            self.oldest_post = self.later_posts.pop_front().unwrap_or(NO_POST);
            watermark.store(self.oldest_post.min(self.position), Ordering::Release);
        } else {
            self.release_early(post);
        }
        // Pairs with `Producer::announce_sleep`.
        light_barrier();
    }

    #[cold]
    fn release_early(&mut self, post: &Delivery) {
        if let Ok(index) = self.later_posts.binary_search(&post.position) {
            self.later_posts.remove(index);
        }
        self.store_answer(post, Answer::Nothing);
    }

    #[inline(always)]
    fn store_answer(&self, delivery: &Delivery, answer: Answer) {
        // Release: pairs with `Cqe::answer`.
        self.lane
            .cqe(delivery.place.slot)
            .outcome
            .store(Outcome::answered(answer).0, Ordering::Release);
    }

    #[inline(always)]
    pub fn alert_client(&mut self) {
        if self.ringer.must_ring(self.lane.bell(Party::Client), || true) {
            // A closed end shows up as an event of its own.
            self.lane.ring(Party::Client);
        }
    }

    /// Asks to be rung. After the barrier, the caller must check [`Self::has_message`].
    pub fn announce_sleep(&mut self, posture: Posture) -> Barrier {
        self.sleeper.announce(self.lane.bell(Party::Target), posture)
    }

    /// The target polls this lane from here on.
    pub fn wake(&mut self) {
        self.sleeper.wake(self.lane.bell(Party::Target));
        // A working client changes banks only while the lane is empty, and then rings.
        if self.held == 0 {
            self.lane.use_bank(self.lane.notice());
        }
    }
}
