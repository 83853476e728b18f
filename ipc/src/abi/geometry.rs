//! Where everything lies in shared memory. `lane` and `pool` give each word's bits, and `elastic`
//! what an elastic target adds.
//!
//! ```text
//! per target   board    target and svcd write   state | crowded | accounts | watchful
//!                       clients read            per account: open, released, watermark
//!              ledger   everyone writes         attention, knocks | per account: lease, charged
//!
//! per client   lane     header                  target's bell, notice | client's bell, want
//!                       bank 0 and bank 1       marks | CQE ring | spill | requests | replies
//!
//! CQE          0 link   8 request   16 outcome   24 verdict   32..192 inline payload
//! ```
//!
//! The link words form a ring of positions, and each names the slot that holds its
//! message. That is nearly always the same CQE, but a slot that is held for long
//! never blocks the ring.
//!
//! ```text
//!          client          client              target
//! Free ---------> Loaned ----------> Posted ----------------------------------> Free
//!                   :        \                 target            client  client
//!                   :         `----> Called ----------> answered -----> Held --> Free
//!                   :                                      :              :
//!                   `......................................:..............'
//!                                  svcd, after CT: the verdict becomes Expired
//! ```

use super::amounts::Quota;
use super::elastic::{ELASTIC_HEADER_BYTES, Elastic, Heap, LARGEST_POOLED, stream};
use super::lane::Place;
use super::pool::{board, ledger};
use super::sizes::{
    APART, CQE_BYTES, GRANULE_BYTES, GRANULES_PER_BUFFER, INLINE_BYTES, MARK_BYTES, PAYLOAD_ALIGN,
};
use crate::sys::PAGE_BYTES;

/// The sizes and offsets that follow from a target's NC, NAB and LU.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    /// NC and NAB.
    pub pool: Quota,
    /// LU.
    pub max_message: usize,
    pub accounts: u32,
    /// A power of two above NC, so that expired elements leave room to go on.
    pub slots: u32,
    /// Twice the pool, so that a stream always finds its next message contiguous.
    pub arena_granules: u32,
    /// Two words per slot: the mark, and the position at which the message was sent.
    pub marks: usize,
    pub ring: usize,
    pub spill: usize,
    pub requests: usize,
    pub replies: usize,
    pub bank_bytes: usize,
    pub elastic: Option<Elastic>,
    pub takes_batches: bool,
}

/// The pins of an elastic lane lie in what a fixed one leaves unused.
const FIRST_BANK: usize = ELASTIC_HEADER_BYTES.next_multiple_of(PAGE_BYTES);

impl Geometry {
    pub fn new(pool: Quota, max_message: usize, accounts: u32) -> Self {
        let slots = (pool.elements + pool.elements.div_ceil(8)).next_power_of_two();
        let arena_granules = 2 * pool.granules;
        let arena_bytes = arena_granules as usize * GRANULE_BYTES;
        let marks = FIRST_BANK;
        let ring = marks + (slots as usize * MARK_BYTES).next_multiple_of(APART);
        let spill = ring + slots as usize * CQE_BYTES;
        let requests = (spill + slots as usize * INLINE_BYTES).next_multiple_of(PAGE_BYTES);
        let replies = requests + arena_bytes;
        let bank_bytes = (replies + arena_bytes).next_multiple_of(PAGE_BYTES) - marks;
        Self {
            pool,
            max_message,
            accounts,
            slots,
            arena_granules,
            marks,
            ring,
            spill,
            requests,
            replies,
            bank_bytes,
            elastic: None,
            takes_batches: false,
        }
    }

    /// What all three parties map.
    pub fn lane_bytes(&self) -> usize {
        if self.elastic.is_some() { self.streams(2) } else { self.bank(2) }
    }

    /// With the heaps.
    pub fn file_bytes(&self) -> usize {
        self.heap(2, Heap::Requests)
    }

