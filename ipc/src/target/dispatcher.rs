//! A target's event loop: the fast path through the active lanes, and everything else.

use std::os::fd::AsFd;
use std::time::Duration;

use super::lanes::{Arrival, Lanes};
use super::line::Line;
use super::stream_news::StreamNews;
use super::watch::Watch;
use crate::abi::{Answer, BellState, Life, Parts};
use crate::control::{News, REGISTRATION, Registration};
use crate::error::{Error, Result};
use crate::handle::{Habit, Pacer, READINESS, Readiness, Stall, Step, Wait};
use crate::lane::{Barrier, Receipt};
use crate::quota::Pool;
use crate::sys::{Instant, Interest, Poller, Span, failpoint, random, scaled, spin_loop};

const ALARM: u64 = u64::MAX - 1;
const EVENTS_PER_POLL: usize = 32;
/// A target that has caught up with a stream looks away for so many spins per post that it has just
/// read, and at most for the second. So the slip grows only while posts come faster than that.
const SLIP_PER_POST: u64 = scaled(8, 0) as u64;
const MAX_SLIP: u32 = 128;
/// How soon a sleeping target comes back to waiters whom it held back, or to svcd.
const REVIEW_AGAIN: Duration = Duration::from_millis(1);
/// How long a target that batches wake-ups goes on napping after its last message.
const NAP_FOR: Duration = Duration::from_secs(1);

/// Whether a target may sleep.
enum Rest {
    /// A lane has work.
    None,
    /// An event, or this much time.
    Until(Option<Duration>),
}

#[derive(Debug)]
pub struct Dispatcher {
    pub lanes: Lanes,
    pub(super) pool: Pool,
    line: Line,
    pub registration: Registration,
    pub poller: Poller,
    pub(super) readiness: Readiness,
    pub streams: StreamNews,
    /// What the ledger's attention word holds while there is no news.
    no_news: u64,
    /// The count of messages at the end of the last burst, and when there were last none left.
    received: u64,
    caught_up_at: u64,
    pub(super) wait: Wait,
    habit: Habit,
    nap: Option<Duration>,
    /// The count of messages when the target last went idle, and the time.
    idle_since: Option<(u64, Instant)>,
    pub(super) shares_core: bool,
    stall: Stall,
    draining: bool,
    /// It is draining, and svcd still holds back a lane that has messages.
    awaits_lanes: bool,
}

impl Dispatcher {
    pub fn new(
        pool: Pool,
        registration: Registration,
        poller: Poller,
        alarm: impl AsFd,
        wait: Wait,
        nap: Option<Duration>,
    ) -> Result<Self> {
        poller.add(alarm, Interest::Input, ALARM)?;
        Ok(Self {
            lanes: Lanes::new(if wait == Wait::Spin { Watch::begin(&pool) } else { Watch::Woken }),
            line: Line::new(&pool),
            pool,
            registration,
            poller,
            readiness: Readiness::default(),
            streams: StreamNews::default(),
            no_news: random() | 1,
            received: 0,
            caught_up_at: 0,
            wait,
            habit: Habit::default(),
            nap,
            idle_since: None,
            shares_core: false,
            stall: Stall::default(),
            draining: false,
            awaits_lanes: false,
        })
    }

    // The slow paths only find a message, and the fast path alone takes it. A guard that
    // could come from either would be copied through memory, which costs more than all else.
    #[inline(always)]
    pub fn receive(&mut self, timeout: Option<Duration>) -> Result<Arrival> {
        let mut is_clear = !self.may_have_ended();
        loop {
            if is_clear && let Some(arrival) = self.lanes.take() {
                return Ok(arrival);
            }
            self.await_message(timeout)?;
            is_clear = true;
        }
    }

    #[inline(always)]
    pub fn try_receive(&mut self) -> Result<Option<Arrival>> {
        let mut is_clear = !self.may_have_ended();
        loop {
            if is_clear && let Some(arrival) = self.lanes.take() {
                return Ok(Some(arrival));
            }
            is_clear = self.find_once()?;
            if !is_clear {
                return Ok(None);
            }
        }
    }

    /// Any other news can wait until the burst ends.
    #[inline(always)]
    fn may_have_ended(&self) -> bool {
        !self.pool.is_active() || self.registration.has_new_epoch()
    }

    #[inline(always)]
    fn has_news(&self) -> bool {
        self.pool.needs_attention(self.no_news) || self.may_have_ended()
    }

