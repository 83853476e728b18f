//! A subscriber's seat, mapped.

use std::os::fd::AsFd;

use crate::abi::{Block, seat};
use crate::error::Result;
use crate::sys::{Access, AtomicU64, Ordering, Region};

/// The one page that a subscriber writes for one publisher.
#[derive(Clone, Debug)]
pub struct Seat(Region);

impl Seat {
    /// Maps it for anyone but its subscriber.
    pub fn watch(file: impl AsFd) -> Result<Self> {
        Self::map(file, Access::Read)
    }

    pub(super) fn map(file: impl AsFd, access: Access) -> Result<Self> {
        Region::map_sealed(file, seat::BYTES, access).map(Self)
    }

    #[inline(always)]
    pub(super) fn word(&self, offset: usize) -> &AtomicU64 {
        self.0.word(offset)
    }

    /// The next message that its subscriber wants, if it wants any.
    #[inline]
    pub fn cursor(&self) -> Option<u64> {
        Some(self.word(seat::CURSOR).load(Ordering::Relaxed))
            .filter(|&cursor| cursor < seat::HAS_LEFT)
    }

    /// The place and the count.
    #[inline(always)]
    pub(super) fn pin(&self, index: usize) -> &[AtomicU64; 2] {
        self.0.words(seat::PINS + index * seat::PIN_BYTES)
    }

    #[inline]
    pub(super) fn pins(&self) -> impl Iterator<Item = Block> {
        let used = self.word(seat::PINS_USED).load(Ordering::Relaxed) as usize;
        // Acquire: whoever took a pin away has finished reading its block.
        let pins =
            (0..used.min(seat::MAX_PINS)).map(|index| self.pin(index)[0].load(Ordering::Acquire));
        pins.map(Block).filter(|&block| block != Block::NONE)
    }
}
