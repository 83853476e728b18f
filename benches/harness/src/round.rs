//! A round and its outcome. Times are nanoseconds on the monotonic clock, which all processes share.

use std::time::Duration;

use hdrhistogram::Histogram;
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// Each sender's last message in a round.
pub const END: u64 = u64::MAX;
pub const MILLISECOND: u64 = 1_000_000;

/// What one operation is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Pattern {
    /// A request, and a reply of the same size.
    Call,
    /// One message of a stream, published on its own.
    Post,
    /// One message for an audience. Only the sender's time counts.
    Publish,
}

/// How a round sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Pace {
    /// Back to back, with no clock read per message.
    Flat,
    /// Back to back, timing each call. The figures include one clock read.
    Timed,
    /// One message every so many nanoseconds, timed from when it was due. A stall then
    /// counts against every message that it delays.
    Every(u64),
    /// One message, and then a pause of so many nanoseconds that is not timed.
    Apart(u64),
}

/// One stretch of traffic.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Round {
    pub(crate) pattern: Pattern,
    pub(crate) pace: Pace,
    pub(crate) senders: u32,
    pub(crate) start: u64,
    pub(crate) length: u64,
}

/// What one process saw of a round.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Outcome {
    pub(crate) messages: u64,
    /// Of the values of posts, so that none can be lost or changed unnoticed.
    pub(crate) sum: u64,
    pub(crate) started: u64,
    pub(crate) ended: u64,
    /// A receiver's CPU time, or 0 if it was not measured.
    pub(crate) cpu: u64,
    /// Each latency with its count.
    pub(crate) latencies: Vec<(u64, u64)>,
}

impl Outcome {
    /// For a receiver that has just taken a round's last post.
    pub fn ending_now(round: &Round) -> Self {
        Self { started: round.start, ended: now(), ..Self::default() }
    }

    /// For a receiver that only counts a lone sender's posts.
    pub fn with_counted_posts(self, messages: u64) -> Self {
        Self { messages, sum: (0..messages).sum(), ..self }
    }
}

pub fn now() -> u64 {
    Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock"))
        .as_nanos() as u64
}

/// What this process has used so far.
pub fn cpu_time() -> u64 {
    Duration::from(clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).expect("Linux has a CPU clock"))
        .as_nanos() as u64
}

/// From 1 ns to a minute, to three digits.
pub fn histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, 60_000_000_000, 3).expect("the bounds are valid")
}
