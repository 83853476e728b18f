//! A subscriber's state: one reader for each publisher, and sleeping on all of them.

use std::sync::Arc;
use std::time::Duration;

use super::inbox::Inbox;
use super::sample::Sample;
use crate::abi::Parts;
use crate::control::Member;
use crate::error::{Error, Result};
use crate::handle::{Habit, Pacer, Readiness, Step, Wait};
use crate::sys::{
    AtomicU64, Interest, Ordering, Poller, Span, fence, heavy_barrier, scaled, spin_loop,
};
use crate::topic::{Found, Glance, Reader};

const WIRE: u64 = 0;
/// For how many spins a subscriber that has caught up with a stream looks away.
const SLIP: u32 = scaled(64, 0) as u32;

pub struct Subscribing {
    /// The oldest publisher's first.
    readers: Vec<Reader>,
    /// The one to ask next.
    next: usize,
    /// Since the last sample, and before it.
    missed: u64,
    missed_before: u64,
    /// Since it last had to wait.
    streak: u64,
    has_news: Arc<AtomicU64>,
    member: Member<Inbox>,
    pub poller: Poller,
    pub readiness: Readiness,
    wait: Wait,
    habit: Habit,
    shares_core: bool,
    is_latest: bool,
}

impl Subscribing {
    pub fn new(member: Member<Inbox>, poller: Poller, wait: Wait) -> Self {
        let membership = member.lock();
        let (has_news, is_latest) =
            (Arc::clone(&membership.role.has_news), membership.role.is_latest);
        drop(membership);
        Self {
            readers: Vec::new(),
            next: 0,
            missed: 0,
            missed_before: 0,
            streak: 0,
            has_news,
            member,
            poller,
            readiness: Readiness::default(),
            wait,
            habit: Habit::default(),
            shares_core: false,
            is_latest,
        }
    }

    pub fn missed(&self) -> u64 {
        self.missed_before.saturating_add(self.missed)
    }

    #[inline(always)]
    fn has_news(&self) -> bool {
        self.has_news.load(Ordering::Relaxed) != 0
    }

    /// The next message of the only publisher, if nothing else needs doing.
    #[inline(always)]
    pub fn take_at_hand(&mut self) -> Option<Sample> {
        if self.has_news() || self.missed != 0 {
            return None;
        }
        let [reader] = &mut self.readers[..] else { return None };
        let found = reader.take_at_hand()?;
        self.streak += 1;
        Some(Sample { found, missed: 0 })
    }

    /// See [`Reader::gather`]. It takes nothing unless those messages follow `first`.
    #[inline]
    pub fn gather(
        &mut self,
        first: &Sample,
        most: usize,
        singles: &mut Vec<Span>,
    ) -> Option<Parts> {
        let reader = self.readers.iter_mut().find(|reader| reader.is_just_after(&first.found))?;
        let parts = reader.gather(most.checked_sub(1)?, singles);
        self.streak += singles.len() as u64;
        parts
    }

    #[inline(never)]
    pub fn look(&mut self) -> Result<Option<Sample>> {
        if self.has_news() {
            self.take_news()?;
        }
        let Some(found) = self.ask_each()? else { return Ok(None) };
        (self.missed_before, self.streak) = (self.missed(), self.streak + 1);
        Ok(Some(Sample { found, missed: std::mem::take(&mut self.missed) }))
    }

    #[inline(always)]
    fn ask_each(&mut self) -> Result<Option<Found>> {
        let mut unasked = self.readers.len();
        while unasked > 0 {
            unasked -= 1;
            let index = if self.next < self.readers.len() { self.next } else { 0 };
            let has_ended = self.readers[index].has_ended();
            if has_ended
                && self.is_latest
                && self.readers[index + 1..].iter().any(Reader::has_published)
            {
                self.readers[index].pass_over_all(&mut self.missed);
            }
            let found = self.readers[index].next(&mut self.missed);
            // What a dead publisher has left comes before the messages of its successor.
            self.next = index + usize::from(!has_ended);
            match found {
                Ok(None) if has_ended => self.drop_reader(index),
                Ok(None) => {}
                Err(error @ Error::Protocol(_)) => {
                    self.drop_reader(index);
                    return Err(error);
                }
                Err(error) => {
                    self.next = index + 1;
                    return Err(error);
                }
                found => return found,
            }
        }
        Ok(None)
    }

    #[cold]
    fn drop_reader(&mut self, index: usize) {
        self.poller.remove(self.readers.remove(index).wire());
    }

