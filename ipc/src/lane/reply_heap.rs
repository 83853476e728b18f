//! Where the target puts a lane's large replies and stream items.
//!
//! It never waits for the client. It finds out from the marks what the client has done with.

use super::arena::{Arena, Block, Owner};
use super::memory::Lane;
use crate::abi::{Extent, GRANULE_BYTES, Heap, Phase};
use crate::sys::Span;

#[derive(Clone, Copy, Debug)]
struct Reader {
    call: Owner,
    /// The number of a stream's item.
    item: Option<u32>,
}

#[derive(Debug)]
pub struct ReplyHeap {
    arena: Arena<Reader>,
    /// No fewer bytes than the client has yet to return.
    unread: usize,
    trims: u32,
}

impl ReplyHeap {
    pub fn new(lane: &Lane) -> Self {
        Self { arena: Arena::new(lane.heap_granules(), lane.geometry.slots), unread: 0, trims: 0 }
    }

    /// Space for the call in `slot`. `None` beyond the ceiling, or if it cannot be mapped.
    pub fn loan(
        &mut self,
        lane: &mut Lane,
        slot: u32,
        item: Option<u32>,
        len: usize,
    ) -> Option<(Extent, Span)> {
        let (limits, trims) = (lane.geometry.elastic?, lane.notice().trims());
        if std::mem::replace(&mut self.trims, trims) != trims {
            self.arena.start_again();
        }
        let granules = len.div_ceil(GRANULE_BYTES).max(1);
        if self.would_exceed(lane, len, limits.ceiling()) {
            return None;
        }
        let reader = Reader { call: Owner { slot, serial: lane.read_mark(slot).serial() }, item };
        let extent = Extent::new(self.arena.place(granules as u32, reader, lives(lane))?, len);
        self.unread += granules * GRANULE_BYTES;
        Some((extent, lane.map_extent(Heap::Replies, extent).ok()?))
    }

    /// Whether what the client has yet to return would exceed `limit`, with `more` bytes.
    pub fn would_exceed(&mut self, lane: &Lane, more: usize, limit: usize) -> bool {
        if self.unread + more > limit {
            let unread = self.arena.blocks().filter(|block| is_unread(lane, block.owner));
            self.unread =
                unread.map(|block| (block.end - block.start) as usize * GRANULE_BYTES).sum();
        }
        self.unread + more > limit
    }

    /// Frees the pages that the replies have not needed for a while.
    pub fn review(&mut self, lane: &Lane) {
        if let Some(granules) = self.arena.review(lives(lane)) {
            // SAFETY: rule 5. The arena has no live block there.
            unsafe { lane.free_in_heap(lane.bank, Heap::Replies, granules) };
        }
    }
}

/// It holds until the call has been answered, and so also while the target writes.
fn is_unread(lane: &Lane, Reader { call, item }: Reader) -> bool {
    let mark = lane.read_mark(call.slot);
    mark.serial() == call.serial
        && mark.phase() != Phase::Free
        && (mark.phase() != Phase::Abandoned || lane.cqe(call.slot).answer().is_none())
        && item.is_none_or(|item| {
            item.wrapping_sub(lane.stream(call.slot).progress().taken()) as i32 >= 0
        })
}

fn lives(lane: &Lane) -> impl Fn(&Block<Reader>) -> bool {
    |block| is_unread(lane, block.owner) || lane.is_pinned(Heap::Replies, block.start)
}
