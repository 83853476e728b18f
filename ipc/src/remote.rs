//! What a gateway needs beyond the public API. For crossmem-gateway alone, and not a stable
//! interface.

use crate::error::{Absence, Error};
use crate::protocol::words::Answer;
use crate::shared::Request;
use crate::{ClientOptions, TargetInfo, TargetOptions};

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
}

impl Failure {
    /// `None` stands for a plain rejection.
    pub fn from_code(code: u32) -> Option<Self> {
        let all = [Self::Unreachable, Self::Gone, Self::NoReply, Self::QueueFull, Self::Expired];
        all.into_iter().find(|&failure| failure as u32 == code)
    }

    #[cold]
    pub(crate) fn error(code: u32, id: u16) -> Error {
        match Self::from_code(code) {
            Some(Self::Unreachable) => Error::NotActive { id, cause: Absence::Unreachable },
            Some(Self::Gone) => Error::NotActive { id, cause: Absence::Gone },
            Some(Self::NoReply) => Error::NoReply { id },
            Some(Self::QueueFull) => Error::QueueFull,
            Some(Self::Expired) => Error::Expired,
            None => Error::Rejected,
        }
    }
}

/// Registers as a proxy for a target on `node`. A proxy gives way to any target of this
/// node with its ID, and leaves no stale entry.
pub fn standing_in(mut options: TargetOptions, node: &str) -> TargetOptions {
    options.node = node.into();
    options
}

/// Connects for a client on another node. It reaches only a target with LOCAL=NO.
pub fn relaying(mut options: ClientOptions, may_operate: bool) -> ClientOptions {
    options.relay = Some(may_operate);
    options
}

/// Tells this run of a target from every other.
pub fn token(target: &TargetInfo) -> u64 {
    target.0.token
}

/// Answers a call with a failure.
pub fn fail(call: Request, failure: Failure) {
    assert!(call.is_call(), "a post takes no answer");
    // If the proxy has been forced out, the client hears of that instead.
    let _ = call.answer(Answer::Failed(failure as u32));
}

/// Lets go of a post without confirming it, for a proxy that is ending.
pub fn abandon(post: Request) {
    post.abandon();
}
