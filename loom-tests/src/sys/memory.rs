//! Shared memory whose control words are loom atomics. Its payloads are plain bytes, and
//! loom reports any two accesses to one that are not ordered.

use std::cell::UnsafeCell;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;

use super::Ordering;
use super::atomic::{ALL, AtomicU64};
use super::descriptor::Fd;
use super::machine::{self, WORDS, access};
use super::stop::before_write;
use crate::error::Result;

const WORD_BYTES: usize = 8;
const PAYLOAD_ALIGN: usize = 16;

thread_local! {
    static PAYLOADS: Box<[UnsafeCell<u8>]> = (0..WORDS * WORD_BYTES).map(|_| 0.into()).collect();
}

#[derive(Clone, Copy, Debug)]
pub enum Access {
    Read,
    ReadWrite,
}

pub fn create_sealed(_: &str, len: usize) -> Result<Fd> {
    let first = machine::with(|machine| {
        machine.allocate(machine.words.len() % 2);
        machine.allocate(len.div_ceil(WORD_BYTES))
    });
    // SAFETY: the memory is new, and no slice outlives its schedule.
    unsafe { &mut *Span { start: first * WORD_BYTES, len }.pointer() }.fill(0);
    let file = Fd::create();
    file.with(|file| file.memory = (first, len));
    Ok(file)
}

/// Writes a file's first word, as a system call would.
pub fn write_file(file: Fd, value: u64) {
    ALL[file.with(|file| file.memory.0)].store(value, Ordering::Release);
}

pub fn reopen_read_only(file: impl AsFd) -> Result<Fd> {
    Ok(Fd::of(file))
}

pub fn file_bytes(file: impl AsFd) -> Result<usize> {
    Ok(Fd::of(file).with(|file| file.memory.1))
}

/// # Safety
///
/// As for the shipped one.
pub unsafe fn punch_file(file: impl AsFd, range: Range<usize>) {
    let all = Region::map(file, range.end, Access::ReadWrite).unwrap();
    // SAFETY: the caller's promise.
    unsafe { all.punch(range.start, range.len()) };
}

/// Enough for svcd to trim an idle lane, and too little for it to review a busy one.
pub fn resident_bytes(_: impl AsFd) -> Option<u64> {
    Some(64 * 1024)
}

pub fn written_parts(_: impl AsFd, range: Range<usize>) -> Vec<Range<usize>> {
    vec![range]
}

pub fn file_holding(_: &[u8]) -> Result<Fd> {
    unreachable!("no model asks for a list")
}

pub fn read_all(_: Fd) -> io::Result<Vec<u8>> {
    unreachable!("no model asks for a list")
}

#[derive(Clone, Debug)]
pub struct Region {
    start: usize,
    len: usize,
}

impl Region {
    pub fn map_sealed(file: impl AsFd, len: usize, access: Access) -> Result<Self> {
        Self::map(file, len, access)
    }

    pub fn map(file: impl AsFd, len: usize, access: Access) -> Result<Self> {
        Self::map_part(file, 0, len, access)
    }

    pub fn map_part(file: impl AsFd, start: usize, len: usize, _: Access) -> Result<Self> {
        let (first, size) = Fd::of(file).with(|file| file.memory);
        assert!(start + len <= size, "shared memory is truncated");
        Ok(Self { start: first * WORD_BYTES + start, len })
    }

    pub fn part(&self, offset: usize, len: usize) -> Self {
        let Span { start, len } = self.range(offset, len);
        Self { start, len }
    }

