//! Shared mappings. Every access to one is checked here for bounds and alignment.

use std::fs::File;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use crate::error::{Context, Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    ReadWrite,
}

#[derive(Debug)]
pub struct Region {
    base: NonNull<u8>,
    len: usize,
}

// SAFETY: a mapping belongs to the process, and safe methods reach only atomics (rule 1).
unsafe impl Send for Region {}
// SAFETY: as for `Send`.
unsafe impl Sync for Region {}

impl Region {
    /// Maps a memfd that nobody can shrink, so that no access can raise SIGBUS.
    pub fn map_sealed(file: &File, len: usize, access: Access) -> Result<Self> {
        let seals = fcntl(file, FcntlArg::F_GET_SEALS).context("check shared memory")?;
        if !SealFlag::from_bits_truncate(seals).contains(SealFlag::F_SEAL_SHRINK) {
            return Err(Error::Protocol("the peer's shared memory is not sealed".into()));
        }
        Self::map(file, len, access)
    }

    pub fn map(file: &File, len: usize, access: Access) -> Result<Self> {
        let size = file.metadata().context("measure shared memory")?.len();
        match NonZeroUsize::new(len) {
            Some(len) if size >= len.get() as u64 => Self::map_checked(file.as_fd(), len, access),
            _ => Err(Error::Protocol(format!("shared memory is truncated: {size} of {len} bytes"))),
        }
    }

    fn map_checked(fd: BorrowedFd<'_>, len: NonZeroUsize, access: Access) -> Result<Self> {
        let protection = match access {
            Access::Read => ProtFlags::PROT_READ,
            Access::ReadWrite => ProtFlags::PROT_READ | ProtFlags::PROT_WRITE,
        };
        // SAFETY: the kernel picks the address, so the mapping aliases nothing of ours.
        let base = unsafe { mmap(None, len, protection, MapFlags::MAP_SHARED, fd, 0) }
            .context(format!("map {len} bytes of shared memory"))?;
        Ok(Self { base: base.cast(), len: len.get() })
    }

    #[inline(always)]
    fn address(&self, offset: usize, len: usize) -> NonNull<u8> {
        assert!(offset.checked_add(len).is_some_and(|end| end <= self.len), "outside the mapping");
        // SAFETY: the offset is within the mapping, or at its end.
        unsafe { self.base.add(offset) }
    }

    #[inline(always)]
    pub fn words<const N: usize>(&self, offset: usize) -> &[AtomicU64; N] {
        assert!(offset.is_multiple_of(8), "misaligned word");
        // SAFETY: in bounds and aligned, mapped while `self` lives, and only ever
        // accessed atomically (rule 1).
        unsafe { self.address(offset, 8 * N).cast().as_ref() }
    }

    #[inline(always)]
    pub fn word(&self, offset: usize) -> &AtomicU64 {
        &self.words::<1>(offset)[0]
    }

    #[inline(always)]
    pub fn span(&self, offset: usize, len: usize) -> Span {
        Span(NonNull::slice_from_raw_parts(self.address(offset, len), len))
    }

    /// Frees the pages of a range, which then reads as zeros in every process.
    ///
    /// # Safety
    ///
    /// No slice of the range may exist.
    #[cfg(feature = "daemon")]
    pub unsafe fn punch(&self, offset: usize, len: usize) {
        use nix::sys::mman::{MmapAdvise, madvise};
        // SAFETY: in bounds, and the caller vouches for the contents. If the call
        // fails, the pages merely stay resident.
        let _ = unsafe { madvise(self.address(offset, len).cast(), len, MmapAdvise::MADV_REMOVE) };
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and no span of it is in use (rule 5).
        let _ = unsafe { munmap(self.base.cast(), self.len) };
    }
}

/// A payload's bytes. Shared memory starts as zeros, so they are always initialised.
#[derive(Clone, Copy, Debug)]
pub struct Span(NonNull<[u8]>);

impl Span {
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

/// Creates zeroed shared memory whose size is fixed for good.
#[cfg(feature = "daemon")]
pub fn create_sealed(name: &str, len: usize) -> Result<File> {
    use nix::sys::memfd::{MFdFlags, memfd_create};
    use std::os::unix::fs::PermissionsExt;

    let create = || -> std::io::Result<File> {
        let file =
            File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
        file.set_len(len as u64)?;
        // Another user cannot then reopen a read-only descriptor for writing.
        file.set_permissions(std::fs::Permissions::from_mode(0o600))?;
        fcntl(
            &file,
            FcntlArg::F_ADD_SEALS(
                SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL,
            ),
        )?;
        Ok(file)
    };
    create().context(format!("create {len} bytes of shared memory"))
}

/// A second descriptor for the same memory, through which it cannot be written.
#[cfg(feature = "daemon")]
pub fn reopen_read_only(file: &File) -> Result<File> {
    use std::os::fd::AsRawFd;
    File::open(format!("/proc/self/fd/{}", file.as_raw_fd()))
        .context("reopen shared memory through /proc")
}
