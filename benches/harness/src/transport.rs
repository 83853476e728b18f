//! What the benchmark needs from a way of moving messages.

use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};

pub use crate::audience::Audience;
pub use crate::ends::{Receiver, Sender};
pub use crate::round::{END, Outcome, Pattern, Round};

/// How crossmem waits. The floor and the peers spin; sockets and pipes sleep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum WaitMode {
    /// Never sleep
    Spin,
    /// Spin for a moment, then sleep
    Adaptive,
    /// Sleep at once
    Sleep,
}

/// What sets a case apart from the plain ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Variation {
    /// Nothing.
    None,
    /// Only the first 8 bytes of each payload are written and read.
    Untouched,
    /// This many more clients are attached, and have made one call each.
    IdleClients(u32),
    /// So many clients call in rotation.
    Rotation(u32),
    /// Messages are sent and read in batches of so many.
    Batches(u32),
    /// The same, over a topic on which none may be lost.
    TopicBatches(u32),
    /// On tokio, so many tasks make one call each, and all wait at once.
    Crowd(u32),
    /// The operation is to connect and to disconnect.
    Attach,
    /// Both ends run on tokio, and this many tasks make calls at once.
    Tasks(u32),
    /// The target is elastic.
    Elastic,
    /// Each message is a struct, which is encoded and decoded.
    Typed,
    /// The same with a struct that needs no serialising.
    Plain,
    /// It has a name.
    Named,
    /// So many members share a name, each on a thread of the receiver.
    Members(u32),
    /// Messages go over a topic and none may be lost. A reply comes back over another.
    Topic,
    /// So many subscribers hold one message each, and read no more.
    Stopped(u32),
    /// So many sleep, each on a thread of the receiver, until a message wakes them.
    Sleepers(u32),
    /// So many spin in rotation, and read every byte.
    Readers(u32),
}

impl Variation {
    /// How many subscribers there are, if it is about a topic.
    pub fn audience(self) -> Option<usize> {
        match self {
            Self::Topic | Self::TopicBatches(_) => Some(1),
            Self::Stopped(count) | Self::Sleepers(count) | Self::Readers(count) => {
                Some(count as usize)
            }
            _ => None,
        }
    }
}

/// One connection between a receiver and its senders.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[allow(missing_docs)]
pub struct Setup {
    /// A folder for files.
    pub dir: PathBuf,
    /// Unique within the run.
    pub id: u16,
    pub pattern: Pattern,
    pub size: usize,
    pub wait: WaitMode,
    pub nc: u32,
    pub nab: u32,
    pub variation: Variation,
}

impl Setup {
    /// A path that both ends agree on.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.join(format!("{}-{name}", self.id))
    }
}

/// Makes the two ends, in two processes. The receiver is made first.
pub trait Transport: Sync {
    /// The name in the results.
    fn name(&self) -> &'static str;

    /// Whether it can be measured on this.
    fn supports(&self, _setup: &Setup) -> bool {
        true
    }

    /// Whether it can be measured on this case of a topic.
    fn broadcasts(&self, _setup: &Setup) -> bool {
        false
    }

    /// Whether it can be measured on this case of batches.
    fn batches(&self, _setup: &Setup) -> bool {
        false
    }

    /// Whether it can time each message, as `--rate` needs.
    fn has_latency(&self) -> bool {
        true
    }

    /// It must not wait for the sender.
    fn receiver(&self, setup: &Setup) -> Result<Box<dyn Receiver>>;

    /// The receiver exists, but does not run yet.
    fn sender(&self, setup: &Setup) -> Result<Box<dyn Sender>>;
}
