//! Pins, and the messages that keep them. A message can outlive its subscriber, on any thread.

use std::ptr::NonNull;
use std::sync::Arc;

use super::log::Log;
use super::seat::Seat;
use crate::abi::{Block, Party, seat};
use crate::handle::Origin;
use crate::sys::{Ordering, Wire, fence, scaled};

/// Beside its largest block, a subscriber must hold less than this of one log to pin another.
pub const SHARE_BYTES: usize = scaled(64 << 20, 1024);
/// A pin's count begins here, so that handing out a message need not touch it.
const UNCOUNTED: u64 = 1 << 62;

/// All that a subscriber has of one publisher. That honours the pins until the wire hangs up.
#[derive(Debug)]
pub struct Feed {
    pub publisher: Party,
    pub log: Log,
    pub seat: Seat,
    pub wire: Wire,
    pub origin: Origin,
}

impl Drop for Feed {
    fn drop(&mut self) {
        if self.origin.is_here() {
            self.wire.shut_down();
        }
    }
}

/// One count of a pin. The pin has one reference to its feed, and so keeps the block mapped.
#[derive(Debug)]
pub struct Hold {
    feed: NonNull<Feed>,
    index: usize,
}

// SAFETY: it acts as an `Arc<Feed>` does, and a feed is `Send` and `Sync`.
unsafe impl Send for Hold {}
// SAFETY: as for `Send`.
unsafe impl Sync for Hold {}

impl Hold {
    #[inline]
    pub fn publisher(&self) -> &Party {
        &self.feed().publisher
    }

    #[inline(always)]
    fn feed(&self) -> &Feed {
        // SAFETY: the pin has a reference while its count is above 0.
        unsafe { self.feed.as_ref() }
    }

    /// The caller must own so many counts, and use none of them again.
    #[inline(always)]
    fn release(&self, counts: u64) {
        let feed = self.feed();
        // A forked child has counts that are its parent's.
        if feed.origin.is_here()
            && feed.seat.pin(self.index)[1].fetch_sub(counts, Ordering::AcqRel) == counts
        {
            feed.seat.pin(self.index)[0].store(Block::NONE.0, Ordering::Release);
            // SAFETY: that was the last count, so this is the pin's reference.
            drop(unsafe { Arc::from_raw(self.feed.as_ptr()) });
        }
    }
}

impl Drop for Hold {
    #[inline(always)]
    fn drop(&mut self) {
        self.release(1);
    }
}

/// The reader's own hold on the block that it reads.
#[derive(Debug)]
pub struct Pin {
    hold: Hold,
    /// The counts that it has beyond that hold's.
    spare: u64,
}

impl Pin {
    /// `None` if the subscriber holds its share. The block is safe only if it is not retired after this.
    pub fn set(feed: &Arc<Feed>, block: Block) -> Option<Self> {
        let sizes = feed.seat.pins().map(Block::bytes);
        let (sum, largest) =
            sizes.fold((0, 0), |(sum, largest), bytes| (sum + bytes, bytes.max(largest)));
        // Acquire: the publisher takes the new place to mean that the old block has been read.
        let is_free =
            |&index: &usize| feed.seat.pin(index)[0].load(Ordering::Acquire) == Block::NONE.0;
        let index = (0..seat::MAX_PINS).find(is_free).filter(|_| sum - largest < SHARE_BYTES)?;
        let ([place, count], used) = (feed.seat.pin(index), feed.seat.word(seat::PINS_USED));
        used.store(used.load(Ordering::Relaxed).max(index as u64 + 1), Ordering::Relaxed);
        count.store(UNCOUNTED, Ordering::Relaxed);
        place.store(block.0, Ordering::Release);
        fence(Ordering::SeqCst);
        let feed = NonNull::new(Arc::into_raw(Arc::clone(feed)).cast_mut())?;
        Some(Self { hold: Hold { feed, index }, spare: UNCOUNTED - 1 })
    }

    #[inline]
    pub fn has_given(&self, hold: &Hold) -> bool {
        (hold.feed, hold.index) == (self.hold.feed, self.hold.index)
    }

    #[inline(always)]
    pub fn hold(&mut self) -> Hold {
        self.spare -= 1;
        Hold { feed: self.hold.feed, index: self.hold.index }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.hold.release(self.spare);
    }
}
