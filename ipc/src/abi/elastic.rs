//! What an elastic target adds to its entry, its pool and its lanes.
//!
//! ```text
//! lane's file   header | bank 0 | bank 1 | streams 0 | streams 1 | heaps of bank 0 | heaps of bank 1
//! heaps         requests, placed by the client | replies, placed by the target
//! ```
//!
//! The file is sparse, and each side maps only as much of a heap as has been used. A message in
//! a heap is *large*. It takes a CQE like any other, so it keeps its order and falls under CT.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::amounts::Quota;
use super::sizes::{APART, BUFFER_BYTES, GRANULE_BYTES, INLINE_BYTES, field};
use crate::sys::{PAGE_BYTES, scaled};

pub const MAX_ELASTIC_MESSAGE: usize = 1 << 30;
/// What fits into an entry.
pub const MAX_MEMORY_LIMIT: usize = 63 << 30;
/// A longer request is always large, and a shorter one if the attached buffers are full.
pub const LARGEST_POOLED: usize = scaled(16 << 10, 192);
/// The messages that each side of a lane can keep in place after it has finished with them.
pub const PINS: usize = scaled(64, 1);
/// The most items of one stream that may be unread.
pub const STREAM_ITEMS: u32 = scaled(128, 2) as u32;

/// An elastic target's limits, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Elastic {
    /// Of a request, a reply or an item.
    pub max_message: usize,
    /// Of all large requests in flight. A client whose unread replies exceed it sends no more.
    pub memory_limit: usize,
}

impl Elastic {
    /// The most that one client's unread replies may take.
    pub fn ceiling(self) -> usize {
        self.memory_limit + 2 * self.max_message
    }

    /// The limit of the memory pool, which counts no elements, and buffers in place of granules.
    pub(crate) fn pool(self) -> Quota {
        Quota { elements: 0, granules: (self.memory_limit / BUFFER_BYTES) as u32 }
    }

    /// Room for the ceiling and the pins, and as much again for gaps.
    pub(crate) fn heap_bytes(self) -> usize {
        let most = u32::MAX as usize / 4 * 3 * GRANULE_BYTES;
        (2 * (self.ceiling() + self.memory_limit)).min(most).next_multiple_of(PAGE_BYTES)
    }
}

/// The last bytes of an entry, all zeros for a target of the first release. Memory is in buffers.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct ElasticRow {
    max_message: [u8; 4],
    memory_limit: [u8; 3],
    in_use: [u8; 3],
}

impl ElasticRow {
    /// For a fixed target. It differs from zeros, which says that it takes batches.
    pub const FIXED: Self = Self { max_message: [0; 4], memory_limit: [1, 0, 0], in_use: [0; 3] };

    /// Whether the target is later than the first release.
    pub fn takes_batches(self) -> bool {
        self.memory_limit != [0; 3]
    }

    /// With nothing in use.
    pub fn new(limits: Elastic) -> Self {
        let max_message = (limits.max_message as u32).to_le_bytes();
        Self { max_message, memory_limit: pack(limits.memory_limit), in_use: pack(0) }
    }

    /// `None` for a fixed target.
    pub fn limits(self) -> Option<Elastic> {
        let max_message = u32::from_le_bytes(self.max_message) as usize;
        (max_message != 0).then(|| Elastic { max_message, memory_limit: unpack(self.memory_limit) })
    }

    /// The bytes of large requests, and of large replies that have yet to be returned.
    pub fn in_use(self) -> usize {
        unpack(self.in_use)
    }

    /// The same, with so many bytes in use.
    pub fn with_in_use(self, bytes: usize) -> Self {
        Self { in_use: pack(bytes), ..self }
    }
}

fn pack(bytes: usize) -> [u8; 3] {
    let [low, middle, high, ..] = bytes.div_ceil(BUFFER_BYTES).min((1 << 24) - 1).to_le_bytes();
    [low, middle, high]
}

fn unpack([low, middle, high]: [u8; 3]) -> usize {
    u32::from_le_bytes([low, middle, high, 0]) as usize * BUFFER_BYTES
}

/// One of a bank's two heaps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Heap {
    Requests = 0,
    Replies = 1,
}

impl Heap {
    /// In the lane's header, written by the heap's reader: how many of its pins have ever been
    /// used, and then the pins. Each is an [`Extent`] or 0.
    pub const fn pins(self) -> usize {
        3 * APART + self as usize * (8 + 8 * PINS).next_multiple_of(APART)
    }
}

pub const ELASTIC_HEADER_BYTES: usize = Heap::Replies.pins() + 8 + 8 * PINS;

/// A part of a heap: length (31 bits), a 1 (1), first granule (32). The target leaves that of a
/// large reply in the call's request word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent(pub u64);

impl Extent {
    const WRITTEN: u64 = 1 << 31;

    pub fn new(first_granule: u32, len: usize) -> Self {
        Self(len as u64 | Self::WRITTEN | u64::from(first_granule) << 32)
    }

    /// In a request word, that bit means inline. So no request reads as a large reply.
    pub fn of_reply(request_word: u64) -> Option<Self> {
        Some(Self(request_word))
            .filter(|extent| extent.0 & Self::WRITTEN != 0 && extent.len() > INLINE_BYTES)
    }

    #[inline]
    pub fn len(self) -> usize {
        field(self.0, 0, 31) as usize
    }

    #[inline]
    pub fn first_granule(self) -> u32 {
        field(self.0, 32, 32)
    }

    #[inline]
    pub fn start(self) -> usize {
        self.first_granule() as usize * GRANULE_BYTES
    }

    #[inline]
    pub fn end(self) -> usize {
        self.start() + self.len()
    }
}

/// Each slot has the words of one stream.
pub mod stream {
    use super::{APART, STREAM_ITEMS};

    /// A [`Progress`](super::Progress).
    pub const PROGRESS: usize = 0;
    /// The target's count of items.
    pub const SENT: usize = APART;
    pub const BYTES: usize = (SENT + 8 + 8 * STREAM_ITEMS as usize).next_multiple_of(APART);

    /// The item's [`Extent`](super::Extent).
    pub const fn item(number: u32) -> usize {
        SENT + 8 + 8 * (number % STREAM_ITEMS) as usize
    }
}

/// How far a stream's caller has read: waiting (1 bit), cancelled (1), expired (1), the call's
/// serial (29), items taken (32). All three parties change it, and only by exchanges.
///
/// ```text
///         target, as it has no room      client               svcd, after CT
///   open <-------------------------> waiting      either ---> cancelled, or expired
///         client, as it makes room
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress(pub u64);

impl Progress {
    pub const WAITING: u64 = 1;
    pub const CANCELLED: u64 = 2;
    pub const EXPIRED: u64 = 4;

    pub fn start(serial: u32) -> Self {
        Self(u64::from(serial << 3))
    }

    #[inline]
    pub fn taken(self) -> u32 {
        field(self.0, 32, 32)
    }

    #[inline]
    pub fn has(self, flags: u64) -> bool {
        self.0 & flags != 0
    }

    pub fn after_one_more(self) -> Self {
        Self(self.0.wrapping_add(1 << 32))
    }

    pub fn not_waiting(self) -> Self {
        Self(self.0 & !Self::WAITING)
    }
}
