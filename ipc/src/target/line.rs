//! The clients that sleep until the target has made room or progress.
//!
//! A sender with nothing queued is woken as soon as its message fits. Those that flood the
//! pool are woken one at a time, each for a turn.

use std::cell::LazyCell;
use std::collections::VecDeque;
use std::time::Duration;

use super::lanes::{Lanes, ServedLane};
use crate::abi::{Quota, Want};
use crate::quota::{Pool, TimedTurn};
use crate::sys::{Instant, failpoint, scaled};

/// Messages between two reviews when only turns are waited for.
const MESSAGES_PER_REVIEW: u32 = scaled(64, 2) as u32;

/// How long memory is saved up for a sender although no more comes free.
const SAVING_PATIENCE: Duration = Duration::from_millis(250);

/// The first sender that the free memory is too little for, the most that it has seen free, and when.
#[derive(Debug, Default)]
struct Saving(Option<(u32, Quota, Instant)>);

impl Saving {
    /// Whether to keep what is `free` from those behind it. They may hold what it waits for.
    fn goes_on(&mut self, account: u32, free: Quota, now: Instant) -> bool {
        self.0.take_if(|&mut (first, most, _)| first != account || !free.fits(most));
        now - self.0.get_or_insert((account, free, now)).2 < SAVING_PATIENCE
    }
}

#[derive(Debug)]
pub struct Line {
    memory: Option<Pool>,
    saving: Saving,
    /// In the order in which they began to wait.
    accounts: VecDeque<u32>,
    messages_to_review: u32,
    /// It lasts through its sender's own waits for room.
    turn: Option<TimedTurn>,
}

impl Line {
    pub fn new(pool: &Pool) -> Self {
        Self {
            memory: pool.memory(),
            saving: Saving::default(),
            accounts: VecDeque::new(),
            messages_to_review: 0,
            turn: None,
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.accounts.is_empty()
    }

    /// Call when a client has rung.
    pub fn hear(&mut self, served: &mut ServedLane, pool: &Pool) {
        let want = served.consumer.lane.want();
        let (account, released) = (served.info.account, served.consumer.released());
        let is_near = |until| {
            released.has_reached(until) || released.count_until(until) <= pool.geometry.slots
        };
        // Garbage would keep its place in line for good, at a cost to every message.
        let can_come = match want {
            Want::Nothing => false,
            Want::Room(granules) => Quota::one(granules).fits(pool.geometry.pool),
            Want::Turn { until, .. } | Want::Progress { until } => is_near(until),
            Want::Memory { granules, .. } => {
                let (small, large) = pool.geometry.elastic_costs(granules);
                self.memory
                    .as_ref()
                    .is_some_and(|all| small.is_some() || large.fits(all.geometry.pool))
            }
        };
        if !can_come {
            return;
        }
        if std::mem::replace(&mut served.want, want) == Want::Nothing {
            self.accounts.push_back(account);
        }
        if matches!(want, Want::Turn { .. }) {
            self.turn.take_if(|timed| timed.account == account && timed.turn.is_used_up(released));
        }
        self.review_soon();
    }

    /// Call after finishing with a message from `served`. True if it is time for a review.
    #[inline(always)]
    pub fn count_message(&mut self, served: &ServedLane) -> bool {
        if self.is_empty() {
            return false;
        }
        let just_due = served.want.until() == Some(served.consumer.released().count_after(0));
        self.messages_to_review =
            if just_due { 0 } else { self.messages_to_review.saturating_sub(1) };
        self.messages_to_review == 0
    }

    /// Makes the end of the next message a time for a review.
    pub fn review_soon(&mut self) {
        self.messages_to_review = 0;
    }

    /// Call when spinning has brought no message: whoever was streaming has stopped. A target
    /// that did not spin cannot tell that from a sender that was kept off its core.
    pub fn end_of_stream(&mut self, pool: &Pool) {
        self.turn.take_if(|timed| timed.turn.has_begun(pool.released(timed.account)));
    }

    /// Wakes whoever can go on. True if it held back someone who could: those it woke
    /// may be frozen, so the target must then review again before long.
    #[cold]
    pub fn review(&mut self, is_idle: bool, lanes: &mut Lanes, pool: &Pool) -> bool {
        let now = Instant::now();
        let free = LazyCell::new(|| pool.free());
        let free_memory = LazyCell::new(|| self.memory.as_ref().map_or(Quota::NONE, Pool::free));
        let (mut promised_memory, mut has_first) = (Quota::NONE, false);
        let mut promised = Quota::NONE;
        self.turn.take_if(|timed| timed.has_lapsed(pool.released(timed.account), is_idle, now));
        let (mut held_back, mut crowded, mut needs_room) = (false, false, false);
        self.accounts.retain(|&account| {
            let Some(served) = lanes.get(account).filter(|served| served.want != Want::Nothing)
            else {
                return false;
            };
            let released = served.consumer.released();
            let wakes = match served.want {
                // Before any look at its lane, which would miss the cache.
                Want::Turn { .. } if self.turn.is_some_and(|timed| timed.account != account) => {
                    (held_back, crowded) = (true, true);
                    false
                }
                // It has stopped waiting by itself.
                _ if served.consumer.lane.want() == Want::Nothing || served.is_drained() => true,
                Want::Nothing => true,
                Want::Progress { until } => released.has_reached(until),
                Want::Room(granules) => {
                    let cost = Quota::one(granules);
                    let wakes = cost.fits(free.minus(promised));
                    if wakes {
                        promised = promised.plus(cost);
                    } else {
                        held_back |= cost.fits(*free);
                        (crowded, needs_room) = (true, true);
                    }
                    wakes
                }
                Want::Memory { until: Some(until), .. } if released.has_reached(until) => true,
                Want::Memory { granules, .. } => {
                    let (small, large) = pool.geometry.elastic_costs(granules);
                    if let Some(cost) = small.filter(|cost| cost.fits(free.minus(promised))) {
                        promised = promised.plus(cost);
                        true
                    } else {
                        let wakes = large.fits(free_memory.minus(promised_memory));
                        if wakes
                            || (!std::mem::replace(&mut has_first, true)
                                && self.saving.goes_on(account, *free_memory, now))
                        {
                            promised_memory = promised_memory.plus(large);
                        }
                        if !wakes {
                            held_back |= large.fits(*free_memory)
                                || small.is_some_and(|cost| cost.fits(*free));
                            (crowded, needs_room) = (true, true);
                        }
                        wakes
                    }
                }
                Want::Turn { granules, until } => {
                    // The count may never come, if the program keeps the posts that it has.
                    let is_served = is_idle || !served.consumer.has_message();
                    let due = released.has_reached(until)
                        || (is_served && Quota::one(granules).fits(*free));
                    if due {
                        self.turn.get_or_insert_with(|| TimedTurn::begin(account, released, now));
                    }
                    crowded |= !due;
                    due
                }
            };
            if wakes {
                served.want = Want::Nothing;
                failpoint("target.room.waking");
                served.consumer.alert_client();
            }
            !wakes
        });
        if !has_first {
            self.saving = Saving::default();
        }
        if crowded != pool.is_crowded() {
            pool.set_crowded(crowded);
        }
        self.messages_to_review = if needs_room { 0 } else { MESSAGES_PER_REVIEW };
        held_back
    }
}
