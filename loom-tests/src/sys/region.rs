//! Shared memory whose control words are loom atomics and whose payloads are loom cells.

use std::cell::OnceCell;
use std::ops::{Deref, Range};
use std::rc::Rc;

use super::machine::{PayloadCell, machine};
use super::stop::before_write;
use super::{AtomicU64, Ordering};
use crate::protocol::layout::PAYLOAD_ALIGN;

const WORD_BYTES: usize = 8;
/// No two payloads share so many aligned bytes, so one cell can stand for them.
const CELL_BYTES: usize = PAYLOAD_ALIGN;

/// A clone is another process's mapping of the same memory.
#[derive(Clone, Debug)]
pub struct Region {
    words: Rc<[AtomicU64]>,
    cells: Rc<[OnceCell<PayloadCell>]>,
}

impl Region {
    pub fn new(len: usize) -> Self {
        Self {
            words: covering(0, len, WORD_BYTES).map(|_| AtomicU64::default()).collect(),
            cells: covering(0, len, CELL_BYTES).map(|_| OnceCell::new()).collect(),
        }
    }

    pub fn words<const N: usize>(&self, offset: usize) -> &[AtomicU64; N] {
        assert!(offset.is_multiple_of(WORD_BYTES), "misaligned word");
        self.words[offset / WORD_BYTES..].first_chunk().expect("outside the mapping")
    }

    pub fn word(&self, offset: usize) -> &AtomicU64 {
        &self.words::<1>(offset)[0]
    }

    pub fn pin<const N: usize>(&self, offset: usize) -> Pinned<N> {
        Pinned { region: self.clone(), offset }
    }

    pub fn ring<const STRIDE: usize>(&self, offset: usize, len: u32) -> Ring<STRIDE> {
        Ring { region: self.clone(), offset, len }
    }

    pub fn span(&self, offset: usize, len: usize) -> Span {
        let words = &self.words[covering(offset, len, WORD_BYTES)];
        assert!(!words.iter().any(AtomicU64::is_in_use), "a payload overlaps a control word");
        Span { region: self.clone(), cells: covering(offset, len, CELL_BYTES) }
    }

    /// Zeroes a range, as a write that races with any payload access not ordered against it.
    ///
    /// # Safety
    ///
    /// Always safe. It is `unsafe` only to match the real one.
    pub unsafe fn punch(&self, offset: usize, len: usize) {
        let words = self.words[covering(offset, len, WORD_BYTES)].iter();
        words.filter(|word| word.is_in_use()).for_each(|word| word.store(0, Ordering::Relaxed));
        let cells = self.cells[covering(offset, len, CELL_BYTES)].iter();
        cells.filter_map(OnceCell::get).for_each(|cell| cell.set(0));
    }
}

#[derive(Debug)]
pub struct Pinned<const N: usize> {
    region: Region,
    offset: usize,
}

impl<const N: usize> Deref for Pinned<N> {
    type Target = [AtomicU64; N];

    fn deref(&self) -> &Self::Target {
        self.region.words(self.offset)
    }
}

#[derive(Debug)]
pub struct Ring<const STRIDE: usize> {
    region: Region,
    offset: usize,
    len: u32,
}

impl<const STRIDE: usize> Ring<STRIDE> {
    pub fn words<const N: usize>(&self, index: u64) -> &[AtomicU64; N] {
        self.region.words(self.offset + self.wrap(index) * STRIDE)
    }

    pub fn span<const OFFSET: usize>(&self, index: u64, len: usize) -> Span {
        self.region.span(self.offset + self.wrap(index) * STRIDE + OFFSET, len)
    }

    pub fn wrap(&self, index: u64) -> usize {
        (index % u64::from(self.len)) as usize
    }
}

/// A payload. Each of the models' messages is one byte, repeated.
#[derive(Debug)]
pub struct Span {
    region: Region,
    cells: Range<usize>,
}

impl Span {
    /// Counts as up to two writes, so that a party can stop with the payload torn.
    pub fn fill(&self, byte: u8) {
        for (index, cell) in self.cells().enumerate() {
            if index < 2 {
                before_write();
            }
            cell.set(byte);
        }
    }

    /// The byte that fills it.
    pub fn byte(&self) -> u8 {
        let mut bytes = self.cells().map(PayloadCell::get);
        let first = bytes.next().expect("an empty payload");
        assert!(bytes.all(|byte| byte == first), "a torn payload");
        first
    }

    fn cells(&self) -> impl Iterator<Item = &PayloadCell> {
        let cells = self.region.cells[self.cells.clone()].iter();
        cells.map(|cell| cell.get_or_init(|| machine().take_cell()))
    }
}

fn covering(offset: usize, len: usize, unit: usize) -> Range<usize> {
    offset / unit..(offset + len).div_ceil(unit)
}
