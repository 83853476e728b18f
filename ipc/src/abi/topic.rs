//! The memory of a topic: each publisher's log, and a seat for each of its subscribers.
//!
//! ```text
//! log    | header | directory |  ...  | block | block | block |  ...
//! block  | record | record | record | end |
//! record | state | places | payload ... |
//! seat   | cursor | missed | bell | pins used | pin | pin | ...
//! ```
//!
//! Subscribers map the log read-only, and the publisher the seats. All of them can write one more
//! file, whose only word is the *attention* word. These rules add to those in `abi`:
//!
//! 7. From loan to publication, a message's bytes belong to the publisher's guard. From then on
//!    nobody writes them.
//! 8. A block is reused or freed only once it is *retired*, and no pin or loan refers to it.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::entry::Name;
use super::message_type::MessageType;
use super::naming::Naming;
use super::sizes::{APART, GRANULE_BYTES};
use crate::error::Result;
use crate::sys::{own_name, random, scaled};

/// A block is a whole number of units. One of a single unit takes many messages.
pub const UNIT_BYTES: usize = scaled(65_536, 192);
pub const LOG_UNITS: u32 = scaled(1 << 24, 16) as u32;
/// A log is mapped in segments, as far as it is used. Each after the second is twice the one before.
pub const FIRST_SEGMENT_UNITS: u32 = scaled(1024, 16) as u32;
pub const BLOCKS_AT: usize = scaled(128 << 20, 640);
pub const LOG_BYTES: usize = BLOCKS_AT + LOG_UNITS as usize * UNIT_BYTES;
pub const MAX_TOPIC_MESSAGE: usize = 1 << 30;
/// The most subscribers of one topic.
pub const MAX_SUBSCRIBERS: u32 = 8_192;

/// The words at the start of a log.
pub mod log {
    use super::APART;

    /// 1 once the publisher has ended or died.
    pub const ENDED: usize = 0;
    /// 1 while the publisher passes only a light barrier before it looks for sleepers.
    pub const STREAMING: usize = 8;
    /// A subscriber rings when its cursor reaches this.
    pub const WANTED: usize = 16;
    /// Where the publisher last ran.
    pub const CPU: usize = 24;
    /// Blocks are numbered as they are opened. Those below this are retired.
    pub const OLDEST: usize = APART;
    pub const OPENED: usize = APART + 8;
    /// Messages below this may be about to go.
    pub const HORIZON: usize = APART + 16;
    /// svcd counts the seats that it has sent to the publisher.
    pub const SEATS_SENT: usize = APART + 24;
    /// Messages are numbered from 0.
    pub const PUBLISHED: usize = 2 * APART;
    pub const BYTES: usize = 2 * APART + 8;
    /// A ring with two words for each block: the number of its first message, and its place.
    pub const DIRECTORY: usize = 3 * APART;
    pub const ENTRY_BYTES: usize = 16;
}

/// The words of a seat.
pub mod seat {
    use crate::sys::scaled;

    pub const BYTES: usize = scaled(4096, 80);
    /// The next message that the subscriber wants, with [`HAS_LEFT`] once it wants none.
    pub const CURSOR: usize = 0;
    pub const HAS_LEFT: u64 = 1 << 63;
    pub const MISSED: usize = 8;
    /// Counts the subscriber's sleeps.
    pub const BELL: usize = 16;
    pub const PINS_USED: usize = 24;
    /// Two words each: a block's place or 0, and a count that is the subscriber's own affair.
    pub const PINS: usize = 32;
    pub const PIN_BYTES: usize = 16;
    pub const MAX_PINS: usize = (BYTES - PINS) / PIN_BYTES;
}

/// A record begins with two words. Its *state* is 0 until it is written, and then the length plus 1,
/// with [`record::BATCH`] if the payload is one, or [`record::END`]. Its *places* are those of its payload and of the next record, in the block.
pub mod record {
    use super::GRANULE_BYTES;