    #[inline]
    pub fn streams(&self, bank: usize) -> usize {
        self.bank(2) + bank * (self.slots as usize * stream::BYTES).next_multiple_of(PAGE_BYTES)
    }

    pub fn heap(&self, bank: usize, heap: Heap) -> usize {
        self.lane_bytes() + (2 * bank + heap as usize) * self.heap_bytes()
    }

    pub fn heap_bytes(&self) -> usize {
        self.elastic.map_or(0, Elastic::heap_bytes)
    }

    /// The longest message that a client of this build puts into the attached buffers.
    #[inline]
    pub fn largest_pooled(&self) -> usize {
        self.max_message.min(if self.elastic.is_some() { LARGEST_POOLED } else { usize::MAX })
    }

    /// What a message of so many granules would take of the pool, if it may lie there, and of the memory pool.
    pub fn elastic_costs(&self, granules: u32) -> (Option<Quota>, Quota) {
        let is_small = granules as usize * GRANULE_BYTES <= self.largest_pooled();
        let buffers = granules.div_ceil(GRANULES_PER_BUFFER);
        (is_small.then(|| Quota::one(granules)), Quota { elements: 0, granules: buffers })
    }

    pub fn board_bytes(&self) -> usize {
        board::account(self.accounts)
    }

    pub fn ledger_bytes(&self) -> usize {
        self.memory_ledger() * if self.elastic.is_some() { 2 } else { 1 }
    }

    /// The memory pool's ledger follows the first, and is laid out like it.
    pub fn memory_ledger(&self) -> usize {
        ledger::charged(self.accounts, self.accounts)
    }

    /// A lane uses one bank at a time, and moves to the other if it wakes while svcd
    /// is trimming.
    #[inline]
    pub fn bank(&self, bank: usize) -> usize {
        FIRST_BANK + bank * self.bank_bytes
    }

    /// Makes the offsets below those of `bank`.
    pub fn move_to(&mut self, bank: usize) {
        let (from, to) = (self.marks, self.bank(bank));
        for offset in [
            &mut self.marks,
            &mut self.ring,
            &mut self.spill,
            &mut self.requests,
            &mut self.replies,
        ] {
            *offset = *offset - from + to;
        }
    }

    #[inline]
    pub fn slot_at(&self, position: u64) -> u32 {
        position as u32 & (self.slots - 1)
    }

    #[inline]
    pub fn cqe(&self, slot: u32) -> usize {
        self.ring + slot as usize * CQE_BYTES
    }

    /// For a request that is not inline.
    #[inline]
    pub fn request(&self, place: &Place) -> usize {
        self.requests + place.first_granule() as usize * GRANULE_BYTES
    }

    /// A reply never overlaps its request, so a target can read one while it writes
    /// the other. A small reply ends where the CQE ends, if the request leaves room.
    #[inline]
    pub fn reply(&self, place: &Place, len: usize) -> usize {
        if len > INLINE_BYTES {
            return self.replies + place.first_granule() as usize * GRANULE_BYTES;
        }
        let padded = len.next_multiple_of(PAYLOAD_ALIGN);
        if !place.is_inline() || place.len() + padded <= INLINE_BYTES {
            self.cqe(place.slot) + CQE_BYTES - padded
        } else {
            self.spill + place.slot as usize * INLINE_BYTES
        }
    }

    /// The longest reply that lies beside its request.
    #[inline]
    pub fn reply_capacity(&self, place: &Place) -> usize {
        (place.cost().granules as usize * GRANULE_BYTES).max(INLINE_BYTES).min(self.max_message)
    }

    /// Whether a place that a client described lies within its attached buffers or its CQE.
    #[inline]
    pub fn contains(&self, place: &Place) -> bool {
        let end = u64::from(place.first_granule()) + u64::from(place.granules);
        if end > self.arena_granules.into() || place.len() > self.max_message {
            false
        } else if place.is_inline() {
            place.len() <= INLINE_BYTES
        } else {
            place.len() <= place.granules as usize * GRANULE_BYTES
        }
    }
}
