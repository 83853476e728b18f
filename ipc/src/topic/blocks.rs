//! The blocks that a publisher does not use. Warm ones are reused before fresh pages are touched.

use std::os::fd::AsFd;

use crate::abi::{Block, FIRST_SEGMENT_UNITS, LOG_UNITS};
use crate::sys::{Fd, punch_file};

/// A block that has been free for so long gives its pages back.
const WARM_MS: u64 = 2_000;

/// A block's *class* is its units, rounded up to a power of two. It has that much of the file to
/// itself, and is aligned to it, so that it lies in one segment. Its units say how much has been used.
#[derive(Debug, Default)]
pub struct Blocks {
    /// No unit from here on has been used.
    fresh: u32,
    /// With the time at which each came back, the newest last.
    warm: Vec<(Block, u64)>,
    /// These have no pages.
    cold: Vec<Block>,
}

impl Blocks {
    /// `None` if the file has no room.
    pub fn take(&mut self, units: u32) -> Option<Block> {
        let class = units.next_power_of_two();
        let fits = |block: &Block| block.units().next_power_of_two() == class;
        if let Some(index) = self.warm.iter().rposition(|(block, _)| fits(block)) {
            let (block, _) = self.warm.remove(index);
            return Some(Block::new(block.start(), block.units().max(units)));
        }
        if let Some(index) = self.cold.iter().rposition(fits) {
            return Some(Block::new(self.cold.swap_remove(index).start(), units));
        }
        let start = self.fresh.max((class > FIRST_SEGMENT_UNITS).into()).next_multiple_of(class);
        self.fresh = Some(start + class).filter(|&end| end <= LOG_UNITS)?;
        Some(Block::new(start, units))
    }

    /// No slice of it may exist.
    pub fn give_back(&mut self, block: Block, now_ms: u64) {
        self.warm.push((block, now_ms));
    }

    /// Frees the pages of those that have not been needed, and of the oldest beyond `most_bytes`.
    pub fn trim(&mut self, file: &Fd, most_bytes: usize, now_ms: u64) {
        let mut bytes: usize = self.warm.iter().map(|(block, _)| block.bytes()).sum();
        let is_needless = |&mut (block, since): &mut (Block, u64)| {
            let is_needless = bytes > most_bytes || now_ms.saturating_sub(since) > WARM_MS;
            bytes -= if is_needless { block.bytes() } else { 0 };
            is_needless
        };
        for (block, _) in self.warm.extract_if(.., is_needless) {
            // SAFETY: it has been given back.
            unsafe { punch_file(file.as_fd(), block.range()) };
            self.cold.push(block);
        }
    }
}
