//! A log, mapped: its header, its directory and its blocks.

use std::os::fd::AsFd;
use std::sync::{Arc, OnceLock};

use crate::abi::{BLOCKS_AT, Block, FIRST_SEGMENT_UNITS, LOG_UNITS, log};
use crate::error::{Error, Result};
use crate::sys::{Access, AtomicU64, Fd, Ordering, Region};

const SEGMENTS: usize = (LOG_UNITS / FIRST_SEGMENT_UNITS).ilog2() as usize + 1;

#[derive(Debug)]
pub struct Log {
    pub file: Arc<Fd>,
    pub header: Region,
    pub entries: u64,
    access: Access,
    segments: [OnceLock<Region>; SEGMENTS],
}

impl Log {
    pub fn map(file: Arc<Fd>, entries: u32, access: Access) -> Result<Self> {
        let len = log::DIRECTORY + entries as usize * log::ENTRY_BYTES;
        if entries == 0 || len > BLOCKS_AT {
            return Err(garbage());
        }
        let header = Region::map_sealed(file.as_fd(), len, access)?;
        Ok(Self { file, header, entries: entries.into(), access, segments: Default::default() })
    }

    #[inline(always)]
    pub fn word(&self, offset: usize) -> &AtomicU64 {
        self.header.word(offset)
    }

    /// The first message and the place of the block with this number, until that is retired.
    pub fn entry(&self, number: u64) -> &[AtomicU64; 2] {
        self.header.words(log::DIRECTORY + (number % self.entries) as usize * log::ENTRY_BYTES)
    }

    pub fn first_message(&self, number: u64) -> u64 {
        self.entry(number)[0].load(Ordering::Relaxed)
    }

    /// It stays mapped for as long as this lives.
    pub fn block(&self, block: Block) -> Result<Region> {
        let index = (block.start() / FIRST_SEGMENT_UNITS).checked_ilog2().map_or(0, |log| log + 1);
        let segment = self.segments.get(index as usize).ok_or_else(garbage)?;
        let units = FIRST_SEGMENT_UNITS << index.saturating_sub(1);
        let whole = Block::new(if index == 0 { 0 } else { units }, units).range();
        if block.units() == 0 || block.range().end > whole.end {
            return Err(garbage());
        }
        let segment = match segment.get() {
            Some(mapped) => mapped,
            None => {
                let mapped =
                    Region::map_part(self.file.as_fd(), whole.start, whole.len(), self.access)?;
                segment.get_or_init(|| mapped)
            }
        };
        Ok(segment.part(block.range().start - whole.start, block.bytes()))
    }
}

#[cold]
pub fn garbage() -> Error {
    Error::Protocol("a publisher has written garbage into its log, and is no longer read".into())
}
