//! A publisher's state: finding room, waking subscribers, and waiting for them.

use std::time::Duration;

use super::host::Host;
use crate::abi::{MAX_TOPIC_MESSAGE, Message, log};
use crate::control::{Member, Membership};
use crate::error::{Error, Limit, Result};
use crate::handle::{Pacer, Readiness, Step, Wait};
use crate::sys::{Ordering, Poller, failpoint, heavy_barrier, scaled, spin_loop};
use crate::topic::{Draft, MAX_LOANS, Writer};

/// How often a publisher that waits looks at who has stopped reading, in one timeout.
const LOOKS_PER_TIMEOUT: u32 = scaled(8, 1) as u32;
/// Each look at the seats takes a cache line from every subscriber.
const SPINS_PER_LOOK: u32 = scaled(1024, 0) as u32;

pub struct Publishing {
    pub writer: Writer,
    member: Member<Host>,
    pub poller: Poller,
    readiness: Readiness,
    wait: Wait,
    /// If it is lossless.
    timeout: Option<Duration>,
    seats_taken: u64,
    /// The messages at the last collection.
    caught_up: u64,
    /// Whether the last loan found no room.
    was_refused: bool,
    /// The subscribers, as the program last learnt of them.
    count_seen: usize,
}

impl Publishing {
    pub fn new(
        writer: Writer,
        member: Member<Host>,
        poller: Poller,
        wait: Wait,
        timeout: Option<Duration>,
    ) -> Result<Self> {
        let mut readiness = Readiness::default();
        if timeout.is_some() {
            readiness.prepare_timer(&poller)?;
        }
        Ok(Self {
            writer,
            member,
            poller,
            readiness,
            wait,
            timeout,
            seats_taken: 0,
            caught_up: 0,
            was_refused: false,
            count_seen: 0,
        })
    }

    /// `None` if a lossless publisher has to wait.
    #[inline(always)]
    pub fn try_draft(&mut self, len: usize) -> Result<Option<Draft>> {
        self.draft_or(len, |own, draft| own.draft_in_new_block(len, draft))
    }

    /// `None` after `timeout`.
    #[inline(always)]
    pub fn await_draft(&mut self, len: usize, timeout: Option<Duration>) -> Result<Option<Draft>> {
        self.draft_or(len, |own, draft| own.await_new_block(len, timeout, draft))
    }

    // A draft that could also come inside a result would be pieced together in memory, and stall there.
    #[inline(always)]
    fn draft_or(
        &mut self,
        len: usize,
        slow_path: impl FnOnce(&mut Self, &mut Option<Draft>) -> Result<()>,
    ) -> Result<Option<Draft>> {
        if len <= MAX_TOPIC_MESSAGE
            && let Some(draft) = self.writer.draft(len)
        {
            return Ok(Some(draft));
        }
        let mut draft = None;
        slow_path(self, &mut draft)?;
        Ok(draft)
    }

    #[inline(never)]
    fn draft_in_new_block(&mut self, len: usize, draft: &mut Option<Draft>) -> Result<()> {
        if len > MAX_TOPIC_MESSAGE {
            return Err(Error::TooLarge { len, max: MAX_TOPIC_MESSAGE, limit: Limit::Topic });
        }
        if self.writer.loans() >= MAX_LOANS {
            return Err(Error::Invalid(format!(
                "this publisher has {MAX_LOANS} loans out; publish or drop some"
            )));
        }
        self.was_refused = self.writer.must_collect_for(len) && !self.collect()?;
        *draft = (!self.was_refused).then(|| self.writer.draft_apart(len)).transpose()?;
        Ok(())
    }

    #[inline(never)]
    fn await_new_block(
        &mut self,
        len: usize,
        timeout: Option<Duration>,
        draft: &mut Option<Draft>,
    ) -> Result<()> {
        *draft = self.await_goal(timeout, |own| own.try_draft(len), Self::ask_for_room)?;
        Ok(())
    }

    pub fn await_subscribers(&mut self, count: usize, timeout: Option<Duration>) -> Result<usize> {
        let attempt = |own: &mut Self| Ok(Some(own.subscribers()?).filter(|&now| now >= count));
        self.await_goal(timeout, attempt, |_| {})?.ok_or(Error::TimedOut)
    }

    fn await_goal<T>(
        &mut self,
        timeout: Option<Duration>,
        attempt: impl Fn(&mut Self) -> Result<Option<T>>,
        before_sleep: impl Fn(&mut Self),
    ) -> Result<Option<T>> {
        if let Some(goal) = attempt(self)? {
            return Ok(Some(goal));
        }
        let mut pacer = Pacer::new(self.wait_mode(), false, timeout);
        loop {
            match pacer.step() {
                Step::Spin | Step::Check => (0..SPINS_PER_LOOK).for_each(|_| spin_loop()),
                Step::Sleep(limit) => {
                    before_sleep(self);
                    if let Some(goal) = attempt(self)? {
                        return Ok(Some(goal));
                    }
                    self.poll(limit)?;
                }
                Step::TimedOut => return attempt(self),
            }
            if let Some(goal) = attempt(self)? {
                return Ok(Some(goal));
            }
        }
    }

