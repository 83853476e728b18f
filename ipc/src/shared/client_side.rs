//! What a shared client's threads and tasks wait for: answers, room and flushes.

use std::time::Duration;

use super::line::Line;
use super::monitor::{Side, State};
use super::sleepers::{Sleepers, Ticket};
use super::waiting::Goal;
use crate::client::{Session, Size, is_shortage};
use crate::error::{Error, Result};
use crate::protocol::admission::Manner;
use crate::protocol::producer::Refusal;
use crate::protocol::quota::{Quota, Shortage};
use crate::protocol::words::{Kind, Place, Want};
use crate::sys::fork::Entered;
use crate::sys::{Span, prefetch_to_read, prefetch_to_write};
use crate::wait::Wait;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Answer(u32),
    /// Room or a flush. Such a sleeper is woken by any event, and looks for itself.
    Target,
    /// To come first in the line for room.
    Line,
}

pub struct ClientSide {
    pub client: crate::Client,
    line: Line,
    /// What sleepers have asked of the target since the last drain, and what it was told.
    wanted: Want,
    announced: Want,
    /// The position after the last post.
    posted_to: u64,
}

impl ClientSide {
    pub fn new(client: crate::Client) -> Self {
        let posted_to = client.session_at_home().producer.position();
        let (wanted, announced) = (Want::Nothing, Want::Nothing);
        Self { client, line: Line::default(), wanted, announced, posted_to }
    }

    #[inline]
    fn session(&self) -> Entered<'_, Session> {
        self.client.session_at_home()
    }

    /// Sends a loan.
    #[inline]
    pub fn send(&mut self, place: &Place, kind: Kind) -> Result<()> {
        let mut session = self.client.session_at_home();
        let before = session.producer.position();
        let sent = session.send(place, kind);
        if kind == Kind::Call {
            // The lock makes this thread wait for each store, so each miss counts in full.
            session.producer.lane.prefetch_calls(place.slot, prefetch_to_write);
        } else if session.producer.position() != before {
            self.posted_to = session.producer.position();
        }
        sent
    }

    fn review_line_after(&self, delay: Option<Duration>) {
        // Without a timer the line is merely strict.
        let _ = delay.map(|delay| self.session().set_alarm(delay));
    }

    /// Call when this client has let go of an element, or the first in line has left.
    #[inline]
    pub fn offer_room(&self, sleepers: &mut Sleepers<Cause>) {
        if let Some(first) = self.line.first() {
            sleepers.wake(first);
        }
    }

    fn ask_for(&mut self, want: Want) -> Cause {
        self.wanted = self.wanted.or(want);
        Cause::Target
    }
}

impl Side for ClientSide {
    type Cause = Cause;

    fn manner_of_waiting(&mut self) -> Wait {
        self.session().manner_of_waiting()
    }

    fn drain(&mut self, sleepers: &mut Sleepers<Cause>) {
        // The sleepers' own attempts meet an error again.
        let _ = self.session().drain();
        self.wanted = Want::Nothing;
        let (next_review, all_may_try) = self.line.review();
        self.review_line_after(next_review);
        sleepers.wake_if(|cause| cause == Cause::Target || (all_may_try && cause == Cause::Line));
        // First without arming, which costs a barrier and a ring, in case nobody is left.
        wake_the_answered(&self.session(), sleepers);
    }

    fn settle(&mut self, sleepers: &mut Sleepers<Cause>, _spinners: u32) {
        let mut session = self.client.session_at_home();
        if !session.is_armed() || self.announced != self.wanted {
            self.announced = self.wanted;
            session.arm(self.wanted);
            wake_the_answered(&session, sleepers);
        }
    }
}

fn wake_the_answered(session: &Session, sleepers: &mut Sleepers<Cause>) {
    let is_cut_off = session.producer.is_cut_off();
    sleepers.wake_if(|cause| {
        is_cut_off || matches!(cause, Cause::Answer(slot) if session.producer.has_answer(slot))
    });
}

/// The answer to the call at a place. Gives the reply's bytes.
pub struct Answer<'a>(pub &'a mut Option<Place>);

