//! The clients that sleep until the target has made room or progress.
//!
//! A sender with nothing queued is woken as soon as its message fits. Senders that had
//! filled their share are woken one at a time, so that they stream in turns and do not
//! crowd the target off its core.

use std::cell::LazyCell;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::ports::{Port, Ports};
use crate::protocol::admission::TURN;
use crate::protocol::pool::Pool;
use crate::protocol::quota::{Quota, Tally};
use crate::protocol::words::Want;
use crate::sys::failpoint;
use crate::sys::poller::Poller;

/// When a turn ends although its sender has not used it up: after this long in all, or
/// after this long without a message.
const LONGEST_TURN: Duration = Duration::from_millis(8);
const LONGEST_PAUSE: Duration = Duration::from_micros(500);
/// The least time between two reviews while the target spins.
const IDLE_REVIEW: Duration = Duration::from_micros(50);
/// Messages between two reviews when only turns are waited for.
const MESSAGES_PER_REVIEW: u32 = 64;

/// What the target is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Load {
    Busy,
    Idle,
    AboutToSleep,
}

/// One sender's time to stream. It lasts through that sender's own waits for room.
#[derive(Clone, Copy, Debug)]
struct Turn {
    account: u32,
    began: Instant,
    /// The sender's released posts at the start, and when they were last seen to change.
    at_start: Tally,
    progress: (Tally, Instant),
}

impl Turn {
    fn new(account: u32, pool: &Pool, now: Instant) -> Self {
        let at_start = pool.released(account);
        Self { account, began: now, at_start, progress: (at_start, now) }
    }

    fn is_used_up(&self, pool: &Pool) -> bool {
        !pool.released(self.account).since(self.at_start).fits(TURN)
    }

    /// Whether the sender is too slow, or has stopped sending.
    fn has_lapsed(&mut self, load: Load, pool: &Pool, now: Instant) -> bool {
        let released = pool.released(self.account);
        if released != self.progress.0 {
            self.progress = (released, now);
        }
        now - self.began >= LONGEST_TURN
            || (load != Load::Busy && now - self.progress.1 >= LONGEST_PAUSE)
    }
}

#[derive(Debug)]
pub struct Waiters {
    /// Accounts, in the order in which they began to wait.
    line: VecDeque<u32>,
    messages_to_review: u32,
    next_idle_review: Instant,
    turn: Option<Turn>,
}

impl Waiters {
    pub fn new() -> Self {
        let next_idle_review = Instant::now();
        Self { line: VecDeque::new(), messages_to_review: 0, next_idle_review, turn: None }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.line.is_empty()
    }

    /// Call when a client has rung.
    pub fn hear(&mut self, port: &mut Port, pool: &Pool) {
        let want = port.consumer.lane.want();
        let is_near = |until| {
            let released = pool.released(port.info.account);
            released.has_reached(until) || released.count_until(until) <= pool.geometry.slots
        };
        // Garbage would keep its place in line for good, at a cost to every message.
        let can_come = match want {
            Want::Nothing => false,
            Want::Room(granules) => Quota::one(granules).fits(pool.geometry.pool),
            Want::Turn { until, .. } | Want::Progress { until } => is_near(until),
        };
        if !can_come {
            return;
        }
        if std::mem::replace(&mut port.want, want) == Want::Nothing {
            self.line.push_back(port.info.account);
        }
        if matches!(want, Want::Turn { .. }) {
            self.turn.take_if(|turn| turn.account == port.info.account && turn.is_used_up(pool));
        }
        (self.messages_to_review, self.next_idle_review) = (0, Instant::now());
    }

    /// Call after finishing with a message from `port`. True if it is time for a review.
    #[inline(always)]
    pub fn count_message(&mut self, port: &Port) -> bool {
        if self.is_empty() {
            return false;
        }
        let just_due = match port.want {
            Want::Turn { until, .. } | Want::Progress { until } => {
                port.consumer.released().count_after(0) == until
            }
            Want::Nothing | Want::Room(_) => false,
        };
        self.messages_to_review =
            if just_due { 0 } else { self.messages_to_review.saturating_sub(1) };
        self.messages_to_review == 0
    }

    /// Makes the end of the next message a time for a review.
    pub fn review_soon(&mut self) {
        self.messages_to_review = 0;
    }

    /// Call when spinning has brought no message: whoever was streaming has stopped.
    pub fn end_of_stream(&mut self, pool: &Pool) {
        self.turn.take_if(|turn| pool.released(turn.account) != turn.at_start);
    }

    /// Wakes whoever can go on. True if it held back someone who could: those it woke
    /// may be frozen, so the target must then review again before long.
    #[cold]
    pub fn review(&mut self, load: Load, ports: &mut Ports, pool: &Pool, poller: &Poller) -> bool {
        let now = Instant::now();
        if load == Load::Idle && now < self.next_idle_review {
            return true;
        }
        self.next_idle_review = now + IDLE_REVIEW;
        let free = LazyCell::new(|| pool.geometry.pool.minus(pool.survey(None).used));
        let mut promised = Quota::NONE;
        self.turn.take_if(|turn| turn.has_lapsed(load, pool, now));
        let (mut held_back, mut crowded, mut needs_room) = (false, false, false);
        self.line.retain(|&account| {
            let Some(port) = ports.get(account).filter(|port| port.want != Want::Nothing) else {
                return false;
            };
            let wakes = match port.want {
                // Before any look at its lane, which would miss the cache.
                Want::Turn { .. } if self.turn.is_some_and(|turn| turn.account != account) => {
                    (held_back, crowded) = (true, true);
                    false
                }
                // It has stopped waiting by itself.
                _ if port.consumer.lane.want() == Want::Nothing || port.is_drained() => true,
                Want::Nothing => true,
                Want::Progress { until } => pool.released(account).has_reached(until),
                Want::Room(granules) => {
                    let cost = Quota::one(granules);
                    let wakes = cost.fits(free.minus(promised));
                    if wakes {
                        // One message has made room for about one other.
                        promised = if load == Load::Busy { *free } else { promised.plus(cost) };
                    } else {
                        held_back |= cost.fits(*free);
                        (crowded, needs_room) = (true, true);
                    }
                    wakes
                }
                Want::Turn { granules, until } => {
                    let due = pool.released(account).has_reached(until)
                        || (load != Load::Busy && Quota::one(granules).fits(*free));
                    if due {
                        self.turn.get_or_insert_with(|| Turn::new(account, pool, now));
                    }
                    crowded |= !due;
                    due
                }
            };
            if wakes {
                port.want = Want::Nothing;
                failpoint("target.room.waking");
                port.consumer.alert_client();
            }
            !wakes
        });
        if load != Load::AboutToSleep && self.turn.is_some_and(|turn| turn.began == now) {
            // While the next sender wakes up, there is time for the barrier.
            ports.park_those_in_line(pool, poller);
        }
        if crowded != pool.is_crowded() {
            pool.set_crowded(crowded);
        }
        self.messages_to_review = if needs_room { 0 } else { MESSAGES_PER_REVIEW };
        held_back
    }
}