    #[inline(never)]
    fn await_message(&mut self, timeout: Option<Duration>) -> Result<()> {
        self.received = self.lanes.end_burst(&self.pool, &self.poller);
        // The post that has come since would only keep the two ends in step.
        let has_caught_up = self.lanes.has_caught_up_with_stream();
        if !has_caught_up && self.find()? {
            return Ok(());
        }
        let posts = self.received - std::mem::replace(&mut self.caught_up_at, self.received);
        if self.lanes.last_burst_streamed() {
            self.slip(posts);
        }
        if has_caught_up && self.find()? {
            return Ok(());
        }
        let mut pacer = self.habit.pacer(self.wait, self.shares_core, timeout);
        // Apart, or success would be copied through memory like an error, and stall there.
        self.keep_looking(&mut pacer).inspect_err(|_| self.habit.learn(pacer.slept_since()))?;
        self.habit.learn(pacer.slept_since());
        Ok(())
    }

    /// Lets a poster get ahead. Two ends in step take the same cache lines from each other, which
    /// makes the poster slow, and so keeps them in step.
    #[inline(always)]
    fn slip(&self, posts: u64) {
        if posts > 1 && self.wait != Wait::Sleep && !self.shares_core {
            let most = (self.pool.geometry.pool.elements / 3).min(MAX_SLIP);
            (0..posts.saturating_mul(SLIP_PER_POST).min(most.into())).for_each(|_| spin_loop());
        }
    }

    #[inline(always)]
    fn keep_looking(&mut self, pacer: &mut Pacer) -> Result<()> {
        loop {
            match pacer.step() {
                Step::Spin => self.idle(false)?,
                Step::Check => self.idle(true)?,
                Step::Sleep(limit) => {
                    if pacer.is_long() {
                        self.line.end_of_stream(&self.pool);
                    }
                    self.sleep(limit)?;
                    // The ring that woke us has been heard: deliver first.
                    if self.pool.is_active() && self.lanes.begin_burst(&self.pool, &self.poller) {
                        return Ok(());
                    }
                }
                Step::TimedOut => return self.find_once()?.then_some(()).ok_or(Error::TimedOut),
            }
            if self.find()? {
                return Ok(());
            }
        }
    }

    #[inline(never)]
    fn find_once(&mut self) -> Result<bool> {
        self.received = self.lanes.end_burst(&self.pool, &self.poller);
        let found = self.find()?;
        if !found {
            let check = self.stall.needs_check(self.received);
            self.idle(check)?;
        }
        Ok(found)
    }

    #[inline(always)]
    fn find(&mut self) -> Result<bool> {
        if self.pool.has_knocks() {
            self.lanes.look_at(self.pool.take_knocks().accounts());
        }
        if self.has_news() {
            self.find_after_news()
        } else {
            Ok(self.lanes.begin_burst(&self.pool, &self.poller))
        }
    }

    #[cold]
    fn find_after_news(&mut self) -> Result<bool> {
        self.poll(Some(Duration::ZERO))?;
        match self.pool.life() {
            Life::Active => Ok(self.lanes.begin_burst(&self.pool, &self.poller)),
            Life::Ending => {
                if !std::mem::replace(&mut self.draining, true) {
                    failpoint("target.end.draining");
                    // Whatever was sent before the stop is visible after this.
                    Barrier::Heavy.pass();
                    self.serve_svcd();
                    self.lanes.unpark_all();
                }
                let found = self.lanes.begin_burst(&self.pool, &self.poller);
                self.awaits_lanes = !found
                    && self.lanes.lacks_one_in_use(&self.pool)
                    && self.registration.may_get_lanes();
                let goes_on = found || self.awaits_lanes || self.lanes.withholds_any();
                if goes_on { Ok(found) } else { Err(Error::Stopped) }
            }
            Life::ForcedOut => Err(Error::ForcedOut),
            Life::Ended | Life::Dead => {
                Err(Error::Protocol("svcd has ended this target, as its connection broke".into()))
            }
        }
    }

    /// Housekeeping between two looks that found nothing.
    #[inline(always)]
    pub(super) fn idle(&mut self, check: bool) -> Result<()> {
        if !self.line.is_empty() {
            self.line.review(true, &mut self.lanes, &self.pool);
        }
        if check {
            self.lanes.park_idle(&self.pool, &self.poller);
            self.poll(Some(Duration::ZERO))?;
        }
        Ok(())
    }

    #[cold]
    fn sleep(&mut self, limit: Option<Duration>) -> Result<()> {
        self.readiness.disarm();
        if let Rest::Until(limit) = self.prepare_to_sleep(limit) {
            self.poll(limit)?;
        }
        self.wake_up();
        Ok(())
    }