    pub const END: u64 = u64::MAX;
    pub const BATCH: u64 = 1 << 62;
    pub const HEADER_BYTES: usize = 16;

    /// How far into its space a payload lies. A long one starts on a cache line.
    #[inline(always)]
    pub const fn lead(len: usize) -> usize {
        if len < 1024 { HEADER_BYTES } else { GRANULE_BYTES }
    }

    #[inline(always)]
    pub const fn places(payload: usize, next: usize) -> u64 {
        payload as u64 | (next as u64) << 32
    }

    #[inline(always)]
    pub const fn payload_and_next(places: u64) -> (usize, usize) {
        (places as u32 as usize, (places >> 32) as usize)
    }
}

/// The place of a block in a log: its first unit (32 bits), and how many it has (32).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block(pub u64);

impl Block {
    pub const NONE: Self = Self(0);

    pub const fn new(start: u32, units: u32) -> Self {
        Self(start as u64 | (units as u64) << 32)
    }

    pub const fn start(self) -> u32 {
        self.0 as u32
    }

    pub const fn units(self) -> u32 {
        (self.0 >> 32) as u32
    }

    pub const fn bytes(self) -> usize {
        self.units() as usize * UNIT_BYTES
    }

    /// In the file.
    pub const fn range(self) -> std::ops::Range<usize> {
        let start = BLOCKS_AT + self.start() as usize * UNIT_BYTES;
        start..start + self.bytes()
    }
}

/// A publisher or a subscriber.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Party {
    /// Tells it from all others, under any svcd.
    pub token: u64,
    /// How long ago it first joined, in nanoseconds.
    pub age_ns: u64,
    /// svcd fills it in.
    pub pid: u32,
    /// Likewise.
    pub uid: u32,
    /// Those below.
    pub flags: u32,
    /// A publisher's `retain`.
    pub retain: u32,
    /// How many entries a publisher's directory has.
    pub entries: u32,
    /// How many subscribers a publisher has descriptors for.
    pub max_seats: u32,
    /// The name that it gave itself.
    pub job: Name,
    /// What it publishes, or expects.
    pub message_type: MessageType,
}

impl Party {
    /// Otherwise it is a subscriber.
    pub const PUBLISHES: u32 = 1;
    /// Of a publisher.
    pub const LOSSLESS: u32 = 2;
    /// Of a subscriber.
    pub const LATEST: u32 = 4;
    /// It has nothing to do with other machines.
    pub const LOCAL: u32 = 8;
    /// It is a gateway's.
    pub const RELAY: u32 = 16;

    pub(crate) fn new(job: Option<&str>, message_type: Option<&str>, flags: u32) -> Result<Self> {
        let job = job.map_or_else(|| Name::new(&own_name()), Name::new)?;
        let message_type = MessageType::new(message_type)?;
        // Neither 0 nor one of a poller's own tokens.
        Ok(Self { token: (random() >> 1).max(1), flags, job, message_type, ..Self::default() })
    }

    /// Whether the two cannot share a topic. A gateway, and a subscriber with no type, take any bytes.
    pub fn disagrees_with(&self, other: &Self) -> bool {
        let cares = |party: &Self| {
            !party.is(Self::RELAY) && (party.is(Self::PUBLISHES) || party.message_type.is_stated())
        };
        cares(self) && cares(other) && !self.message_type.agrees_with(&other.message_type)
    }

    /// Whether it has this flag.
    #[inline]
    pub fn is(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }
}

/// A publisher or a subscriber, in svcd's list.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct TopicRow {
    /// The topic.
    pub naming: Naming,
    /// With token 0, it stands for all the publishers that have ended.
    pub party: Party,
    /// Published, or received.
    pub messages: u64,
    /// Published.
    pub bytes: u64,
    /// What a publisher's log takes, in bytes.
    pub memory: u64,
    /// Messages that a subscriber has yet to read.
    pub lag: u64,
    /// Messages that it has lost.
    pub missed: u64,
}
