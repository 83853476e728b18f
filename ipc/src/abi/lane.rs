//! The words of a lane, and their bits. Nothing else knows a mask.

use super::amounts::{Quota, Tally};
use super::elastic::Extent;
use super::sizes::{BUFFER_BYTES, INLINE_BYTES, field};

pub mod header {
    use crate::abi::sizes::APART;
    pub const TARGET_BELL: usize = 0;
    pub const NOTICE: usize = 8;
    pub const CLIENT_BELL: usize = APART;
    pub const WANT: usize = APART + 8;
    pub const TARGET_RINGS: usize = 2 * APART;
    pub const CLIENT_RINGS: usize = 2 * APART + 8;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Post = 0,
    Call = 1,
    /// A post whose payload is a batch. To svcd it is a post like any other.
    Batch = 1 << 19,
}

/// Publishes a message: call (1 bit), slot (18), batch (1), a 1 that tells it from untouched
/// memory (1), position (43). The client writes it.
#[derive(Clone, Copy, Debug)]
pub struct Link(pub u64);

impl Link {
    const WRITTEN: u64 = 1 << 20;

    #[inline]
    pub fn new(position: u64, slot: u32, kind: Kind) -> Self {
        Self(position << 21 | Self::WRITTEN | u64::from(slot) << 1 | kind as u64)
    }

    #[inline]
    pub fn is_at(self, position: u64) -> bool {
        self.0 ^ (position << 21 | Self::WRITTEN) < Self::WRITTEN
    }

    /// Whether `position` has been published, in this lap of the ring or an earlier one.
    pub fn has_reached(self, position: u64) -> bool {
        self.0 != 0 && self.0.wrapping_sub(position << 21) as i64 >= 0
    }

    #[inline]
    pub fn slot(self) -> u32 {
        field(self.0, 1, 18)
    }

    #[inline]
    pub fn kind(self) -> Kind {
        if self.0 & Kind::Call as u64 != 0 {
            Kind::Call
        } else if self.0 & Kind::Batch as u64 != 0 {
            Kind::Batch
        } else {
            Kind::Post
        }
    }
}

/// Among a message's granules: it is large, and the other bits count buffers of the memory pool.
const LARGE: u32 = 1 << 28;

/// What a message with these granules takes of NC and NAB.
#[inline(always)]
pub fn pool_cost(granules: u32) -> Quota {
    Quota::one(if granules < LARGE { granules } else { 0 })
}

/// What it takes of the memory pool.
#[inline(always)]
pub fn memory_cost(granules: u32) -> Option<Quota> {
    granules.checked_sub(LARGE).map(|granules| Quota { elements: 0, granules })
}

/// The granules of a large message of `len` bytes.
pub fn large_granules(len: usize) -> u32 {
    LARGE | len.div_ceil(BUFFER_BYTES) as u32
}

/// Where a message lies in its lane. Guards carry it, so it is two plain words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// The CQE's request word: length (31 bits), inline (1), first granule (32).
    pub request: u64,
    pub slot: u32,
    /// Reserved at the same offset in both arenas, and charged once.
    pub granules: u32,
}

impl Place {
    const INLINE: u64 = 1 << 31;

    #[inline]
    pub fn new(slot: u32, len: usize, first_granule: u32, granules: u32) -> Self {
        let inline = if len <= INLINE_BYTES { Self::INLINE } else { 0 };
        Self { request: len as u64 | inline | u64::from(first_granule) << 32, slot, granules }
    }

    #[inline]
    pub fn len(&self) -> usize {
        field(self.request, 0, 31) as usize
    }

    /// The request stays where it is.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.request -= self.len().saturating_sub(len) as u64;
    }

    /// Whether the request is in the CQE.
    #[inline]
    pub fn is_inline(&self) -> bool {
        self.request & Self::INLINE != 0
    }

    #[inline]
    pub fn first_granule(&self) -> u32 {
        field(self.request, 32, 32)
    }

    #[inline]
    pub fn cost(&self) -> Quota {
        pool_cost(self.granules)
    }

    /// Where it lies in the heap of requests, if it is large.
    #[inline]
    pub fn extent(&self) -> Option<Extent> {
        (self.granules >= LARGE).then(|| Extent::new(self.first_granule(), self.len()))
    }
}

/// How the target finished with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// A reply of this length. It is large if it does not fit beside its request.
    Reply(u32),
    /// The reply would have had this length. Unless the terms were `Reserved`, the request
    /// word holds the most that it could have had.
    TooLarge(u32),
    /// No reply: a refused call, or a post that was released out of order.
    Nothing,
    /// From a proxy: the code of a `remote::Failure`.
    Failed(u32),
    /// A reply of this length would have gone beyond the ceiling.
    NoMemory(u32),
    /// A stream has had its last item.
    End,
    /// The handler has failed. A reply of this length says why.
    Fault(u32),
}

