//! What a shared client's threads and tasks wait for: answers, room and flushes.

use std::borrow::BorrowMut;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use super::driver::Driven;
use super::loan_queue::LoanQueue;
use super::sleepers::{Sleepers, WaitId};
use super::state::{Core, Side, State};
use super::waiting::Goal;
use crate::abi::{Kind, Place, Quota, Terms, Want};
use crate::client::{Connection, RoomWait, Single, Size, has_news};
use crate::error::{Error, Result};
use crate::handle::{Entered, Kept, Wait};
use crate::quota::Priority;
use crate::sys::{Span, prefetch_to_read, prefetch_to_write};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Answer(u32),
    /// The next item of the stream in this slot, or its end.
    Item(u32),
    /// Room or a flush. Such a sleeper is woken by any event, and looks for itself.
    Target,
    /// To come first in the queue for loans.
    Queue,
}

pub struct ClientSide {
    pub client: Single,
    /// What a driver of several connections needs, which must last as long as this one.
    pub company: Option<Arc<dyn Driven>>,
    queue: LoanQueue,
    /// What sleepers have asked of the target since the last drain, and what it was told.
    wanted: Want,
    announced: Want,
    /// The position after the last post.
    posted_to: u64,
}

impl ClientSide {
    pub fn new(client: Single) -> Self {
        let posted_to = client.connection_unchecked().producer.position();
        let (wanted, announced) = (Want::Nothing, Want::Nothing);
        Self { client, company: None, queue: LoanQueue::default(), wanted, announced, posted_to }
    }

    #[inline]
    fn connection(&self) -> Entered<'_, Connection> {
        self.client.connection_unchecked()
    }

    /// Sends a loan.
    #[inline]
    pub fn send(&mut self, place: &Place, kind: Kind, terms: Terms) -> Result<()> {
        let mut connection = self.client.connection_unchecked();
        let before = connection.producer.position();
        let sent = connection.send(place, kind, terms);
        if kind == Kind::Call {
            // The lock makes this thread wait for each store, so each miss counts in full.
            connection.producer.lane.prefetch_calls(place.slot, prefetch_to_write);
        } else if connection.producer.position() != before {
            self.posted_to = connection.producer.position();
        }
        sent
    }

    fn review_queue_after(&self, delay: Option<Duration>) {
        // Without a timer the queue is merely strict.
        let _ = delay.map(|delay| self.connection().set_alarm(delay));
    }

    /// Call when this client has let go of an element, or the first in the queue has left.
    #[inline]
    pub fn offer_room(&self, sleepers: &mut Sleepers<Cause>) {
        if let Some(first) = self.queue.first() {
            sleepers.wake(first);
        }
    }

    /// From the lease, while nobody waits. Apart from the other ways, its place stays in registers.
    #[inline(always)]
    fn loan_quickly(&self, size: Size) -> Option<(Place, Span)> {
        if self.queue.first().is_some() || size.charged() > self.client.limits.pooled {
            return None;
        }
        let producer = &mut self.connection().producer;
        let place = producer.loan_quickly(size.request(), Quota::for_message(size.charged()))?;
        Some((place, producer.lane.request(&place)))
    }

    /// Loans at once, unless that would take the room that the first in the queue waits for.
    pub fn try_loan(
        &mut self,
        size: Size,
        sleepers: &mut Sleepers<Cause>,
    ) -> Result<(Place, Span)> {
        if let Some(space) = self.loan_quickly(size) {
            return Ok(space);
        }
        self.client.limits.check(size)?;
        let mut connection = self.connection();
        let mut loan = |size, priority| {
            let mut room = RoomWait::new(size, priority);
            connection.attempt(&mut room)?.ok_or_else(|| connection.refuse(&room))
        };
        let set_aside =
            self.queue.first_size().map(|size| loan(size, Priority::Woken)).transpose()?;
        let place = loan(size, Priority::Try);
        if let Some(set_aside) = set_aside {
            // CT may take a loan that nobody has seen.
            let _ = connection.producer.release(set_aside.slot);
            self.offer_room(sleepers);
        }
        place.map(|place| (place, connection.producer.lane.request(&place)))
    }

    fn ask_for(&mut self, want: Want) -> Cause {
        self.wanted = self.wanted.or(want);
        Cause::Target
    }
}