impl Goal<ClientSide> for Answer<'_> {
    type Output = (u32, Span);

    #[inline]
    fn attempt(&mut self, state: &mut State<ClientSide>, _: Ticket) -> Result<Option<(u32, Span)>> {
        let place = self.0.ok_or_else(crate::client::collected_twice)?;
        let mut session = state.side.session();
        if !session.has_answer(place.slot)? {
            return Ok(None);
        }
        *self.0 = None;
        session.producer.lane.prefetch_calls(place.slot, prefetch_to_read);
        let reply = session.collect(place);
        drop(session);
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

/// A loan.
pub struct Room {
    size: Size,
    manner: Manner,
    /// Why the last attempt failed, unless it was for others in line.
    refusal: Option<Refusal>,
    /// The refusal that the target was last asked to end.
    asked_about: Option<Refusal>,
    is_in_line: bool,
}

impl Room {
    #[inline]
    pub fn new(size: Size) -> Self {
        Self { size, manner: Manner::Patient, refusal: None, asked_about: None, is_in_line: false }
    }

    fn cost(&self) -> Quota {
        Quota::for_message(self.size.charged())
    }

    fn ask(&mut self, session: &mut Session) -> Result<Option<Place>> {
        let refusal = match session.producer.loan(self.size.request(), self.cost(), self.manner) {
            Ok(place) => return Ok(Some(place)),
            Err(refusal) if is_shortage(refusal) => refusal,
            Err(refusal) => return Err(session.explain(refusal)),
        };
        if self.refusal.replace(refusal).is_none() {
            session.producer.alert_target(true);
            self.manner = session.manner_of_retrying();
        }
        Ok(None)
    }
}

impl Goal<ClientSide> for Room {
    type Output = (Place, Span);

    #[inline]
    fn attempt(
        &mut self,
        state: &mut State<ClientSide>,
        ticket: Ticket,
    ) -> Result<Option<(Place, Span)>> {
        let side = &mut state.side;
        side.client.check_size(self.size)?;
        if side.line.admits(ticket) {
            let mut session = side.client.session_at_home();
            let quick = session.producer.loan_quickly(self.size.request(), self.cost());
            if let Some(place) = quick.map_or_else(|| self.ask(&mut session), |_| Ok(quick))? {
                self.refusal = None;
                return Ok(Some((place, session.producer.lane.request(&place))));
            }
            // One that has had its try goes back to waiting for its turn.
            self.refusal.take_if(|_| side.line.first().is_some_and(|first| first != ticket));
        }
        if self.asked_about.take().is_some_and(|asked| Some(asked) != self.refusal) {
            // It would sleep for the wrong thing.
            state.sleepers.wake(ticket);
        }
        if !std::mem::replace(&mut self.is_in_line, true) {
            side.line.join(ticket);
        }
        Ok(None)
    }

    fn before_sleep(&mut self, side: &mut ClientSide) -> Cause {
        let Some(refusal) = self.refusal else {
            let delay = side.line.watch();
            side.review_line_after(delay);
            return Cause::Line;
        };
        self.asked_about = Some(refusal);
        let want = side.session().producer.want_room(self.cost(), refusal, self.manner);
        // Without one, other threads' and tasks' guards are in the way, and they offer the room.
        side.ask_for(want.unwrap_or(Want::Nothing))
    }

    fn after_sleep(&mut self) {
        if self.refusal.is_some() {
            self.manner = Manner::Firm;
        }
    }

    fn is_worth_spinning(&self) -> bool {
        self.refusal.is_some()
    }

    #[inline]
    fn leave(&mut self, state: &mut State<ClientSide>, ticket: Ticket) {
        if self.is_in_line {
            let was_first = state.side.line.first() == Some(ticket);
            state.side.line.leave(ticket);
            if self.refusal.is_some() {
                state.side.session().producer.stop_waiting_for_room();
            }
            if was_first {
                state.side.offer_room(&mut state.sleepers);
            }
        }
    }

    fn timeout_error(&self) -> Error {
        match self.refusal {
            Some(Refusal::Pool(Shortage::Buffers) | Refusal::Lane(Shortage::Buffers)) => {
                Error::BuffersFull
            }
            _ => Error::QueueFull,
        }
    }
}

/// The release of every post that was sent before the wait began. Later ones do not
/// count, or a flush could last as long as others go on posting.
#[derive(Default)]
pub struct Flush {
    /// The position after those posts, and what the count of released posts then reads.
    end: Option<(u64, u32)>,
    /// That count at the last sleep, if it had got so far.
    slept_at: Option<u32>,
}

impl Goal<ClientSide> for Flush {
    type Output = ();

    fn attempt(&mut self, state: &mut State<ClientSide>, _: Ticket) -> Result<Option<()>> {
        let mut session = state.side.session();
        let (position, _) = *self.end.get_or_insert_with(|| {
            if session.producer.refresh() > 0 {
                session.producer.alert_target(true);
            }
            (state.side.posted_to, session.producer.posted())
        });
        Ok(session.has_flushed(position)?.then_some(()))
    }

    fn before_sleep(&mut self, side: &mut ClientSide) -> Cause {
        let released = side.session().producer.released();
        let until = match self.end {
            Some((_, count)) if !released.has_reached(count) => count,
            // Either the target is in the middle of the last release, or it has released
            // later posts first. One wake-up tells which.
            _ => {
                let count = released.count_after(0);
                released.count_after((self.slept_at.replace(count) == Some(count)).into())
            }
        };
        side.ask_for(Want::Progress { until })
    }
}