    pub fn words<const N: usize>(&self, offset: usize) -> &'static [AtomicU64; N] {
        assert!(offset.is_multiple_of(WORD_BYTES), "misaligned word");
        ALL[self.range(offset, N * WORD_BYTES).words()].try_into().unwrap()
    }

    pub fn word(&self, offset: usize) -> &AtomicU64 {
        &self.words::<1>(offset)[0]
    }

    pub fn pin<const N: usize>(&self, offset: usize) -> Pinned<N> {
        self.words(offset)
    }

    pub fn wrapping_array<const STRIDE: usize>(
        &self,
        at: usize,
        len: u32,
    ) -> WrappingArray<STRIDE> {
        let Span { start, len } = self.range(at, STRIDE * len as usize);
        WrappingArray(Self { start, len })
    }

    pub fn span(&self, offset: usize, len: usize) -> Span {
        let span = self.range(offset, len);
        let overlaps = machine::with(|m| m.words[span.words()].iter().any(|word| word.is_control));
        assert!(!overlaps, "a payload overlaps a control word");
        span
    }

    pub fn evict(&self, offset: usize, len: usize) {
        self.range(offset, len);
    }

    /// Zeroes a range, as a write that races with any payload access not ordered against it.
    ///
    /// # Safety
    ///
    /// No slice of the range may exist.
    pub unsafe fn punch(&self, offset: usize, len: usize) {
        let span = self.range(offset, len);
        for index in span.words() {
            match machine::with(|machine| machine.words[index]) {
                word if word.value != 0 => ALL[index].store(0, Ordering::Relaxed),
                word if !word.is_control => note_payload(index, true),
                _ => {}
            }
        }
        // SAFETY: the caller's promise.
        unsafe { &mut *span.pointer() }.fill(0);
    }

    fn range(&self, offset: usize, len: usize) -> Span {
        assert!(offset + len <= self.len, "outside the mapping");
        Span { start: self.start + offset, len }
    }
}

pub type Pinned<const N: usize> = &'static [AtomicU64; N];

#[derive(Debug)]
pub struct WrappingArray<const STRIDE: usize>(Region);

impl<const STRIDE: usize> WrappingArray<STRIDE> {
    pub fn words<const N: usize>(&self, index: u64) -> &[AtomicU64; N] {
        self.0.words(self.wrap(index) * STRIDE)
    }

    pub fn span<const OFFSET: usize>(&self, index: u64, len: usize) -> Span {
        self.0.span(self.wrap(index) * STRIDE + OFFSET, len)
    }

    pub fn wrap(&self, index: u64) -> usize {
        index as usize % (self.0.len / STRIDE)
    }
}

/// A payload. Making a slice of it counts as an access to all of it.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    start: usize,
    len: usize,
}

impl Span {
    #[expect(clippy::len_without_is_empty, reason = "the shipped one has none")]
    pub fn len(self) -> usize {
        self.len
    }

    pub fn first(self, len: usize) -> Self {
        Self { len: self.len.min(len), ..self }
    }

    pub fn after(self, len: usize) -> Self {
        Self { start: self.start + self.len.min(len), len: self.len.saturating_sub(len) }
    }

    /// # Safety
    ///
    /// As for the shipped one.
    pub unsafe fn read<'a>(self) -> &'a [u8] {
        self.words().for_each(|index| note_payload(index, false));
        // SAFETY: the caller's promise.
        unsafe { &*self.pointer() }
    }

    /// # Safety
    ///
    /// As for the shipped one.
    pub unsafe fn write<'a>(self) -> &'a mut [u8] {
        before_write();
        self.words().for_each(|index| note_payload(index, true));
        // SAFETY: the caller's promise.
        unsafe { &mut *self.pointer() }
    }

    fn pointer(self) -> *mut [u8] {
        let first = PAYLOADS.with(|all| UnsafeCell::raw_get(all[self.start..].as_ptr()));
        std::ptr::slice_from_raw_parts_mut(first, self.len)
    }

    fn words(self) -> Range<usize> {
        self.start / WORD_BYTES..(self.start + self.len).div_ceil(WORD_BYTES)
    }
}

/// Payloads are aligned, so the first of a few words can stand for them all.
fn note_payload(index: usize, writes: bool) {
    if (index * WORD_BYTES).is_multiple_of(PAYLOAD_ALIGN)
        && let Some(shown) = access(index, writes)
    {
        if writes { shown.payload.set(()) } else { shown.payload.get() }
    }
}