/// What a caller takes in reply. Only an elastic target is offered more than `Reserved`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Terms {
    /// What fits beside its request.
    Reserved,
    UpTo(u32),
    Stream,
}

/// Value (32 bits), tag (32). The client leaves the granules it reserved, under a tag that is 0
/// or has its top bit set. The target overwrites them with its answer.
#[derive(Clone, Copy, Debug)]
pub struct Outcome(pub u64);

impl Outcome {
    #[inline]
    pub fn open(granules: u32, terms: Terms) -> Self {
        let tag = match terms {
            Terms::Reserved => 0,
            Terms::UpTo(len) => 1 << 31 | len,
            Terms::Stream => u32::MAX,
        };
        Self(u64::from(granules) | u64::from(tag) << 32)
    }

    pub fn terms(self) -> Terms {
        match field(self.0, 32, 32) {
            u32::MAX => Terms::Stream,
            tag => tag.checked_sub(1 << 31).map_or(Terms::Reserved, Terms::UpTo),
        }
    }

    #[inline]
    pub fn granules(self) -> u32 {
        self.0 as u32
    }

    #[inline]
    pub fn answered(answer: Answer) -> Self {
        Self(match answer {
            Answer::Reply(len) => 1 << 32 | u64::from(len),
            Answer::TooLarge(len) => 2 << 32 | u64::from(len),
            Answer::Nothing => 3 << 32,
            Answer::Failed(code) => 4 << 32 | u64::from(code),
            Answer::NoMemory(len) => 5 << 32 | u64::from(len),
            Answer::End => 6 << 32,
            Answer::Fault(len) => 7 << 32 | u64::from(len),
        })
    }

    #[inline]
    pub fn answer(self) -> Option<Answer> {
        match (self.0 >> 32) as i32 {
            ..=0 => None,
            1 => Some(Answer::Reply(self.0 as u32)),
            _ => self.other_answer(),
        }
    }

    /// Apart, so that a reply takes no jump through a table.
    #[cold]
    fn other_answer(self) -> Option<Answer> {
        match self.0 >> 32 {
            2 => Some(Answer::TooLarge(self.0 as u32)),
            4 => Some(Answer::Failed(self.0 as u32)),
            5 => Some(Answer::NoMemory(self.0 as u32)),
            6 => Some(Answer::End),
            7 => Some(Answer::Fault(self.0 as u32)),
            _ => Some(Answer::Nothing),
        }
    }
}

/// The values of a CQE's verdict word, on which a race against CT is decided.
pub mod verdict {
    pub const NONE: u64 = 0;
    /// svcd means to expire the element. The client or the target may still veto.
    pub const PROPOSED: u64 = 1;
    pub const EXPIRED: u64 = 2;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Free = 0,
    Loaned = 1,
    Posted = 2,
    Called = 3,
    /// The client has collected the reply and still reads it.
    Held = 4,
    /// The client will not collect the reply.
    Abandoned = 5,
}

/// What the client is doing with a slot: phase (3 bits), granules (29), serial (32). One bit of the
/// granules marks a stream. The target reads it only for a large reply, so writing it costs the
/// client no cache miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq, zerocopy::FromZeros)]
pub struct Mark(pub u64);

impl Mark {
    const STREAM: u64 = 1 << 30;

    #[inline]
    pub fn new(phase: Phase, granules: u32, serial: u32) -> Self {
        Self(phase as u64 | u64::from(granules) << 3 | u64::from(serial) << 32)
    }

    #[inline]
    pub fn in_phase(self, phase: Phase) -> Self {
        Self(self.0 & !7 | phase as u64)
    }

    #[inline]
    pub fn serial(self) -> u32 {
        field(self.0, 32, 32)
    }

    pub fn phase(self) -> Phase {
        match self.0 & 7 {
            1 => Phase::Loaned,
            2 => Phase::Posted,
            3 => Phase::Called,
            4 => Phase::Held,
            5 => Phase::Abandoned,
            _ => Phase::Free,
        }
    }

    #[inline]
    pub fn cost(self) -> Quota {
        pool_cost(self.granules())
    }

    #[inline]
    pub fn memory_cost(self) -> Option<Quota> {
        memory_cost(self.granules())
    }

    pub fn of_stream(self) -> Self {
        Self(self.0 | Self::STREAM)
    }

    pub fn is_stream(self) -> bool {
        self.0 & Self::STREAM != 0
    }

