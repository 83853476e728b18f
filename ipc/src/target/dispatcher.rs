//! A target's event loop: the fast path through the hot lanes, and everything else.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use super::ports::{Arrival, Ports};
use super::uplink::{News, UPLINK, Uplink};
use super::waiters::{Load, Waiters};
use crate::error::{Error, Result};
use crate::protocol::doorbell::Barrier;
use crate::protocol::pool::Pool;
use crate::protocol::words::{Answer, Life, Posture};
use crate::sys::poller::{Interest, Poller};
use crate::sys::process::random;
use crate::wait::{Pacer, Stall, Step, Wait};

const ALARM: u64 = u64::MAX - 1;
const EVENTS_PER_POLL: usize = 32;
const MESSAGES_PER_TIDY: u64 = 4096;
/// How soon a sleeping target comes back to waiters whom it held back.
const REVIEW_AGAIN: Duration = Duration::from_millis(1);
/// How long a target that batches wake-ups goes on napping after its last message.
const NAP_FOR: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Dispatcher {
    pub ports: Ports,
    pool: Pool,
    waiters: Waiters,
    uplink: Uplink,
    poller: Poller,
    /// What the ledger's attention word holds while there is no news.
    calm: u64,
    received: u64,
    wait: Wait,
    nap: Option<Duration>,
    /// The count of messages when the target last went idle, and the time.
    idle_since: Option<(u64, Instant)>,
    shares_core: bool,
    stall: Stall,
    draining: bool,
}

impl Dispatcher {
    pub fn new(
        pool: Pool,
        uplink: Uplink,
        poller: Poller,
        alarm: impl AsFd,
        wait: Wait,
        nap: Option<Duration>,
    ) -> Result<Self> {
        poller.add(alarm, Interest::Input, ALARM)?;
        Ok(Self {
            ports: Ports::new(),
            pool,
            waiters: Waiters::new(),
            uplink,
            poller,
            calm: random() | 1,
            received: 0,
            wait,
            nap,
            idle_since: None,
            shares_core: false,
            stall: Stall::default(),
            draining: false,
        })
    }

    #[inline(always)]
    pub fn receive(&mut self, timeout: Option<Duration>) -> Result<Arrival> {
        if !self.has_news()
            && let Some(arrival) = self.next()
        {
            return Ok(arrival);
        }
        self.wait_for_message(timeout)
    }

    #[inline(always)]
    pub fn try_receive(&mut self) -> Result<Option<Arrival>> {
        let arrival = self.look()?;
        if arrival.is_none() {
            let check = self.stall.needs_check(self.received);
            self.idle(check)?;
        }
        Ok(arrival)
    }

    #[inline(never)]
    fn wait_for_message(&mut self, timeout: Option<Duration>) -> Result<Arrival> {
        let mut pacer = Pacer::new(self.wait, self.shares_core, timeout);
        loop {
            if let Some(arrival) = self.look()? {
                return Ok(arrival);
            }
            match pacer.step() {
                Step::Spin => self.idle(false)?,
                Step::Check => self.idle(true)?,
                Step::Sleep(limit) => {
                    self.sleep(limit)?;
                    // The summons that woke us has been heard: deliver first.
                    if self.pool.life() == Life::Active
                        && let Some(arrival) = self.next()
                    {
                        return Ok(arrival);
                    }
                }
                Step::TimedOut => return self.try_receive()?.ok_or(Error::TimedOut),
            }
        }
    }

    #[inline(always)]
    fn look(&mut self) -> Result<Option<Arrival>> {
        if self.has_news() { self.look_after_news() } else { Ok(self.next()) }
    }

    #[inline(always)]
    fn has_news(&self) -> bool {
        self.pool.needs_attention(self.calm)
            | (self.pool.life() != Life::Active)
            | self.uplink.has_new_epoch()
    }

    #[inline(always)]
    fn next(&mut self) -> Option<Arrival> {
        let arrival = self.ports.next(&self.pool, &self.poller)?;
        self.received += 1;
        if self.received.is_multiple_of(MESSAGES_PER_TIDY) {
            self.ports.tidy(&self.pool, &self.poller);
        }
        Some(arrival)
    }

    #[cold]
    fn look_after_news(&mut self) -> Result<Option<Arrival>> {
        self.poll(Some(Duration::ZERO))?;
        match self.pool.life() {
            Life::Active => Ok(self.next()),
            Life::Ending => {
                if !std::mem::replace(&mut self.draining, true) {
                    // Whatever was sent before the stop is visible after this.
                    Barrier::Heavy.pass();
                    self.serve_uplink();
                    self.ports.heat_all();
                }
                self.next().map(Some).ok_or(Error::Stopped)
            }
            Life::ForcedOut => Err(Error::ForcedOut),
            Life::Ended | Life::Dead => {
                Err(Error::Protocol("svcd has ended this target, as its connection broke".into()))
            }
        }
    }

