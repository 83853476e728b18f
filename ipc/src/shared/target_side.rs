//! What a shared target's threads and tasks wait for: the next message, and room in a stream.

use super::sleepers::{Sleepers, WaitId};
use super::state::{Side, State};
use super::waiting::Goal;
use crate::abi::Extent;
use crate::error::Result;
use crate::handle::Wait;
use crate::sys::Span;
use crate::target::{Arrival, Peer, StreamId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Message,
    /// Or room in one of several streams.
    MessageOrRoom,
    Room(StreamId),
}

pub struct TargetSide(pub crate::Target);

impl Side for TargetSide {
    type Cause = Cause;

    fn wait_mode(&mut self) -> Wait {
        self.0.dispatcher_unchecked().wait_mode()
    }

    fn drain(&mut self, _: &mut Sleepers<Cause>) {
        // The next receive meets an error again.
        let _ = self.0.dispatcher_unchecked().drain();
    }

    fn settle(&mut self, sleepers: &mut Sleepers<Cause>, spinners: u32) {
        let mut dispatcher = self.0.dispatcher_unchecked();
        let receives = |cause| !matches!(cause, Cause::Room(_));
        if spinners == 0
            && !dispatcher.is_fully_armed()
            && sleepers.any(receives)
            && !dispatcher.arm_if_idle()
        {
            // It wakes the next, if there is more to do when it leaves.
            sleepers.wake_enough_for_one(receives);
        }
        // Last, as arming may hear a ring.
        if dispatcher.streams.take_heard() {
            sleepers.wake_if(|cause| match cause {
                Cause::Message => false,
                Cause::MessageOrRoom => true,
                Cause::Room(stream) => !dispatcher.still_waits(stream),
            });
        }
    }
}

/// A message, with what can be asked of it even in a forked child.
#[derive(Clone, Copy)]
pub struct Received {
    pub arrival: Arrival,
    pub sender: Peer,
    pub reply_capacity: usize,
    pub is_stream: bool,
}

/// The next message.
#[derive(Default)]
pub struct Message {
    /// Whether to withhold the sender's later messages, until [`Self::let_go_of`] names it.
    pub is_exclusive: bool,
    pub let_go_of: Option<u32>,
}

impl Goal<TargetSide> for Message {
    type Output = Received;

    #[inline]
    fn attempt(&mut self, state: &mut State<TargetSide>, _: WaitId) -> Result<Option<Received>> {
        let target = &state.side.0;
        if let Some(account) = self.let_go_of.take() {
            target.dispatcher_unchecked().lanes.let_go_of(account);
        }
        let Some(request) = target.try_receive()? else { return Ok(None) };
        let (sender, reply_capacity, is_stream) =
            (request.sender(), request.reply_capacity(), request.is_stream());
        let arrival = request.into_arrival();
        if self.is_exclusive {
            target.dispatcher_unchecked().withhold(arrival.account);
        }
        Ok(Some(Received { arrival, sender, reply_capacity, is_stream }))
    }

    fn before_sleep(&mut self, _: &mut TargetSide) -> Cause {
        Cause::Message
    }
}

/// The next message, or news that one of these streams is worth another try.
pub struct MessageOrRoom<I>(pub I);

impl<I: Iterator<Item = StreamId> + Clone> Goal<TargetSide> for MessageOrRoom<I> {
    type Output = Option<Received>;

    fn attempt(
        &mut self,
        state: &mut State<TargetSide>,
        id: WaitId,
    ) -> Result<Option<Self::Output>> {
        Ok(match Message::default().attempt(state, id)? {
            Some(received) => Some(Some(received)),
            None => {
                let mut dispatcher = state.side.0.dispatcher_unchecked();
                self.0.clone().any(|stream| !dispatcher.still_waits(stream)).then_some(None)
            }
        })
    }

    fn before_sleep(&mut self, _: &mut TargetSide) -> Cause {
        Cause::MessageOrRoom
    }
}

/// The loan of a stream's next item, of so many bytes.
pub struct ItemRoom(pub StreamId, pub usize);

impl Goal<TargetSide> for ItemRoom {
    type Output = (Extent, Span);

    fn attempt(
        &mut self,
        state: &mut State<TargetSide>,
        _: WaitId,
    ) -> Result<Option<Self::Output>> {
        state.side.0.dispatcher_unchecked().loan_item_if_room(self.0, self.1)
    }

    fn before_sleep(&mut self, side: &mut TargetSide) -> Cause {
        side.0.dispatcher_unchecked().ask_for_room(self.0);
        Cause::Room(self.0)
    }

    /// A spinner is counted on to receive.
    fn is_worth_spinning(&self) -> bool {
        false
    }
}
