//! The rows in which svcd describes clients and their elements.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::entry::Name;

/// A client, as svcd describes it to a target.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
#[allow(missing_docs)]
pub struct LaneInfo {
    pub account: u32,
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
    /// 1 if its user is the target's or svcd's.
    pub may_operate: u16,
    /// 1 if it is a gateway's, for a client on another node.
    pub is_remote: u16,
    pub job: Name,
}

/// One live client, in a census.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct ClientRow {
    /// The token of its target's entry.
    pub target: u64,
    /// Calls and posts sent since this svcd first saw it.
    pub messages: u64,
    /// Elements that this svcd has taken back from it after CT.
    pub timeouts: u64,
    /// Messages and loans.
    pub elements_in_use: u32,
    /// The buffer space that those take.
    pub bytes_in_use: u32,
    /// Who it is.
    pub lane: LaneInfo,
    /// Zeros.
    pub reserved: [u8; 12],
    /// The bytes of its large requests and replies.
    pub large_bytes: u64,
}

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
