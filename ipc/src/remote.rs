//! What a gateway needs beyond the public API. For crossmem-gateway alone, and not a stable
//! interface.

use crate::abi::{Answer, Party};
use crate::client::ClientOptions;
use crate::error::Result;
use crate::inspect::TargetInfo;
use crate::publisher::PublisherOptions;
use crate::shared::{Publisher, Request};
use crate::subscriber::SubscriberOptions;
use crate::target::TargetOptions;

pub use crate::abi::Failure;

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

/// LU as a client of the first release sees it.
pub fn fixed_max_message(target: &TargetInfo) -> u32 {
    target.0.max_message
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

/// Publishes for a publisher on another node, to the subscribers that are not local.
pub fn importing(options: PublisherOptions) -> PublisherOptions {
    options.local(false).flag(Party::RELAY, true)
}

/// Subscribes for other nodes, to this node's publishers that are not local.
pub fn exporting(options: SubscriberOptions) -> SubscriberOptions {
    options.local(false).flag(Party::RELAY, true)
}

/// Has the subscribers count so many as missed before the next message.
pub fn leave_out(publisher: &Publisher, count: u64) -> Result<()> {
    publisher.leave_out(count)
}
