//! The ID table's memory. svcd writes it; readers map it read-only.
//!
//! ```text
//! header   signature (magic and layout version) | rows in use
//! row      version | copy 0 | copy 1
//! ```
//!
//! A write fills the copy that is not current, then counts the version up. So a writer
//! that stops for good at any step leaves every row whole.

use super::sizes::VERSION;
use crate::sys::{AtomicU64, Ordering, Region, failpoint, fence};

const MAGIC: u64 = u32::from_le_bytes(*b"XMID") as u64;
const SIGNATURE: usize = 0;
const ROWS_IN_USE: usize = 8;
const HEADER_BYTES: usize = 64;

/// Each row holds so many words.
#[derive(Debug)]
pub struct Table<const WORDS: usize> {
    region: Region,
    rows: usize,
}

impl<const WORDS: usize> Table<WORDS> {
    pub const fn bytes(rows: usize) -> usize {
        HEADER_BYTES + rows * 8 * (1 + 2 * WORDS)
    }

    pub fn new(region: Region, rows: usize) -> Self {
        Self { region, rows }
    }

    /// The layout version, once the table is ready.
    pub fn version(&self) -> Option<u32> {
        let signature = self.region.word(SIGNATURE).load(Ordering::Relaxed);
        (signature as u32 == MAGIC as u32).then_some((signature >> 32) as u32)
    }

    /// The last step of creating a table.
    pub fn sign(&self) {
        self.region.word(SIGNATURE).store(MAGIC | u64::from(VERSION) << 32, Ordering::Relaxed);
    }

    pub fn rows_in_use(&self) -> usize {
        self.region.word(ROWS_IN_USE).load(Ordering::Relaxed).min(self.rows as u64) as usize
    }

    pub fn write(&self, index: usize, row: &[u64; WORDS]) {
        self.region.word(ROWS_IN_USE).fetch_max(index as u64 + 1, Ordering::Relaxed);
        let version = self.row_version(index).load(Ordering::Relaxed).wrapping_add(1);
        // Release: pairs with the second fence in `read`. Whoever sees a word of this
        // write also sees that the version has left the copy.
        fence(Ordering::Release);
        for (word, value) in self.copy(index, version).iter().zip(row) {
            word.store(*value, Ordering::Relaxed);
        }
        failpoint("svcd.register.writing_row");
        // Release: pairs with the first fence in `read`.
        self.row_version(index).store(version, Ordering::Release);
    }

    /// `None` if a write came between; try again.
    pub fn read(&self, index: usize) -> Option<[u64; WORDS]> {
        let version = self.row_version(index).load(Ordering::Relaxed);
        fence(Ordering::Acquire);
        let row = self.copy(index, version).each_ref().map(|word| word.load(Ordering::Relaxed));
        fence(Ordering::Acquire);
        (self.row_version(index).load(Ordering::Relaxed) == version).then_some(row)
    }

    fn row_version(&self, index: usize) -> &AtomicU64 {
        self.region.word(Self::bytes(index))
    }

    fn copy(&self, index: usize, version: u64) -> &[AtomicU64; WORDS] {
        self.region.words(Self::bytes(index) + 8 + (version & 1) as usize * 8 * WORDS)
    }
}