impl Core<ClientSide> {
    /// Gives up on a call.
    pub fn abandon(&self, call: Place) {
        if let Ok(mut locked) = self.lock() {
            let state = &mut *locked;
            state.side.connection().producer.abandon(call.slot);
            state.side.offer_room(&mut state.sleepers);
        }
    }
}

impl Side for ClientSide {
    type Cause = Cause;

    fn wait_mode(&mut self) -> Wait {
        self.connection().wait_mode()
    }

    fn is_queued(cause: Cause) -> bool {
        cause == Cause::Queue
    }

    fn drain(&mut self, sleepers: &mut Sleepers<Cause>) {
        // The sleepers' own attempts meet an error again.
        let _ = self.connection().drain();
        self.wanted = Want::Nothing;
        let (next_review, all_may_try) = self.queue.review();
        self.review_queue_after(next_review);
        sleepers.wake_if(|cause| cause == Cause::Target);
        if all_may_try {
            sleepers.wake_the_queued();
        }
        // First without arming, which costs a barrier and a ring, in case nobody is left.
        wake_the_answered(&self.connection(), sleepers);
    }

    fn settle(&mut self, sleepers: &mut Sleepers<Cause>, _spinners: u32) {
        let mut connection = self.client.connection_unchecked();
        if !connection.is_armed() || self.announced != self.wanted {
            self.announced = self.wanted;
            connection.arm(self.wanted);
            wake_the_answered(&connection, sleepers);
        }
    }
}

fn wake_the_answered(connection: &Connection, sleepers: &mut Sleepers<Cause>) {
    if connection.producer.is_cut_off() {
        return sleepers.wake_all();
    }
    sleepers.wake_if(|cause| match cause {
        Cause::Answer(slot) => connection.producer.has_answer(slot),
        Cause::Item(slot) => has_news(&connection.producer, slot),
        Cause::Target | Cause::Queue => false,
    });
}

/// The answer to the call at a place. Gives the reply's bytes.
pub struct Answer<'a>(pub &'a mut Option<Place>);

impl Goal<ClientSide> for Answer<'_> {
    type Output = (u32, Span);

    #[inline]
    fn attempt(&mut self, state: &mut State<ClientSide>, _: WaitId) -> Result<Option<(u32, Span)>> {
        let place = self.0.ok_or_else(crate::client::collected_twice)?;
        let mut connection = state.side.connection();
        if !connection.has_answer(place.slot)? {
            return Ok(None);
        }
        *self.0 = None;
        connection.producer.lane.prefetch_calls(place.slot, prefetch_to_read);
        let reply = connection.collect(place);
        drop(connection);
        if reply.is_err() {
            state.side.offer_room(&mut state.sleepers);
        }
        Ok(Some((place.slot, reply?)))
    }

    fn is_worth_a_first_look(&self) -> bool {
        false
    }

    fn before_sleep(&mut self, _: &mut ClientSide) -> Cause {
        self.0.map_or(Cause::Target, |place| Cause::Answer(place.slot))
    }
}

/// The next item of the stream at a place, or its end.
pub struct Item<P>(pub P);

impl<P: BorrowMut<Option<Place>>> Goal<ClientSide> for Item<P> {
    type Output = Option<Kept>;

    fn attempt(
        &mut self,
        state: &mut State<ClientSide>,
        _: WaitId,
    ) -> Result<Option<Self::Output>> {
        let item = state.side.connection().next_item(self.0.borrow_mut());
        if self.0.borrow().is_none() {
            state.side.offer_room(&mut state.sleepers);
        }
        Ok(if let Poll::Ready(item) = item? { Some(item) } else { None })
    }

