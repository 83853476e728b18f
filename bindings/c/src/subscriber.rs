//! The subscriber, and its samples.

use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

use crossmem::{Error, Sample, Subscriber};

use crate::arguments::{self, Patience, close, required};
use crate::held::Held;
use crate::status::{give, run};
use crate::topic_options::{crossmem_subscriber_options, for_subscriber};

/// Reads the messages of every publisher of a topic.
pub struct crossmem_subscriber {
    pub(crate) samples: Held<Sample>,
    pub(crate) subscriber: Subscriber,
}

/// A message of a topic, where its publisher wrote it. It stays as it is until it is released.
#[repr(C)]
pub struct crossmem_sample {
    /// Aligned to 16 bytes, and read-only.
    data: *const c_void,
    len: usize,
    /// How many messages the subscriber lost just before this one.
    missed: u64,
    /// Its number among its publisher's messages, from 0.
    sequence: u64,
    /// Tells its publisher from every other, and from a restart of the same.
    publisher: u64,
    /// Whether it has come through a gateway.
    is_remote: bool,
    /// The library's own.
    pub(crate) token: u64,
}

/// Joins a topic, which need have no publisher yet. `options` may be null. It starts svcd if need be,
/// and has a thread for svcd.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_subscriber_open(
    name: *const c_char,
    options: *const crossmem_subscriber_options,
    subscriber: Option<&mut MaybeUninit<Box<crossmem_subscriber>>>,
) -> c_int {
    give(subscriber, || {
        // SAFETY: the header asks this of C.
        let options = unsafe { for_subscriber(arguments::topic(name)?, options) }?;
        Ok(Box::new(crossmem_subscriber {
            samples: Held::default(),
            subscriber: options.create()?,
        }))
    })
}

/// Leaves the topic, and sets `*subscriber` to null. It is refused while a sample is held.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_subscriber_close(
    subscriber: Option<&mut Option<Box<crossmem_subscriber>>>,
) -> c_int {
    close(subscriber, |subscriber| subscriber.samples.count())
}

/// Waits for the next message. It can go on after response 254, and after 255 once it has released samples.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_subscriber_receive(
    subscriber: Option<&crossmem_subscriber>,
    timeout_ms: i64,
    sample: Option<&mut MaybeUninit<crossmem_sample>>,
) -> c_int {
    give(sample, || {
        let crossmem_subscriber { samples, subscriber } = required(subscriber, "subscriber")?;
        let sample = match Patience::of(timeout_ms) {
            Patience::Forever => subscriber.receive()?,
            Patience::None => subscriber.try_receive()?.ok_or(Error::TimedOut)?,
            Patience::For(limit) => subscriber.receive_timeout(limit)?,
        };
        Ok(crossmem_sample {
            data: sample.as_ptr().cast(),
            len: sample.len(),
            missed: sample.missed(),
            sequence: sample.sequence(),
            publisher: sample.publisher(),
            is_remote: sample.is_remote(),
            token: samples.keep(sample),
        })
    })
}

/// Lets go of a message.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_sample_release(
    subscriber: Option<&crossmem_subscriber>,
    sample: Option<&crossmem_sample>,
) -> c_int {
    run(|| required(subscriber, "subscriber")?.samples.discard(required(sample, "sample")?.token))
}

/// Gives how many messages it has lost in all, as of the last receive.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_subscriber_missed(
    subscriber: Option<&crossmem_subscriber>,
    missed: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    give(missed, || Ok(required(subscriber, "subscriber")?.subscriber.missed()))
}

/// Gives the descriptor for poll or epoll. Do not read from it, or close it.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_subscriber_fd(
    subscriber: Option<&crossmem_subscriber>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> c_int {
    give(fd, || Ok(required(subscriber, "subscriber")?.subscriber.as_raw_fd()))
}

/// Makes the descriptor readable once a receive has something to do. Receive with `CROSSMEM_NO_WAIT`
/// until it gives `CROSSMEM_TIMED_OUT`, arm, wait, and begin again.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_subscriber_arm(subscriber: Option<&crossmem_subscriber>) -> c_int {
    run(|| Ok(required(subscriber, "subscriber")?.subscriber.arm()?))
}
