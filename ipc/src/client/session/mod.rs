//! A client's waits: for room, for a reply and for a flush.

mod arming;

use std::os::fd::OwnedFd;
use std::time::Duration;

use crate::error::{Absence, Error, Result};
use crate::protocol::admission::Manner;
use crate::protocol::lane::Party;
use crate::protocol::producer::{Producer, Refusal};
use crate::protocol::quota::{Quota, Shortage};
use crate::protocol::words::{Answer, Kind, Life, Place, Want};
use crate::remote::Failure;
use crate::sys::Span;
use crate::sys::poller::{Interest, Poller};
use crate::sys::readiness::{READINESS, Readiness};
use crate::wait::{Pacer, Stall, Step, Wait, spins_between_looks};

const WIRE: u64 = 0;
const TARGET: u64 = 1;

#[derive(Debug)]
pub struct Session {
    pub producer: Producer,
    pub id: u16,
    wait: Wait,
    shares_core: bool,
    stall: Stall,
    poller: Poller,
    readiness: Readiness,
    /// The tries that have failed since the descriptor was last armed. Of loans, the smallest.
    refused: Option<(Quota, Refusal)>,
    awaits_flush: bool,
    /// Whether it was armed for room. The next try has then waited its turn.
    has_awaited_room: bool,
    _target: OwnedFd,
}

impl Session {
    pub fn new(id: u16, producer: Producer, target: OwnedFd, wait: Wait) -> Result<Self> {
        let poller = Poller::new()?;
        poller.add(&producer.lane.wire.0, Interest::Input, WIRE)?;
        poller.add(&target, Interest::Input, TARGET)?;
        Ok(Self {
            producer,
            id,
            wait,
            shares_core: false,
            stall: Stall::default(),
            poller,
            readiness: Readiness::default(),
            refused: None,
            awaits_flush: false,
            has_awaited_room: false,
            _target: target,
        })
    }

    /// Loans by any means, and waits for room unless `manner` is to try.
    #[cold]
    pub fn loan(
        &mut self,
        len: usize,
        cost: Quota,
        manner: Manner,
        timeout: Option<Duration>,
    ) -> Result<Place> {
        let pressing = if self.has_awaited_room { Manner::Firm } else { manner };
        let refusal = match self.producer.loan(len, cost, pressing) {
            Ok(place) => {
                self.has_awaited_room = false;
                return Ok(place);
            }
            Err(refusal) => refusal,
        };
        if !is_shortage(refusal) {
            return Err(self.explain(refusal));
        }
        self.producer.alert_target(true);
        if manner == Manner::Try {
            let tries = self.refused.into_iter().chain([(cost, refusal)]);
            self.refused = tries.rev().min_by_key(|(cost, _)| cost.granules);
            self.check_if_stalled()?;
            return Err(self.explain(if self.producer.is_cut_off() {
                Refusal::CutOff
            } else {
                refusal
            }));
        }
        let loan = self.retry_loan(len, cost, refusal, timeout)?;
        loan.map_err(|refusal| {
            self.producer.stop_waiting_for_room();
            self.explain(refusal)
        })
    }

    fn retry_loan(
        &mut self,
        len: usize,
        cost: Quota,
        mut refusal: Refusal,
        timeout: Option<Duration>,
    ) -> Result<Result<Place, Refusal>> {
        let turn_is_over = self.producer.has_had_its_turn();
        let mut manner = self.manner_of_retrying();
        let mut pacer = Pacer::new(self.wait, self.shares_core || turn_is_over, timeout);
        loop {
            let Some(want) = self.producer.want_room(cost, refusal, manner) else {
                return Ok(Err(refusal));
            };
            let step = (0..spins_between_looks(self.producer.queued()))
                .map(|_| pacer.step())
                .find(|&step| step != Step::Spin);
            match step {
                Some(Step::TimedOut) => return Ok(self.producer.loan(len, cost, Manner::Firm)),
                Some(Step::Check) => self.poll(Some(Duration::ZERO))?,
                Some(Step::Sleep(limit)) => {
                    let mut last_look = Err(refusal);
                    self.sleep_unless(want, limit, |producer| {
                        last_look = producer.loan(len, cost, manner);
                        last_look != Err(refusal)
                    })?;
                    if !last_look.is_err_and(is_shortage) {
                        return Ok(last_look);
                    }
                    manner = Manner::Firm;
                }
                _ if self.wait == Wait::Spin && pacer.is_long() => manner = Manner::Firm,
                _ => {}
            }
            match self.producer.loan(len, cost, manner) {
                Err(again) if is_shortage(again) => refusal = again,
                outcome => return Ok(outcome),
            }
        }
    }

    /// How hard to press for room after a refusal, until the first sleep.
    pub fn manner_of_retrying(&self) -> Manner {
        let yields = self.producer.has_had_its_turn() || self.producer.queued() > 0;
        if yields { Manner::Yielding } else { Manner::Patient }
    }

    pub fn manner_of_waiting(&self) -> Wait {
        self.wait.unless(self.shares_core)
    }

    #[inline(always)]
    pub fn send(&mut self, place: &Place, kind: Kind) -> Result<()> {
        self.producer.publish(place, kind).map_err(|refusal| self.explain(refusal))
    }

