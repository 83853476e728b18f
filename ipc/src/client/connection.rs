//! A client's waits: for room, for a reply and for a flush.

use std::sync::Arc;
use std::time::Duration;

use super::room::{RoomWait, shortage_error};
use super::size::Size;
use crate::abi::{Answer, Extent, Failure, Heap, Kind, Life, Place, Terms, Want};
use crate::error::{Absence, Error, Limit, Result};
use crate::handle::{
    Habit, Kept, Pacer, READINESS, Readiness, Stall, Step, Wait, spins_between_looks,
};
use crate::lane::{Party, Producer, Refusal};
use crate::quota::Priority;
use crate::sys::{Fd, Interest, Ordering, Poller, Span};

const WIRE: u64 = 0;
const TARGET: u64 = 1;

#[derive(Debug)]
pub struct Connection {
    pub producer: Producer,
    pub id: u16,
    pub name: Option<Arc<str>>,
    wait: Wait,
    habit: Habit,
    shares_core: bool,
    stall: Stall,
    pub poller: Poller,
    readiness: Readiness,
    /// The tries that have failed since the descriptor was last armed. Of loans, the smallest.
    refused: Option<RoomWait>,
    awaits_flush: bool,
    /// Whether it was armed for room. The next try has then waited in line.
    has_awaited_room: bool,
    _target: Fd,
}

