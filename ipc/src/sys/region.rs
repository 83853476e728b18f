//! Shared mappings. Every access to one is checked here for bounds and alignment.

use std::num::NonZeroUsize;
use std::ops::Deref;
use std::os::fd::AsFd;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use super::file::file_bytes;
use super::prefetch::evict;
use crate::error::{Context, Error, Result};

/// The kernel maps whole pages.
const SMALLEST_PAGE: usize = 4096;

/// What a mapping allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Access {
    Read,
    ReadWrite,
}

/// Unmaps on drop. The handles below share it, so none of them can dangle.
#[derive(Debug)]
struct Mapping {
    base: Address,
    len: usize,
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and no span of it is in use (rule 5).
        let _ = unsafe { munmap(self.base.0.cast(), self.len) };
    }
}

#[derive(Clone, Copy, Debug)]
struct Address(NonNull<u8>);

// SAFETY: a mapping belongs to the process, and safe methods reach only atomics (rule 1).
unsafe impl Send for Address {}
// SAFETY: as for `Send`.
unsafe impl Sync for Address {}

/// A mapping, or a part of one.
#[derive(Clone, Debug)]
pub struct Region {
    base: Address,
    len: usize,
    mapping: Arc<Mapping>,
}

impl Region {
    /// Maps a memfd that nobody can shrink, which would make an access raise SIGBUS.
    pub fn map_sealed(file: impl AsFd, len: usize, access: Access) -> Result<Self> {
        let seals =
            fcntl(&file, FcntlArg::F_GET_SEALS).context("check shared memory with fcntl(2)")?;
        if !SealFlag::from_bits_truncate(seals).contains(SealFlag::F_SEAL_SHRINK) {
            return Err(Error::Protocol("the peer's shared memory is not sealed".into()));
        }
        Self::map(file, len, access)
    }

    pub fn map(file: impl AsFd, len: usize, access: Access) -> Result<Self> {
        Self::map_part(file, 0, len, access)
    }

    /// `start` must be that of a page.
    pub fn map_part(file: impl AsFd, start: usize, len: usize, access: Access) -> Result<Self> {
        let (size, end) = (file_bytes(&file)?, start + len);
        let Some(len) = NonZeroUsize::new(len).filter(|_| size >= end) else {
            let why = format!("shared memory is truncated: {size} of {end} bytes");
            return Err(Error::Protocol(why));
        };
        let protection = match access {
            Access::Read => ProtFlags::PROT_READ,
            Access::ReadWrite => ProtFlags::PROT_READ | ProtFlags::PROT_WRITE,
        };
        // SAFETY: the kernel picks the address, so the mapping aliases nothing of ours.
        let base = unsafe { mmap(None, len, protection, MapFlags::MAP_SHARED, file, start as i64) }
            .context(format!("map {len} bytes of shared memory with mmap(2)"))?;
        let (base, len) = (Address(base.cast()), len.get().max(SMALLEST_PAGE));
        Ok(Self { base, len, mapping: Arc::new(Mapping { base, len }) })
    }

    /// `offset` must be that of a word, and `len` at least a page.
    pub fn part(&self, offset: usize, len: usize) -> Self {
        assert!(offset.is_multiple_of(8) && len >= SMALLEST_PAGE, "misshapen part");
        Self { base: Address(self.address(offset, len)), len, mapping: Arc::clone(&self.mapping) }
    }

    #[inline(always)]
    fn address(&self, offset: usize, len: usize) -> NonNull<u8> {
        // This lets the compiler drop the check for a header word, and halve it for others.
        // SAFETY: `map_part` has rounded the length up, and `part` has checked it.
        unsafe { std::hint::assert_unchecked(self.len >= SMALLEST_PAGE) };
        assert!(len <= self.len && offset <= self.len - len, "outside the mapping");
        // SAFETY: the offset is within the mapping, or at its end.
        unsafe { self.base.0.add(offset) }
    }

    #[inline(always)]
    pub fn words<const N: usize>(&self, offset: usize) -> &[AtomicU64; N] {
        debug_assert!(offset.is_multiple_of(8), "misaligned word");
        // SAFETY: in bounds and aligned, mapped while `self` lives, and only ever
        // accessed atomically (rule 1).
        unsafe { self.address(offset & !7, 8 * N).cast().as_ref() }
    }

    #[inline(always)]
    pub fn word(&self, offset: usize) -> &AtomicU64 {
        &self.words::<1>(offset)[0]
    }

    /// Checks the bounds now, for words that the fast path uses.
    pub fn pin<const N: usize>(&self, offset: usize) -> Pinned<N> {
        assert!(offset.is_multiple_of(8), "misaligned word");
        Pinned { first: Address(self.address(offset, 8 * N)), _mapping: Arc::clone(&self.mapping) }
    }