    fn before_sleep(&mut self, _: &mut ClientSide) -> Cause {
        self.0.borrow().map_or(Cause::Target, |place| Cause::Item(place.slot))
    }
}

/// A loan.
pub struct Room {
    size: Size,
    wait: RoomWait,
    /// Whether it was refused at the head of the queue, and so waits on the target.
    is_asking: bool,
    /// Whether the next attempt is the last before a sleep.
    is_falling_asleep: bool,
    is_queued: bool,
}

impl Room {
    #[inline]
    pub fn new(size: Size) -> Self {
        let wait = RoomWait::new(size, Priority::Patient);
        Self { size, wait, is_asking: false, is_falling_asleep: false, is_queued: false }
    }
}

impl Goal<ClientSide> for Room {
    type Output = (Place, Span);

    #[inline]
    fn attempt(
        &mut self,
        state: &mut State<ClientSide>,
        id: WaitId,
    ) -> Result<Option<(Place, Span)>> {
        let side = &mut state.side;
        if let Some(space) = side.loan_quickly(self.size) {
            return Ok(Some(space));
        }
        side.client.limits.check(self.size)?;
        if side.queue.admits(id) {
            let mut connection = side.client.connection_unchecked();
            if let Some(place) = connection.attempt(&mut self.wait)? {
                return Ok(Some((place, connection.producer.lane.request(&place))));
            }
            // One that has had its try goes back to waiting for the head of the queue.
            self.is_asking = side.queue.first().is_none_or(|first| first == id);
        }
        if std::mem::take(&mut self.is_falling_asleep) && !self.wait.may_sleep() {
            state.sleepers.wake(id);
        }
        if !std::mem::replace(&mut self.is_queued, true) {
            side.queue.join(id, self.size);
        }
        Ok(None)
    }

    fn before_sleep(&mut self, side: &mut ClientSide) -> Cause {
        if !self.is_asking {
            let delay = side.queue.watch();
            side.review_queue_after(delay);
            return Cause::Queue;
        }
        self.is_falling_asleep = true;
        let want = self.wait.want(&mut side.connection().producer);
        // Without one, other threads' and tasks' guards are in the way, and they offer the room.
        side.ask_for(want.unwrap_or(Want::Nothing))
    }

    fn after_sleep(&mut self) {
        if self.is_asking {
            self.wait.has_waited();
        }
    }

    fn is_worth_spinning(&self) -> bool {
        self.is_asking
    }

    #[inline]
    fn leave(&mut self, state: &mut State<ClientSide>, id: WaitId) {
        if self.is_queued {
            let was_first = state.side.queue.first() == Some(id);
            state.side.queue.leave(id);
            if was_first {
                self.wait.give_up(&mut state.side.connection().producer);
                state.side.offer_room(&mut state.sleepers);
            }
        }
    }

    fn timeout_error(&self) -> Error {
        self.wait.error()
    }
}

/// The release of every post that was sent before the wait began. Later ones do not
/// count, or a flush could last as long as others go on posting.
#[derive(Default)]
pub struct Flush {
    /// The position after those posts, and what the count of released posts then reads.
    end: Option<(u64, u32)>,
}

impl Goal<ClientSide> for Flush {
    type Output = ();

    fn attempt(&mut self, state: &mut State<ClientSide>, _: WaitId) -> Result<Option<()>> {
        let mut connection = state.side.connection();
        let (position, _) = *self.end.get_or_insert_with(|| {
            if connection.producer.refresh() > 0 {
                connection.producer.alert_target(true);
            }
            (state.side.posted_to, connection.producer.posted())
        });
        Ok(connection.has_flushed(position)?.then_some(()))
    }

    fn before_sleep(&mut self, side: &mut ClientSide) -> Cause {
        let mut connection = side.connection();
        let want = match self.end {
            Some((_, until)) if !connection.producer.released().has_reached(until) => {
                Want::Progress { until }
            }
            // Later posts were released first, or the last release is under way.
            _ => connection.producer.want_next_release().unwrap_or(Want::Nothing),
        };
        drop(connection);
        side.ask_for(want)
    }
}