    /// Takes a call's answer, which must have come. After an error the element has gone back.
    #[inline(always)]
    pub fn collect(&mut self, place: Place) -> Result<Span> {
        let producer = &mut self.producer;
        let capacity = producer.lane.geometry.reply_capacity(&place);
        let error = match producer.collect(place.slot) {
            Some(Ok(Answer::Reply(len))) if len as usize <= capacity => {
                return Ok(producer.lane.reply(&place, len as usize));
            }
            Some(Ok(Answer::Reply(len) | Answer::TooLarge(len))) => {
                Error::ReplyTooLarge { len: len as usize, capacity }
            }
            Some(Ok(Answer::Failed(code))) => Failure::error(code, self.id),
            Some(Ok(Answer::Nothing)) | None => Error::Rejected,
            Some(Err(_)) => Error::Expired,
        };
        Err(producer.release(place.slot).map_or(Error::Expired, |()| error))
    }

    /// Waits until the call in `slot` has an answer.
    #[inline]
    pub fn wait_for_answer(&mut self, slot: u32, timeout: Option<Duration>) -> Result<()> {
        let answered = |producer: &mut Producer| producer.has_answer(slot);
        if self.wait_until(Want::Nothing, timeout, answered)? {
            Ok(())
        } else {
            Err(self.explain(Refusal::CutOff))
        }
    }

    /// Says whether the call in `slot` has an answer.
    #[inline]
    pub fn has_answer(&mut self, slot: u32) -> Result<bool> {
        let answered = |producer: &mut Producer| producer.has_answer(slot);
        self.look(answered)?.ok_or_else(|| self.explain(Refusal::CutOff))
    }

    pub fn flush(&mut self, timeout: Option<Duration>) -> Result<()> {
        if self.producer.refresh() > 0 {
            self.producer.alert_target(true);
        }
        let want = self.producer.want_flush();
        if self.wait_until(want, timeout, |producer| producer.refresh() == 0)? {
            Ok(())
        } else {
            Err(self.unconfirmed())
        }
    }

    pub fn try_flush(&mut self) -> Result<bool> {
        let is_flushed = self.has_flushed(u64::MAX)?;
        self.awaits_flush = !is_flushed;
        Ok(is_flushed)
    }

    /// Says whether the posts before `position` have been processed.
    pub fn has_flushed(&mut self, position: u64) -> Result<bool> {
        self.look(|producer| producer.refresh() == 0 || producer.has_released_up_to(position))?
            .ok_or_else(|| self.unconfirmed())
    }

    /// Whether `done` holds, or `None` if the target has ended and it never will.
    #[inline]
    fn look(&mut self, done: impl Fn(&mut Producer) -> bool) -> Result<Option<bool>> {
        if done(&mut self.producer) {
            return Ok(Some(true));
        }
        self.check_if_stalled()?;
        Ok(if self.producer.is_cut_off() {
            done(&mut self.producer).then_some(true)
        } else {
            Some(false)
        })
    }

    /// False if the target ended before `done` held.
    #[inline]
    fn wait_until(
        &mut self,
        want: Want,
        timeout: Option<Duration>,
        done: impl Fn(&mut Producer) -> bool,
    ) -> Result<bool> {
        let mut pacer = Pacer::new(self.wait, self.shares_core, timeout);
        while !done(&mut self.producer) {
            if self.producer.is_cut_off() {
                return Ok(done(&mut self.producer));
            }
            match pacer.step() {
                Step::Spin => {}
                Step::Check => self.poll(Some(Duration::ZERO))?,
                Step::Sleep(limit) => self.sleep_unless(want, limit, &done)?,
                Step::TimedOut if done(&mut self.producer) => break,
                Step::TimedOut => {
                    self.check_if_stalled()?;
                    return Err(Error::TimedOut);
                }
            }
        }
        Ok(true)
    }

    #[cold]
    fn sleep_unless(
        &mut self,
        want: Want,
        limit: Option<Duration>,
        ready: impl FnOnce(&mut Producer) -> bool,
    ) -> Result<()> {
        self.readiness.disarm();
        self.producer.announce_sleep(want);
        let slept = if ready(&mut self.producer) || self.producer.is_cut_off() {
            Ok(())
        } else {
            self.poll(limit)
        };
        self.producer.end_sleep();
        slept
    }

    fn check_if_stalled(&mut self) -> Result<()> {
        if self.stall.needs_check(self.producer.ticket().into()) {
            self.poll(Some(Duration::ZERO))
        } else {
            Ok(())
        }
    }

    #[cold]
    fn poll(&mut self, limit: Option<Duration>) -> Result<()> {
        let events = self.poller.wait::<5>(limit)?;
        if events.len() > 0 {
            self.readiness.raise();
        }
        for event in events {
            if event.token == TARGET || event.hung_up {
                self.producer.hang_up();
            } else if event.token != READINESS {
                self.shares_core = self.producer.lane.hear(Party::Client);
            }
        }
        Ok(())
    }

    fn unconfirmed(&mut self) -> Error {
        Error::Unconfirmed { id: self.id, posts: self.producer.refresh().into() }
    }

    #[cold]
    pub fn explain(&self, refusal: Refusal) -> Error {
        match refusal {
            Refusal::Pool(Shortage::Elements) | Refusal::Lane(Shortage::Elements) => {
                Error::QueueFull
            }
            Refusal::Pool(Shortage::Buffers) | Refusal::Lane(Shortage::Buffers) => {
                Error::BuffersFull
            }
            Refusal::Expired => Error::Expired,
            Refusal::Unconfirmed(posts) => Error::Unconfirmed { id: self.id, posts: posts.into() },
            Refusal::CutOff => {
                let cause = match self.producer.pool.life() {
                    Life::Ending => Absence::Ending,
                    Life::ForcedOut => Absence::Replaced,
                    Life::Active | Life::Ended | Life::Dead => Absence::Gone,
                };
                Error::NotActive { id: self.id, cause }
            }
        }
    }
}

pub fn is_shortage(refusal: Refusal) -> bool {
    matches!(refusal, Refusal::Pool(_) | Refusal::Lane(_))
}