impl Connection {
    pub fn new(id: u16, producer: Producer, target: Fd, wait: Wait) -> Result<Self> {
        let poller = Poller::new()?;
        poller.add(&producer.lane.wire.0, Interest::Input, WIRE)?;
        poller.add(&target, Interest::Input, TARGET)?;
        Ok(Self {
            producer,
            id,
            name: None,
            wait,
            habit: Habit::default(),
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

    /// Loans by any means, and waits for room unless `priority` is to try.
    #[cold]
    pub fn loan(
        &mut self,
        size: Size,
        priority: Priority,
        timeout: Option<Duration>,
    ) -> Result<Place> {
        let mut room = RoomWait::new(size, priority);
        if self.has_awaited_room {
            room.has_waited();
        }
        if let Some(place) = self.attempt(&mut room)? {
            self.has_awaited_room = false;
            return Ok(place);
        }
        if priority == Priority::Try {
            let tries = [room].into_iter().chain(self.refused);
            self.refused = tries.min_by_key(|room| room.charged());
            return Err(self.refuse(&room));
        }
        self.has_awaited_room = false;
        let loan = self.wait_for_room(&mut room, timeout);
        room.give_up(&mut self.producer);
        loan?.ok_or_else(|| room.error())
    }

    #[inline]
    pub fn attempt(&mut self, room: &mut RoomWait) -> Result<Option<Place>> {
        room.attempt(&mut self.producer).map_err(|refusal| self.explain(refusal))
    }

    /// The error for a try that found no room.
    pub fn refuse(&mut self, room: &RoomWait) -> Error {
        match self.check_if_stalled() {
            Err(error) => error,
            Ok(()) if self.producer.is_cut_off() => self.explain(Refusal::CutOff),
            Ok(()) => room.error(),
        }
    }

    fn wait_for_room(
        &mut self,
        room: &mut RoomWait,
        timeout: Option<Duration>,
    ) -> Result<Option<Place>> {
        let mut pacer = Pacer::new(self.wait, self.shares_core, timeout);
        while let Some(want) = room.want(&mut self.producer) {
            let step = (0..spins_between_looks(self.producer.queued()))
                .map(|_| pacer.step())
                .find(|&step| step != Step::Spin);
            match step {
                Some(Step::TimedOut) => {
                    room.has_waited();
                    return self.attempt(room);
                }
                Some(Step::Check) => self.poll(Some(Duration::ZERO))?,
                Some(Step::Sleep(limit)) => {
                    let mut last_look = Ok(None);
                    self.sleep_unless(want, limit, |producer| {
                        last_look = room.attempt(producer);
                        !room.may_sleep()
                    })?;
                    if last_look != Ok(None) {
                        return last_look.map_err(|refusal| self.explain(refusal));
                    }
                    room.has_waited();
                }
                _ if self.wait == Wait::Spin && pacer.is_long() => room.has_waited(),
                _ => {}
            }
            if let Some(place) = self.attempt(room)? {
                return Ok(Some(place));
            }
        }
        Ok(None)
    }

    pub fn wait_mode(&self) -> Wait {
        self.wait.unless(self.shares_core)
    }

    #[inline(always)]
    pub fn send(&mut self, place: &Place, kind: Kind, terms: Terms) -> Result<()> {
        self.producer.publish(place, kind, terms).map_err(|refusal| self.explain(refusal))
    }

    /// Takes a call's answer, which must have come. After an error the element has gone back.
    #[inline(always)]
    pub fn collect(&mut self, place: Place) -> Result<Span> {
        let producer = &mut self.producer;
        let capacity = producer.lane.geometry.reply_capacity(&place);
        match producer.collect(place.slot) {
            Some(Ok(Answer::Reply(len))) if len as usize <= capacity => {
                Ok(producer.lane.reply(&place, len as usize))
            }
            Some(Ok(Answer::Fault(len))) if len as usize <= capacity => {
                let text = producer.lane.reply(&place, len as usize);
                Err(self.failure(place.slot, text))
            }
            answer => self.collect_otherwise(place.slot, capacity, answer),
        }
    }

    /// It takes no `Place`, or every call's would be kept in memory.
    #[cold]
    fn collect_otherwise(
        &mut self,
        slot: u32,
        reserved: usize,
        answer: Option<Result<Answer, Refusal>>,
    ) -> Result<Span> {
        let lane = &mut self.producer.lane;
        let elastic = lane.geometry.elastic;
        let detail = lane.cqe(slot).request.load(Ordering::Relaxed);
        let error = match (answer, elastic) {
            (Some(Ok(answer @ (Answer::Reply(len) | Answer::Fault(len)))), Some(_)) => {
                let extent = Extent::new(Extent(detail).first_granule(), len as usize);
                match lane.map_extent(Heap::Replies, extent) {
                    Ok(text) if answer == Answer::Fault(len) => {
                        return Err(self.failure(slot, text));
                    }
                    Ok(bytes) => return Ok(bytes),
                    Err(error) => error,
                }
            }
            (Some(Ok(Answer::Reply(len) | Answer::TooLarge(len))), _) => {
                lane.reply_too_large(len as usize, elastic.map_or(reserved, |_| detail as usize))
            }
            (Some(Ok(Answer::NoMemory(len))), Some(limits)) => Error::ReplyTooLarge {
                len: len as usize,
                capacity: limits.ceiling(),
                limit: Limit::Ceiling,
            },
            (Some(Ok(Answer::Failed(code))), _) => {
                Failure::error(code, self.id).of_name(self.name.as_deref())
            }
            (Some(Err(_)), _) => Error::Expired,
            (Some(Ok(_)) | None, _) => Error::Rejected,
        };
        Err(self.producer.release(slot).map_or(Error::Expired, |()| error))
    }

    /// The element goes back.
    #[cold]
    fn failure(&mut self, slot: u32, text: Span) -> Error {
        // SAFETY: rules 4 and 5. The slot has yet to be released.
        let text = String::from_utf8_lossy(unsafe { text.read() });
        let message = text.replace(|sign: char| sign.is_control() && sign != '\n', "\u{fffd}");
        // The text says more than a late 254 would.
        let _ = self.producer.release(slot);
        Error::Failed { message }
    }

    /// The reply in `slot`, which has been collected, if it can stay where it is.
    pub fn pin_reply(&self, slot: u32, len: usize) -> Option<Kept> {
        let extent =
            self.producer.lane.cqe(slot).large_reply().filter(|extent| extent.len() == len)?;
        Kept::in_place(&self.producer.lane, Heap::Replies, extent)
    }

    /// Waits until the call in `slot` has an answer.
    #[inline]
    pub fn wait_for_answer(&mut self, slot: u32, timeout: Option<Duration>) -> Result<()> {
        let answered = |producer: &mut Producer| producer.has_answer(slot);
        if self.wait_until(Want::Nothing, timeout, answered)? {
            Ok(())
        } else {
            Err(self.explain(Refusal::CutOff).after_sending())
        }
    }

    /// Says whether the call in `slot` has an answer.
    #[inline]
    pub fn has_answer(&mut self, slot: u32) -> Result<bool> {
        let answered = |producer: &mut Producer| producer.has_answer(slot);
        self.look(answered)?.ok_or_else(|| self.explain(Refusal::CutOff).after_sending())
    }

    pub fn flush(&mut self, timeout: Option<Duration>) -> Result<()> {
        if self.producer.refresh() > 0 {
            self.producer.alert_target(true);
        }
        let want = self.producer.want_flush();
        if self.wait_until(want, timeout, |producer| producer.refresh() == 0)? {
            Ok(())
        } else {
            Err(self.explain(Refusal::Unconfirmed))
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
            .ok_or_else(|| self.explain(Refusal::Unconfirmed))
    }

    /// Whether `done` holds, or `None` if the target has ended and it never will.
    #[inline]
    pub(super) fn look(&mut self, done: impl Fn(&mut Producer) -> bool) -> Result<Option<bool>> {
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
    pub(super) fn wait_until(
        &mut self,
        want: Want,
        timeout: Option<Duration>,
        done: impl Fn(&mut Producer) -> bool,
    ) -> Result<bool> {
        let mut pacer = self.habit.pacer(self.wait, self.shares_core, timeout);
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
                    self.habit.learn(pacer.slept_since());
                    self.check_if_stalled()?;
                    return Err(Error::TimedOut);
                }
            }
        }
        self.habit.learn(pacer.slept_since());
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
        if self.stall.needs_check(self.producer.serial().into()) {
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

    #[cold]
    pub fn explain(&mut self, refusal: Refusal) -> Error {
        match refusal {
            Refusal::Pool(_) | Refusal::Memory | Refusal::Lane(_) => shortage_error(refusal),
            Refusal::Unmapped => Error::System {
                action: "map a large message".into(),
                cause: std::io::Error::from_raw_os_error(libc::ENOMEM),
            },
            Refusal::Expired => Error::Expired,
            Refusal::Unconfirmed => Error::unconfirmed(self.id, self.producer.unconfirmed().max(1))
                .of_name(self.name.as_deref()),
            Refusal::TakesNoBatches => Error::Protocol(format!(
                "target {} is too old for batches; post one by one, or build it with this release",
                self.id
            )),
            Refusal::CutOff => {
                let cause = match self.producer.pool.life() {
                    Life::Ending => Absence::Ending,
                    Life::ForcedOut => Absence::Replaced,
                    Life::Active | Life::Ended | Life::Dead => Absence::Gone,
                };
                Error::not_active(self.id, cause).of_name(self.name.as_deref())
            }
        }
    }
}

/// Sleeping while somebody else waits on the descriptor.
impl Connection {
    pub fn prepare_to_arm(&mut self) -> Result<()> {
        self.readiness.prepare(&self.poller)
    }

    /// Disarms the descriptor, and reads what made it readable.
    pub fn drain(&mut self) -> Result<()> {
        if self.readiness.disarm() {
            self.producer.end_sleep();
        }
        self.poll(Some(Duration::ZERO))
    }

    /// Asks to be rung. The caller must then look once more for what it waits for.
    pub fn arm(&mut self, want: Want) {
        self.readiness.arm();
        self.producer.announce_sleep(want);
    }

    /// Makes the descriptor readable after `delay`, armed or not.
    pub fn set_alarm(&mut self, delay: Duration) -> Result<()> {
        self.readiness.prepare_timer(&self.poller)?;
        self.readiness.raise_after(delay);
        Ok(())
    }

    #[inline]
    pub fn is_armed(&self) -> bool {
        self.readiness.is_armed()
    }

    /// Arms for every call in flight and for the tries that have failed, and takes that look.
    pub fn arm_for_all(&mut self) -> Result<()> {
        self.prepare_to_arm()?;
        self.drain()?;
        let (mut refused, awaits_flush) =
            (self.refused.take(), std::mem::take(&mut self.awaits_flush));
        if std::mem::replace(&mut self.has_awaited_room, refused.is_some()) && refused.is_none() {
            self.producer.stop_waiting_for_room();
        }
        let room = refused.as_mut().and_then(|room| room.want(&mut self.producer));
        let flush = if awaits_flush { self.producer.want_flush() } else { Want::Nothing };
        self.arm(flush.or(room.unwrap_or(Want::Nothing)));
        if self.producer.is_cut_off()
            || self.producer.has_any_answer()
            || (awaits_flush && self.producer.refresh() == 0)
            || refused.is_some_and(|mut room| room.is_worth_repeating(&mut self.producer))
        {
            self.readiness.raise();
        }
        Ok(())
    }
}
