//! Topics to and from an [MCAP](https://mcap.dev) file. `docs/topics.md` gives the format.
//!
//! This serves `crossmem record` and `crossmem replay`. It is not a stable interface.

#![warn(clippy::print_stdout, clippy::print_stderr, reason = "they panic on a closed output")]
#![forbid(unsafe_code)]

mod record;
mod replay;

use std::collections::BTreeMap;

pub use record::record;
pub use replay::{Pace, replay};

/// The metadata record that begins a recording, and its key.
const ABOUT: &str = "crossmem.recording";
const VERSION_KEY: &str = "version";
const VERSION: &str = "1";
/// The one that stands where messages are missing, and its keys.
const GAP: &str = "crossmem.missed";
const TOPIC_KEY: &str = "topic";
const COUNT_KEY: &str = "count";

/// What a recording has of one topic.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Those in the file.
    pub messages: u64,
    /// Those that the recorder lost.
    pub missed: u64,
}

/// By topic.
pub type Tallies = BTreeMap<String, Tally>;
