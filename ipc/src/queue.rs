//! A target's queue as svcd sees it, which it can while the target is stopped.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::control::LaneInfo;

/// How far an element has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ElementState {
    /// Its client is still writing it.
    Loaned,
    /// A post that the target has yet to finish with.
    Posted,
    /// A call that the target has yet to answer.
    Called,
    /// A call whose client has yet to collect or return the reply.
    Answered,
}

/// An element in use, as it stood when [`Svc::queue`](crate::Svc::queue) looked.
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Element {
    pub(crate) sequence: u64,
    pub(crate) state: u32,
    pub(crate) client: LaneInfo,
}

impl Element {
    /// The message's number among its client's, from 1. `None` for a loan.
    pub fn sequence(&self) -> Option<u64> {
        (self.state() != ElementState::Loaned).then_some(self.sequence)
    }

    /// How far it has come.
    pub fn state(&self) -> ElementState {
        use ElementState::*;
        [Posted, Called, Answered]
            .into_iter()
            .find(|&state| state as u32 == self.state)
            .unwrap_or(Loaned)
    }

    /// The name that its client gave itself.
    pub fn job(&self) -> String {
        self.client.job.text()
    }

    /// Its client's process, as svcd sees it.
    pub fn pid(&self) -> u32 {
        self.client.pid
    }

    /// Its client's effective user.
    pub fn uid(&self) -> u32 {
        self.client.uid
    }
}