    /// Checks the bounds now, for an array whose length is a power of two.
    pub fn wrapping_array<const STRIDE: usize>(
        &self,
        offset: usize,
        len: u32,
    ) -> WrappingArray<STRIDE> {
        assert!(offset.is_multiple_of(8) && len.is_power_of_two(), "misshapen array");
        let first = Address(self.address(offset, STRIDE * len as usize));
        WrappingArray { first, mask: len as usize - 1, _mapping: Arc::clone(&self.mapping) }
    }

    #[inline(always)]
    pub fn span(&self, offset: usize, len: usize) -> Span {
        Span(NonNull::slice_from_raw_parts(self.address(offset, len), len))
    }

    /// Writes a range back to memory, and drops it from every cache. Its bytes stay as they are.
    #[inline]
    pub fn evict(&self, offset: usize, len: usize) {
        // SAFETY: the range is mapped.
        unsafe { evict(self.address(offset, len), len) };
    }

    /// Frees the pages of a range, which then reads as zeros in every process.
    ///
    /// # Safety
    ///
    /// No slice of the range may exist.
    pub unsafe fn punch(&self, offset: usize, len: usize) {
        use nix::sys::mman::{MmapAdvise, madvise};
        // SAFETY: in bounds, and the caller vouches for the contents. If the call
        // fails, the pages merely stay resident.
        let _ = unsafe { madvise(self.address(offset, len).cast(), len, MmapAdvise::MADV_REMOVE) };
    }
}

/// Control words at a fixed place.
#[derive(Debug)]
pub struct Pinned<const N: usize> {
    first: Address,
    _mapping: Arc<Mapping>,
}

impl<const N: usize> Deref for Pinned<N> {
    type Target = [AtomicU64; N];

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        // SAFETY: `Region::pin` checked bounds and alignment, and rule 1 holds.
        unsafe { self.first.0.cast().as_ref() }
    }
}

/// An array in which every index is valid, because it wraps.
#[derive(Debug)]
pub struct WrappingArray<const STRIDE: usize> {
    first: Address,
    mask: usize,
    _mapping: Arc<Mapping>,
}

impl<const STRIDE: usize> WrappingArray<STRIDE> {
    /// The control words that an item begins with.
    #[inline(always)]
    pub fn words<const N: usize>(&self, index: u64) -> &[AtomicU64; N] {
        const { assert!(8 * N <= STRIDE && STRIDE.is_multiple_of(8)) };
        // SAFETY: `Region::wrapping_array` checked bounds and alignment for all items, and rule 1 holds.
        unsafe { self.item(index).cast().as_ref() }
    }

    /// The `len` bytes that lie `OFFSET` into an item.
    #[inline(always)]
    pub fn span<const OFFSET: usize>(&self, index: u64, len: usize) -> Span {
        assert!(len <= const { STRIDE - OFFSET }, "outside the item");
        // SAFETY: the offset is within the item, or at its end.
        Span(NonNull::slice_from_raw_parts(unsafe { self.item(index).add(OFFSET) }, len))
    }

    #[inline(always)]
    pub fn wrap(&self, index: u64) -> usize {
        index as usize & self.mask
    }

    #[inline(always)]
    fn item(&self, index: u64) -> NonNull<u8> {
        // SAFETY: `Region::wrapping_array` checked the bounds of all items.
        unsafe { self.first.0.add(self.wrap(index) * STRIDE) }
    }
}

/// A payload's bytes. Shared memory starts as zeros, so they are always initialised.
#[derive(Clone, Copy, Debug)]
pub struct Span(NonNull<[u8]>);

impl Span {
    #[inline(always)]
    pub fn len(self) -> usize {
        self.0.len()
    }

    /// At most `len` bytes.
    #[inline(always)]
    pub fn first(self, len: usize) -> Self {
        Self(NonNull::slice_from_raw_parts(self.0.cast(), len.min(self.0.len())))
    }

    /// What [`Self::first`] leaves.
    #[inline(always)]
    pub fn after(self, len: usize) -> Self {
        let len = len.min(self.0.len());
        // SAFETY: it stays within the span, or at its end.
        Self(NonNull::slice_from_raw_parts(unsafe { self.0.cast().add(len) }, self.0.len() - len))
    }

    /// # Safety
    ///
    /// For all of `'a`, the region must stay mapped and nobody may write the bytes.
    #[inline(always)]
    pub unsafe fn read<'a>(self) -> &'a [u8] {
        // SAFETY: the caller's promise.
        unsafe { self.0.as_ref() }
    }

    /// # Safety
    ///
    /// For all of `'a`, the region must stay mapped and nobody else may touch the bytes.
    #[inline(always)]
    pub unsafe fn write<'a>(mut self) -> &'a mut [u8] {
        // SAFETY: the caller's promise.
        unsafe { self.0.as_mut() }
    }
}
