//! The options of publishers and subscribers. `options` has the rules for such structs.

use std::ffi::c_char;
use std::time::Duration;

use crossmem::{Publisher, PublisherOptions, Subscriber, SubscriberOptions};

use crate::options::{if_set, job, read, stated, svc, wait};
use crate::status::Result;

/// How to publish. A field that is zero has its default.
#[repr(C)]
pub struct crossmem_publisher_options {
    /// Set this to the `sizeof` of the struct.
    size: usize,
    /// As for a client.
    dir: *const c_char,
    /// As for a client.
    job: *const c_char,
    /// As for a client.
    svc: u32,
    /// Negative is not to start svcd if none is running.
    on_demand: i32,
    /// A `CROSSMEM_WAIT_` value.
    wait: u32,
    /// Keeps so many messages, up to a million, for subscribers that come later.
    retain: u32,
    /// Nonzero waits when a subscriber is a whole backlog behind, rather than let it miss messages.
    lossless: u32,
    /// Nonzero lets a gateway carry the messages to other machines.
    not_local: u32,
    /// CT: how long a lossless publisher waits for one that reads nothing. The default is about 63 s.
    timeout_ms: u64,
    /// How many bytes a subscriber may fall behind. The default is 16 MiB, or eight large messages.
    backlog: usize,
    /// As for a target. All publishers of a topic must agree.
    message_type: *const c_char,
}

/// How to subscribe. A field that is zero has its default.
#[repr(C)]
pub struct crossmem_subscriber_options {
    /// Set this to the `sizeof` of the struct.
    size: usize,
    /// As for a client.
    dir: *const c_char,
    /// As for a client.
    job: *const c_char,
    /// As for a client.
    svc: u32,
    /// As for a publisher.
    on_demand: i32,
    /// A `CROSSMEM_WAIT_` value.
    wait: u32,
    /// Nonzero always gets a publisher's newest message, and counts those before it as missed.
    latest: u32,
    /// Nonzero takes no messages from other machines.
    local: u64,
    /// The type that the topic must have. By default any will do.
    message_type: *const c_char,
}

/// # Safety
///
/// As for [`crate::options::for_client`].
pub(crate) unsafe fn for_publisher(
    topic: &str,
    options: *const crossmem_publisher_options,
) -> Result<PublisherOptions> {
    // SAFETY: the caller's promise.
    let given = unsafe { read(options) }?;
    // SAFETY: the caller's promise.
    let (svc, job) = unsafe { (svc(given.dir, given.svc, 0)?, job(given.job)?) };
    let options = Publisher::options(topic)
        .svc(&svc.on_demand(given.on_demand >= 0))
        .wait(wait(given.wait)?)
        .retain(given.retain)
        .lossless(given.lossless != 0)
        .local(given.not_local == 0);
    let options = if_set(given.timeout_ms)
        .map(Duration::from_millis)
        .fold(options, PublisherOptions::timeout);
    let options = if_set(given.backlog).fold(options, PublisherOptions::backlog);
    // SAFETY: the caller's promise.
    let options =
        unsafe { stated(given.message_type) }?.fold(options, PublisherOptions::message_type);
    Ok(job.into_iter().fold(options, PublisherOptions::job))
}

/// # Safety
///
/// As for [`crate::options::for_client`].
pub(crate) unsafe fn for_subscriber(
    topic: &str,
    options: *const crossmem_subscriber_options,
) -> Result<SubscriberOptions> {
    // SAFETY: the caller's promise.
    let given = unsafe { read(options) }?;
    // SAFETY: the caller's promise.
    let (svc, job) = unsafe { (svc(given.dir, given.svc, 0)?, job(given.job)?) };
    let options = Subscriber::options(topic)
        .svc(&svc.on_demand(given.on_demand >= 0))
        .wait(wait(given.wait)?)
        .latest(given.latest != 0)
        .local(given.local != 0);
    // SAFETY: the caller's promise.
    let options =
        unsafe { stated(given.message_type) }?.fold(options, SubscriberOptions::message_type);
    Ok(job.into_iter().fold(options, SubscriberOptions::job))
}
