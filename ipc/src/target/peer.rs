//! Who sent a message.

use crate::abi::LaneInfo;

/// The client that sent a message. The user, group and process come from the kernel.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    connection: u64,
    info: LaneInfo,
}

impl Peer {
    pub(super) fn new(connection: u64, info: LaneInfo) -> Self {
        Self { connection, info }
    }

    /// A number for the client's connection, which this target never gives to another.
    pub fn connection(&self) -> u64 {
        self.connection
    }

    /// The client's process, as svcd sees it. 0 if it is outside svcd's PID namespace.
    pub fn pid(&self) -> u32 {
        self.info.pid
    }

    /// The client's effective user.
    pub fn uid(&self) -> u32 {
        self.info.uid
    }

    /// The client's effective group.
    pub fn gid(&self) -> u32 {
        self.info.gid
    }

    /// Whether the client's user is this target's own or svcd's. Nobody else should be
    /// able to give it orders.
    pub fn may_operate(&self) -> bool {
        self.info.may_operate != 0
    }

    /// Whether the client is on another node. The process, user and group are then those of
    /// the gateway here, and [`Self::may_operate`] holds only if that gateway allows it.
    pub fn is_remote(&self) -> bool {
        self.info.is_remote != 0
    }

    /// The name that the client gave itself.
    pub fn job(&self) -> String {
        self.info.job.text()
    }
}
