//! The codes with which a gateway's proxy answers a call.

use crate::error::{Absence, Error};

/// Why a call to another node got no reply. The numbers are part of the layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The call did not get there.
    Unreachable = 1,
    /// The target has ended.
    Gone = 2,
    /// The call may or may not have run.
    NoReply = 3,
    /// Too much waits for the target already.
    QueueFull = 4,
    /// The gateway there was frozen past CT.
    Expired = 5,
    /// It asked for a stream, and has not run.
    Stream = 6,
}

impl Failure {
    /// `None` stands for a plain rejection.
    pub fn from_code(code: u32) -> Option<Self> {
        use Failure::*;
        let all = [Unreachable, Gone, NoReply, QueueFull, Expired, Stream];
        all.into_iter().find(|&failure| failure as u32 == code)
    }

    #[cold]
    pub(crate) fn error(code: u32, id: u16) -> Error {
        match Self::from_code(code) {
            Some(Self::Unreachable) => Error::not_active(id, Absence::Unreachable),
            Some(Self::Gone) => Error::not_active(id, Absence::Gone).after_sending(),
            Some(Self::NoReply) => Error::NoReply { id },
            Some(Self::QueueFull) => Error::QueueFull,
            Some(Self::Expired) => Error::Expired,
            Some(Self::Stream) => Error::Invalid(format!(
                "target {id} is on another node, and the gateway carries no streams; use calls"
            )),
            None => Error::Rejected,
        }
    }
}