    /// Subscribers have a whole backlog to read before they miss the publisher, so it need not spin.
    pub fn wait_mode(&self) -> Wait {
        self.wait.unless(true)
    }

    /// Has the subscribers ring once there is room. Another attempt must come before a sleep.
    pub fn ask_for_room(&mut self) {
        let Some(timeout) = self.timeout else { return };
        self.writer.log.word(log::WANTED).store(self.writer.overflow(), Ordering::Relaxed);
        failpoint("publisher.topic.asked_for_room");
        // Pairs with `Reader::move_to`: it sees the wish and rings, or we see its cursor.
        heavy_barrier();
        self.readiness.raise_after(timeout / LOOKS_PER_TIMEOUT);
    }

    /// Disarms the descriptor, and reads what makes it readable.
    pub fn poll(&mut self, limit: Option<Duration>) -> Result<()> {
        self.readiness.disarm();
        self.poller.wait::<4>(limit).map(drop)
    }

    pub fn arm(&mut self) -> Result<()> {
        self.readiness.prepare(&self.poller)?;
        self.poll(Some(Duration::ZERO))?;
        self.readiness.arm();
        if self.was_refused {
            self.ask_for_room();
        }
        let has_room = self.was_refused && self.collect()?;
        self.was_refused &= !has_room;
        if self.count_seen != self.subscribers()? || has_room {
            self.readiness.raise();
        }
        Ok(())
    }

    pub fn subscribers(&mut self) -> Result<usize> {
        let mut membership = self.member.lock();
        take_seats(&self.writer, &mut self.seats_taken, &mut membership)?;
        self.count_seen = membership.role.audience.count();
        Ok(self.count_seen)
    }

    /// See [`Writer::publish`].
    #[inline(always)]
    pub fn publish(&mut self, draft: Draft, batch: Option<u32>) -> Result<()> {
        self.writer.publish(draft, batch)?;
        if self.writer.has_sleepers() {
            self.wake_sleepers();
        }
        Ok(())
    }

    #[inline(never)]
    fn wake_sleepers(&mut self) {
        self.writer.acknowledge_sleepers();
        failpoint("publisher.topic.acknowledged");
        let mut membership = self.member.lock();
        // A seat that cannot be taken now is rung when it is.
        let _ = take_seats(&self.writer, &mut self.seats_taken, &mut membership);
        membership.role.audience.ring_sleepers();
        drop(membership);
        if self.writer.is_untidy() && self.collect().is_ok() {
            self.writer.trim();
        }
    }

    /// Frees what nobody needs, and what exceeds the backlog. False if that would lose an awaited message.
    fn collect(&mut self) -> Result<bool> {
        let (writer, mut membership) = (&mut self.writer, self.member.lock());
        let overflow = writer.overflow();
        take_seats(writer, &mut self.seats_taken, &mut membership)?;
        let count = loop {
            let (slowest, awaited) = membership.role.audience.slowest(self.caught_up);
            if let Some(timeout) = self.timeout.filter(|_| awaited < overflow) {
                let overdue =
                    membership.role.audience.time_out(overflow, writer.published(), timeout);
                if overdue.is_empty() {
                    return Ok(false);
                }
                overdue.into_iter().for_each(|token| membership.tell(Message::Overdue(token)));
                self.caught_up = writer.published();
                continue;
            }
            let count = writer.announce_horizon(overflow.max(slowest));
            if !take_seats(writer, &mut self.seats_taken, &mut membership)? {
                break count;
            }
        };
        writer.retire(count);
        take_seats(writer, &mut self.seats_taken, &mut membership)?;
        let audience = &membership.role.audience;
        writer.reuse_all_but(audience.pins(), audience.guests.len());
        self.caught_up = writer.published();
        Ok(true)
    }

    pub fn end(&mut self) {
        self.writer.log.word(log::ENDED).store(1, Ordering::Release);
        failpoint("publisher.topic.announced_end");
        // svcd rings those whose seats are still on their way.
        self.member.lock().role.audience.guests.iter().for_each(|guest| _ = guest.wire.ring());
    }
}

/// True if svcd has sent more than were `taken`.
fn take_seats(writer: &Writer, taken: &mut u64, membership: &mut Membership<Host>) -> Result<bool> {
    // Acquire: those seats are in the socket.
    let sent = writer.log.word(log::SEATS_SENT).load(Ordering::Acquire);
    if sent != *taken {
        membership.serve()?;
    }
    Ok(std::mem::replace(taken, sent) != sent)
}