    #[cold]
    fn take_news(&mut self) -> Result<()> {
        let mut membership = self.member.lock();
        let inbox = &mut membership.role;
        self.missed = self.missed.saturating_add(std::mem::take(&mut inbox.missed));
        while let Some(reader) = inbox.readers.first() {
            self.poller.add(reader.wire(), Interest::Input, WIRE)?;
            self.readers.push(inbox.readers.remove(0));
        }
        self.has_news.store(0, Ordering::Relaxed);
        drop(membership);
        self.readers.iter_mut().for_each(Reader::check_wire);
        self.next = 0;
        Ok(())
    }

    // The slow path leaves a message that is at hand to the fast one. A sample that could come
    // from either would be copied through memory, which costs more than all else.
    #[inline(always)]
    pub fn receive(&mut self, timeout: Option<Duration>) -> Result<Sample> {
        loop {
            if let Some(sample) = self.take_at_hand() {
                return Ok(sample);
            }
            let mut found = None;
            self.await_sample(timeout, &mut found)?;
            if let Some(Sample { found: Found { hold, bytes, sequence }, missed }) = found {
                return Ok(Sample { found: Found { hold, bytes, sequence }, missed });
            }
        }
    }

    /// Returns with a sample in `found`, or with one at hand.
    #[inline(never)]
    fn await_sample(
        &mut self,
        timeout: Option<Duration>,
        found: &mut Option<Sample>,
    ) -> Result<()> {
        let wait = self.habit.mode(self.wait_mode());
        if self.glance() == Glance::Nothing
            && std::mem::take(&mut self.streak) > 1
            && wait != Wait::Sleep
        {
            // Messages come faster than one look apart: let the publisher get ahead.
            (0..SLIP).for_each(|_| spin_loop());
        }
        if self.glance() != Glance::Nothing {
            *found = self.look()?;
        }
        if found.is_some() {
            return Ok(());
        }
        let mut pacer = self.habit.pacer(self.wait, self.shares_core, timeout);
        // Apart, or success would be copied through memory like an error, and stall there.
        self.keep_looking(&mut pacer, found)
            .inspect_err(|_| self.habit.learn(pacer.slept_since()))?;
        self.habit.learn(pacer.slept_since());
        Ok(())
    }

    #[inline(always)]
    fn keep_looking(&mut self, pacer: &mut Pacer, found: &mut Option<Sample>) -> Result<()> {
        while found.is_none() {
            match pacer.step() {
                Step::Spin | Step::Check => {}
                Step::Sleep(limit) => {
                    if self.prepare_to_sleep() {
                        self.poll(limit)?;
                    }
                }
                Step::TimedOut => {
                    *found = Some(self.look()?.ok_or(Error::TimedOut)?);
                    break;
                }
            }
            match self.glance() {
                Glance::Nothing => {}
                Glance::AtHand => break,
                Glance::Unknown => *found = self.look()?,
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn glance(&self) -> Glance {
        match &self.readers[..] {
            [reader] if !self.has_news() && self.missed == 0 => reader.glance(),
            _ => Glance::Unknown,
        }
    }

    pub fn wait_mode(&self) -> Wait {
        self.wait.unless(self.shares_core)
    }

    fn has_work(&self) -> bool {
        self.has_news()
            || self.readers.iter().any(|reader| reader.has_ended() || reader.has_unread())
    }

    /// Has every publisher ring. False if there is something to do instead.
    fn prepare_to_sleep(&mut self) -> bool {
        self.readers.iter_mut().for_each(Reader::announce_sleep);
        // Pairs with `Writer::has_sleepers`: it sees the call for attention, or we see its message.
        fence(Ordering::SeqCst);
        if self.readers.iter().any(Reader::needs_heavy_barrier) {
            heavy_barrier();
        }
        !self.has_work()
    }

    /// Disarms the descriptor, and reads what makes it readable.
    pub fn poll(&mut self, limit: Option<Duration>) -> Result<()> {
        self.readiness.disarm();
        let mut limit = limit;
        loop {
            let mut events = self.poller.wait::<32>(limit)?;
            let (count, has_hung_up) = (events.len(), events.any(|event| event.hung_up));
            if has_hung_up {
                self.readers.iter_mut().for_each(Reader::check_wire);
            }
            if count > 0 {
                self.shares_core = self.readers.iter().any(Reader::shares_core);
            }
            // Events that are left behind make no new edge.
            if count < 32 {
                return Ok(());
            }
            limit = Some(Duration::ZERO);
        }
    }

    /// False, and not armed, if a receive has something to do now.
    pub fn arm_if_idle(&mut self) -> bool {
        let is_idle = !self.has_work() && self.prepare_to_sleep();
        if is_idle {
            self.readiness.arm();
        }
        is_idle
    }

    pub fn arm(&mut self) -> Result<()> {
        self.readiness.prepare(&self.poller)?;
        self.poll(Some(Duration::ZERO))?;
        if !self.arm_if_idle() {
            self.readiness.arm();
            self.readiness.raise();
        }
        Ok(())
    }
}
