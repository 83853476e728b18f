//! What a shared target's threads and tasks wait for: the next message.

use super::sleepers::{Sleepers, WaitId};
use super::state::{Side, State};
use super::waiting::Goal;
use crate::error::Result;
use crate::handle::Wait;
use crate::target::{Arrival, Peer};

pub struct TargetSide(pub crate::Target);

impl Side for TargetSide {
    type Cause = ();

    fn wait_mode(&mut self) -> Wait {
        self.0.dispatcher_unchecked().wait_mode()
    }

    fn drain(&mut self, _: &mut Sleepers<()>) {
        // The next receive meets an error again.
        let _ = self.0.dispatcher_unchecked().drain();
    }

    fn settle(&mut self, sleepers: &mut Sleepers<()>, spinners: u32) {
        let mut dispatcher = self.0.dispatcher_unchecked();
        if spinners == 0 && !dispatcher.is_fully_armed() && !dispatcher.arm_if_idle() {
            // It wakes the next, if there is more to do when it leaves.
            sleepers.wake_enough_for_one();
        }
    }
}

/// A message, with what can be asked of it even in a forked child.
#[derive(Clone, Copy)]
pub struct Received {
    pub arrival: Arrival,
    pub sender: Peer,
    pub reply_capacity: usize,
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
        let (sender, reply_capacity) = (request.sender(), request.reply_capacity());
        let arrival = request.into_arrival();
        if self.is_exclusive {
            target.dispatcher_unchecked().withhold(arrival.account);
        }
        Ok(Some(Received { arrival, sender, reply_capacity }))
    }

    fn before_sleep(&mut self, _: &mut TargetSide) {}
}