    fn wake_up(&mut self) {
        self.lanes.watch.wake();
        if self.nap.is_some() {
            self.lanes.wake_from_nap();
        }
    }

    /// Asks the clients to ring, and wakes those that wait on the target.
    fn prepare_to_sleep(&mut self, mut limit: Option<Duration>) -> Rest {
        let mut shorten = |to: Duration| limit = Some(limit.map_or(to, |limit| limit.min(to)));
        let nap = self.nap.filter(|_| self.had_messages_lately()).inspect(|&nap| shorten(nap));
        let state = if nap.is_some() { BellState::Napping } else { BellState::Asleep };
        let was_crowded = self.pool.is_crowded();
        // Pairs with `Producer::release`: it sees the crowd and rings, or we see its refund.
        let barrier = if was_crowded { Barrier::Heavy } else { Barrier::Fence };
        if !self.lanes.prepare_to_sleep(state, barrier, &self.pool, &self.poller) {
            return Rest::None;
        }
        let held_back =
            !self.line.is_empty() && self.line.review(true, &mut self.lanes, &self.pool);
        if self.pool.is_crowded() && !was_crowded {
            // The barrier must come after the crowd is announced: go round again.
            shorten(Duration::ZERO);
        } else if held_back
            || self.awaits_lanes
            || self.registration.is_handing_over()
            // A lane that is withheld does not ring when its client makes room.
            || (self.pool.is_crowded() && self.lanes.withholds_any())
        {
            shorten(REVIEW_AGAIN);
        }
        Rest::Until(limit)
    }

    fn had_messages_lately(&mut self) -> bool {
        let now = Instant::now();
        let (_, since) = *self.idle_since.insert(
            self.idle_since.filter(|idle| idle.0 == self.received).unwrap_or((self.received, now)),
        );
        self.received > 0 && now - since < NAP_FOR
    }

    /// Handles what the descriptors have to say.
    #[cold]
    pub(super) fn poll(&mut self, limit: Option<Duration>) -> Result<()> {
        self.pool.reset_attention(self.no_news);
        let has_new_epoch = self.registration.note_epoch();
        let events = self.poller.wait::<EVENTS_PER_POLL>(limit)?;
        // It may mean FORCE, whose event can be late: behind a full poll, or until the keeper has run.
        let has_new_epoch = has_new_epoch || self.registration.has_new_epoch();
        if events.len() > 0 || has_new_epoch {
            self.readiness.raise();
        }
        if events.len() == EVENTS_PER_POLL {
            // The rest after the next message, so that no flood of events holds it up.
            self.pool.call_attention();
        }
        let mut svcd_has_news = has_new_epoch || self.registration.is_handing_over();
        for event in events {
            match event.token {
                REGISTRATION => svcd_has_news = true,
                ALARM | READINESS => {}
                _ => {
                    if let Some((account, shares_core)) = self.lanes.on_event(event) {
                        self.shares_core = shares_core;
                        self.streams.hear();
                        self.line.hear(self.lanes.open(account), &self.pool);
                    }
                }
            }
        }
        if svcd_has_news {
            self.serve_svcd();
        }
        Ok(())
    }

    #[cold]
    fn serve_svcd(&mut self) {
        for news in self.registration.take_news(&self.poller) {
            match news {
                News::Lane(account, files) => {
                    if let Err(error) = self.lanes.adopt(account, files, &self.pool, &self.poller) {
                        self.registration.report_refusal(error);
                    }
                    // Its client may have rung, or died, before its descriptors were watched.
                    self.pool.call_attention();
                }
                News::Nudge(account) => {
                    self.lanes.unpark(account);
                    self.lanes
                        .get(account)
                        .into_iter()
                        .for_each(|lane| lane.consumer.review(&self.pool));
                    self.streams.hear();
                }
                News::Epoch(_) => {}
                News::ForcedOut => return self.end(Life::ForcedOut),
            }
        }
    }

    /// Answers a call, unless the target has been forced out.
    #[inline(always)]
    pub fn answer(&mut self, account: u32, call: Receipt, answer: Answer) -> Result<()> {
        if self.registration.has_new_epoch() {
            // A new svcd does not have the board yet, and can tell of FORCE only this way.
            self.serve_svcd();
            self.readiness.raise();
        }
        let forced_out = self.pool.life().is_over();
        let served = self.lanes.open(account);
        if forced_out {
            served.consumer.forget_call();
            return Err(Error::ForcedOut);
        }
        served.consumer.answer(call, answer);
        if served.is_drained() || self.line.count_message(served) {
            self.after_message(account);
        }
        Ok(())
    }