    /// Housekeeping between two looks that found nothing.
    #[inline(always)]
    fn idle(&mut self, check: bool) -> Result<()> {
        if !self.waiters.is_empty() {
            self.waiters.review(Load::Idle, &mut self.ports, &self.pool);
        }
        if check {
            self.ports.tidy(&self.pool, &self.poller);
            self.poll(Some(Duration::ZERO))?;
        }
        Ok(())
    }

    #[cold]
    fn sleep(&mut self, mut limit: Option<Duration>) -> Result<()> {
        let mut shorten = |to: Duration| limit = Some(limit.map_or(to, |limit| limit.min(to)));
        let nap = self.nap.filter(|_| self.had_messages_lately()).inspect(|&nap| shorten(nap));
        let posture = if nap.is_some() { Posture::Napping } else { Posture::Asleep };
        let was_crowded = self.pool.is_crowded();
        // Pairs with `Producer::release`: it sees the crowd and rings, or we see its refund.
        let barrier = if was_crowded { Barrier::Heavy } else { Barrier::Fence };
        if self.ports.prepare_to_sleep(posture, barrier, &self.pool, &self.poller) {
            let held_back = !self.waiters.is_empty()
                && self.waiters.review(Load::AboutToSleep, &mut self.ports, &self.pool);
            if self.pool.is_crowded() && !was_crowded {
                // The barrier must come after the crowd is announced: go round again.
                shorten(Duration::ZERO);
            } else if held_back || self.uplink.is_handing_over() {
                shorten(REVIEW_AGAIN);
            }
            self.poll(limit)?;
        }
        if nap.is_some() {
            self.ports.wake_from_nap();
        }
        Ok(())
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
    fn poll(&mut self, limit: Option<Duration>) -> Result<()> {
        self.pool.reset_attention(self.calm);
        self.uplink.note_epoch();
        let events = self.poller.wait::<EVENTS_PER_POLL>(limit)?;
        if events.len() == EVENTS_PER_POLL {
            // The rest after the next message, so that no flood of events holds it up.
            self.pool.call_attention();
        }
        let mut uplink_has_news = self.uplink.is_handing_over();
        for event in events {
            match event.token {
                UPLINK => uplink_has_news = true,
                ALARM => {}
                _ => {
                    if let Some((account, shares_core)) = self.ports.on_event(event) {
                        self.shares_core = shares_core;
                        self.waiters.hear(self.ports.open(account));
                    }
                }
            }
        }
        if uplink_has_news {
            self.serve_uplink();
        }
        Ok(())
    }

    #[cold]
    fn serve_uplink(&mut self) {
        while let Some(news) = self.uplink.next_news(&self.poller) {
            match news {
                News::Lane(info, fds) => {
                    self.ports.adopt(info, fds, &self.pool, &self.poller);
                    // Its client may have rung, or died, before its descriptors were watched.
                    self.pool.call_attention();
                }
                News::Nudge(account) => self.ports.heat(account),
                News::ForcedOut => return self.end(Life::ForcedOut),
            }
        }
        self.uplink.hand_over(&self.ports);
    }

    /// Answers a call, unless the target has been forced out.
    #[inline(always)]
    pub fn answer(&mut self, call: &Arrival, answer: Answer) -> Result<()> {
        if self.uplink.has_new_epoch() {
            // A new svcd does not have the board yet, and can tell of FORCE only this way.
            self.serve_uplink();
        }
        let forced_out = self.pool.life().is_over();
        let port = self.ports.open(call.account);
        if forced_out {
            port.consumer.forsake();
            return Err(Error::ForcedOut);
        }
        port.consumer.answer(&call.delivery, answer);
        if port.is_drained() | !self.waiters.is_empty() {
            self.after_message(call.account);
        }
        Ok(())
    }

    #[cold]
    pub fn reject(&mut self, call: &Arrival) {
        let _ = self.answer(call, Answer::Nothing);
    }

    /// Releases a post.
    #[inline(always)]
    pub fn release(&mut self, post: &Arrival) {
        let port = self.ports.open(post.account);
        port.consumer.release(&self.pool, &post.delivery);
        // The program may not receive again for long, so a flush is seen to here.
        if port.is_drained() | !self.waiters.is_empty() | self.pool.needs_attention(self.calm) {
            self.after_message(post.account);
        }
    }

    #[cold]
    fn after_message(&mut self, account: u32) {
        self.ports.close_if_done(account, &self.pool, &self.poller);
        if self.pool.needs_attention(self.calm) && self.poll(Some(Duration::ZERO)).is_err() {
            // The next receive meets the error again, and can report it.
            self.pool.call_attention();
        }
        if !self.waiters.is_empty() {
            self.waiters.after_message(account, &mut self.ports, &self.pool);
        }
    }

    pub fn end(&mut self, life: Life) {
        self.pool.advance(life);
        self.ports.end_all();
        self.uplink.end(life != Life::Dead);
    }
}
