//! An entry of the ID table, as users get it.

use std::time::Duration;

use crate::abi::{Details, Entry};
use crate::control::Address;

/// An entry of the ID table, as it stood when it was read.
#[derive(Clone, Debug)]
pub struct TargetInfo(pub(crate) Entry, pub(crate) Details);

impl TargetInfo {
    /// The ID that clients connect to, or 0 if it has a name.
    pub fn id(&self) -> u16 {
        self.0.id
    }

    /// The name that clients connect to.
    pub fn name(&self) -> Option<&str> {
        self.1.naming.name()
    }

    /// The name, or else the ID.
    pub fn address(&self) -> Address {
        Address::of(self.id(), self.name())
    }

    /// Whether others can share that name.
    pub fn is_member(&self) -> bool {
        self.1.naming.is_member()
    }

    /// The cluster member, or 0.
    pub fn nucid(&self) -> u16 {
        self.0.nucid
    }

    /// The job name.
    pub fn job(&self) -> String {
        self.0.job.text()
    }

    /// The tag with which the target says what it serves, or zeros.
    pub fn kind(&self) -> [u8; 8] {
        self.0.kind
    }

    /// What it [says](crate::TargetOptions::message_type) that its messages are.
    pub fn message_type(&self) -> Option<String> {
        self.1.message_type.text()
    }

    /// The node that the target runs on, if that is not this one. The process, the pool
    /// and the counts are then those of the gateway here.
    pub fn node(&self) -> Option<String> {
        self.0.is_proxy().then(|| self.0.node.text())
    }

    /// The target's process, as svcd sees it.
    pub fn pid(&self) -> u32 {
        self.0.pid
    }

    /// The target's user.
    pub fn uid(&self) -> u32 {
        self.0.uid
    }

    /// Whether the target ended abnormally and left this entry behind.
    pub fn is_stale(&self) -> bool {
        self.0.stale != 0
    }

    /// Whether the target is hidden from other machines.
    pub fn is_local(&self) -> bool {
        self.0.is_local()
    }

    /// The most messages in flight, over all clients.
    #[doc(alias = "NC")]
    pub fn elements(&self) -> u32 {
        self.0.elements
    }

    /// The size of the pool, in buffers of 4096 bytes.
    #[doc(alias = "NAB")]
    pub fn buffers(&self) -> u32 {
        self.0.buffers
    }

    /// The largest request or reply, in bytes.
    #[doc(alias = "LU")]
    pub fn max_message(&self) -> usize {
        self.0.elastic.limits().map_or(self.0.max_message as usize, |limits| limits.max_message)
    }

    /// The memory limit in bytes, if the target is elastic.
    pub fn memory_limit(&self) -> Option<usize> {
        self.0.elastic.limits().map(|limits| limits.memory_limit)
    }

    /// The bytes of messages and loans, in the buffers or beyond them, to the next 4096.
    pub fn bytes_in_use(&self) -> u64 {
        self.0.bytes_in_use()
    }

    /// How long an element may wait on its client.
    #[doc(alias = "CT")]
    pub fn timeout(&self) -> Duration {
        self.0.timeout()
    }

    /// Messages and loans. Cached quota is not counted.
    pub fn elements_in_use(&self) -> u32 {
        self.0.elements_in_use
    }

    /// The buffers that those fill, packed back to back.
    pub fn buffers_in_use(&self) -> u32 {
        self.0.buffers_in_use
    }

    /// Live clients.
    pub fn clients(&self) -> u32 {
        self.0.clients
    }

    /// The client process that uses the largest share of the elements or of the buffers, as
    /// svcd sees it. It names a client that floods or hoards.
    pub fn top_client(&self) -> Option<u32> {
        Some(self.0.top_client).filter(|&pid| pid != 0)
    }

    /// Elements that have been taken back from clients after the timeout.
    pub fn timeouts(&self) -> u64 {
        self.0.timeouts
    }
}