    #[cold]
    pub fn reject(&mut self, account: u32, call: Receipt) {
        let _ = self.answer(account, call, Answer::Nothing);
    }

    /// See [`Lanes::gather`].
    #[inline]
    pub fn gather(
        &mut self,
        first: &mut Arrival,
        most: usize,
        singles: &mut Vec<Span>,
    ) -> Option<Parts> {
        if self.may_have_ended() { None } else { self.lanes.gather(first, most, singles) }
    }

    /// Releases a post if that takes no call, and so no register of the caller's. Gives whether
    /// [`Self::after_message`] must follow, or `None` if it has done nothing.
    #[inline(always)]
    pub fn release_quickly(&mut self, account: u32, post: Receipt) -> Option<bool> {
        let served = self.lanes.get(account)?;
        if !served.consumer.holds_only(post) {
            return None;
        }
        served.consumer.release_only(post);
        Some(
            served.is_drained()
                || self.line.count_message(served)
                || self.pool.needs_attention(self.no_news),
        )
    }

    /// Releases a post.
    pub fn release(&mut self, account: u32, post: Receipt) {
        let Some(served) = self.lanes.get(account) else { return };
        let before = served.consumer.released();
        served.consumer.release(post);
        if served.consumer.released().since(before).elements > 1 {
            // The count that a client waits for may have been passed over.
            self.line.review_soon();
        }
        // The program may not receive again for long, so a flush is seen to here.
        if served.is_drained()
            || self.line.count_message(served)
            || self.pool.needs_attention(self.no_news)
        {
            self.after_message(account);
        }
    }

    #[cold]
    pub fn after_message(&mut self, account: u32) {
        self.lanes.close_if_done(account, &self.pool, &self.poller);
        if self.pool.needs_attention(self.no_news) && self.poll(Some(Duration::ZERO)).is_err() {
            // The next receive meets the error again, and can report it.
            self.pool.call_attention();
        }
        if !self.line.is_empty() {
            self.line.review(false, &mut self.lanes, &self.pool);
            // Those who still wait are owed the review that comes before a sleep.
            self.readiness.raise();
        }
    }

    pub fn end(&mut self, life: Life) {
        self.pool.advance(life);
        failpoint("target.end.announced");
        self.lanes.end_all();
        failpoint("target.end.told_clients");
        self.registration.end(life != Life::Dead);
    }
}

/// Sleeping while somebody else waits on the descriptor.
impl Dispatcher {
    pub fn wait_mode(&self) -> Wait {
        self.wait.unless(self.shares_core)
    }

    pub fn prepare_to_arm(&mut self) -> Result<()> {
        self.readiness.prepare(&self.poller)?;
        self.readiness.prepare_timer(&self.poller)
    }

    /// Disarms the descriptor, and reads what made it readable.
    pub fn drain(&mut self) -> Result<()> {
        self.readiness.disarm();
        self.wake_up();
        self.poll(Some(Duration::ZERO))
    }

    /// Makes the descriptor readable as soon as a receive has something to do.
    pub fn arm(&mut self) -> Result<()> {
        self.prepare_to_arm()?;
        self.drain()?;
        // In this order, as arming may hear a ring.
        if !self.arm_if_idle() || self.streams.take_retry() {
            self.readiness.arm();
            self.readiness.raise();
        }
        Ok(())
    }

    /// False, and not armed, if a receive has something to do now.
    pub fn arm_if_idle(&mut self) -> bool {
        self.readiness.disarm();
        // Otherwise a burst that was begun here could end unused.
        if self.lanes.burst_goes_on() {
            return false;
        }
        self.received = self.lanes.end_burst(&self.pool, &self.poller);
        if !matches!(self.find(), Ok(false)) {
            return false;
        }
        let Rest::Until(limit) = self.prepare_to_sleep(None) else { return false };
        self.line.review_soon();
        self.readiness.arm();
        if self.pool.needs_attention(self.no_news) {
            // Events that a full poll left behind make no new edge.
            self.readiness.raise();
        } else if let Some(limit) = limit {
            self.readiness.raise_after(limit);
        }
        true
    }

    /// Whether arming it again would change nothing.
    pub fn is_fully_armed(&self) -> bool {
        self.readiness.is_armed() && self.pool.is_active() && self.lanes.all_ring()
    }

    /// Holds back the later messages of the lane that was just read.
    pub fn withhold(&mut self, account: u32) {
        // First, or the end of its burst could park it.
        self.lanes.withhold(account);
        self.received = self.lanes.end_burst(&self.pool, &self.poller);
    }
}