    #[inline]
    fn granules(self) -> u32 {
        field(self.0 & !Self::STREAM, 3, 29)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trim {
    None = 0,
    Proposed = 1,
    Punching = 2,
}

/// Changes whenever the client must leave its fast path: bank (1 bit), trim (2),
/// ended (1), trims begun (28), changes (32).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Notice(pub u64);

impl Notice {
    pub const ENDED: u64 = 1 << 3;
    pub const ONE_CHANGE: u64 = 1 << 32;

    pub fn bank(self) -> usize {
        field(self.0, 0, 1) as usize
    }

    pub fn trim(self) -> Trim {
        match field(self.0, 1, 2) {
            1 => Trim::Proposed,
            2 => Trim::Punching,
            _ => Trim::None,
        }
    }

    pub fn is_ended(self) -> bool {
        self.0 & Self::ENDED != 0
    }

    pub fn trims(self) -> u32 {
        field(self.0, 4, 28)
    }

    pub fn with_trim(self, trim: Trim) -> Self {
        let begun = u64::from(trim == Trim::Punching) << 4;
        Self((self.0 & !0b110 | (trim as u64) << 1).wrapping_add(Self::ONE_CHANGE + begun))
    }

    pub fn in_other_bank(self) -> Self {
        Self(self.with_trim(Trim::None).0 ^ 1)
    }
}

/// What a sleeping client needs from the target, besides replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    Nothing,
    /// Room in the pool for one message of so many granules.
    Room(u32),
    /// The same, from a sender that already has messages in the queue. It gives way
    /// to the others, and is due when the count of its released posts reaches `until`.
    Turn {
        granules: u32,
        until: u32,
    },
    /// That count alone.
    Progress {
        until: u32,
    },
    /// Room for a message of so many granules in the memory pool, or in the buffers if it is
    /// small enough. Or else that count.
    Memory {
        granules: u32,
        until: Option<u32>,
    },
}

impl Want {
    /// The count of released posts at which it is met.
    #[inline]
    pub fn until(self) -> Option<u32> {
        match self {
            Self::Nothing | Self::Room(_) => None,
            Self::Turn { until, .. } | Self::Progress { until } => Some(until),
            Self::Memory { until, .. } => until,
        }
    }

    /// A want that is met no later than either of two, of which at most one is for room.
    pub fn or(self, other: Self) -> Self {
        let earlier =
            |one: u32, two: u32| if Tally(one.into()).has_reached(two) { two } else { one };
        let until = [self, other].into_iter().filter_map(Self::until).reduce(earlier);
        // The later wish for room replaces the earlier.
        let room =
            if matches!(other, Self::Nothing | Self::Progress { .. }) { self } else { other };
        match (room, until) {
            (Self::Memory { granules, .. }, until) => Self::Memory { granules, until },
            (Self::Room(granules) | Self::Turn { granules, .. }, Some(until)) => {
                Self::Turn { granules, until }
            }
            (_, Some(until)) => Self::Progress { until },
            (room, None) => room,
        }
    }

    /// Tag (2 bits), granules (30), until (32).
    pub fn to_word(self) -> u64 {
        let (tag, granules, until) = match self {
            Self::Nothing => (0, 0, 0),
            Self::Room(granules) => (1, granules, 0),
            Self::Turn { granules, until } => (2, granules, until),
            Self::Progress { until } => (3, 0, until),
            Self::Memory { granules, until: None } => (1, 0, granules),
            Self::Memory { granules, until: Some(until) } => (3, granules, until),
        };
        tag | u64::from(granules) << 2 | u64::from(until) << 32
    }

    pub fn from_word(word: u64) -> Self {
        let (granules, until) = (field(word, 2, 30), field(word, 32, 32));
        match word & 3 {
            0 => Self::Nothing,
            1 if until == 0 => Self::Room(granules),
            1 => Self::Memory { granules: until, until: None },
            2 => Self::Turn { granules, until },
            _ if granules == 0 => Self::Progress { until },
            _ => Self::Memory { granules, until: Some(until) },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BellState {
    /// Awake, but may fall asleep after an ordinary fence. Senders must fence.
    Awake = 0,
    /// Awake, and will pay for a heavy barrier before it sleeps. Senders need no fence.
    Streaming = 1,
    /// Asleep on a timer. Only urgent messages ring.
    Napping = 2,
    Asleep = 3,
}

/// BellState (2 bits), and a count of sleeps (62) so that each is rung only once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bell(pub u64);

impl Bell {
    pub const FIRST: Self = Self(BellState::Asleep as u64);

    #[inline]
    pub fn state(self) -> BellState {
        match self.0 & 3 {
            0 => BellState::Awake,
            1 => BellState::Streaming,
            2 => BellState::Napping,
            _ => BellState::Asleep,
        }
    }

    pub fn then(self, state: BellState) -> Self {
        Self((self.0 & !3).wrapping_add(4) | state as u64)
    }
}

/// Counts the wake-up bytes sent one way (upper 48 bits), and names the CPU that
/// sent the last (lower 16).
#[derive(Clone, Copy, Debug)]
pub struct Rings(pub u64);

impl Rings {
    pub fn then(self, cpu: u16) -> Self {
        Self((self.0 | 0xffff).wrapping_add(1) | u64::from(cpu))
    }

    pub fn count(self) -> u64 {
        self.0 >> 16
    }

    pub fn cpu(self) -> u16 {
        self.0 as u16
    }
}
