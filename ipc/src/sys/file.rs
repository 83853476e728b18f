//! Files in memory, which travel between processes as descriptors.

use std::fs::{File, Permissions};
use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{FileExt, PermissionsExt};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::fstat;
use nix::unistd::{Whence, lseek};

use crate::error::{Context, Result};

/// Creates zeroed shared memory whose size is fixed for good.
pub fn create_sealed(name: &str, len: usize) -> Result<OwnedFd> {
    let create = || -> io::Result<OwnedFd> {
        // The kernel would say so with a signal that ends the process.
        if getrlimit(Resource::RLIMIT_FSIZE).is_ok_and(|(limit, _)| limit < len as u64) {
            return Err(Errno::EFBIG.into());
        }
        let file =
            File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
        file.set_len(len as u64)?;
        // Another user cannot then reopen a read-only descriptor for writing.
        file.set_permissions(Permissions::from_mode(0o600))?;
        let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
        fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
        Ok(file.into())
    };
    create().context(format!("create {len} bytes of shared memory"))
}

/// A file of these bytes, for an answer that no packet has room for.
pub fn file_holding(bytes: &[u8]) -> Result<OwnedFd> {
    let file = File::from(create_sealed("crossmem-list", bytes.len())?);
    file.write_all_at(bytes, 0).context("write a list").map(|()| file.into())
}

pub fn read_all(file: OwnedFd) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::from(file).read_to_end(&mut bytes).map(|_| bytes)
}

/// A second descriptor for the same memory, through which it cannot be written.
pub fn reopen_read_only(file: impl AsFd) -> Result<OwnedFd> {
    let path = format!("/proc/self/fd/{}", file.as_fd().as_raw_fd());
    File::open(path).map(OwnedFd::from).context("reopen shared memory through /proc")
}

pub fn file_bytes(file: impl AsFd) -> Result<usize> {
    fstat(file).map(|status| status.st_size as usize).context("measure shared memory")
}

/// Frees the pages of a range, which then reads as zeros in every process.
///
/// # Safety
///
/// No slice of the range may exist.
pub unsafe fn punch_file(file: impl AsFd, range: Range<usize>) {
    let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    // If the call fails, the pages merely stay resident.
    let _ = fallocate(file, hole, range.start as i64, range.len() as i64);
}

pub fn resident_bytes(file: impl AsFd) -> Option<u64> {
    fstat(file).ok().map(|status| status.st_blocks as u64 * 512)
}

/// The parts of `range` that have pages, in memory or in swap. The rest reads as zeros.
pub fn written_parts(file: impl AsFd, range: Range<usize>) -> Vec<Range<usize>> {
    let seek = |from: usize, to| lseek(&file, from as i64, to).map(|at| range.end.min(at as usize));
    let (mut parts, mut at) = (Vec::new(), range.start);
    while at < range.end {
        let start = match seek(at, Whence::SeekData) {
            Err(Errno::ENXIO) => break,
            start => start.unwrap_or(at),
        };
        if start == range.end {
            break;
        }
        at = seek(start, Whence::SeekHole).unwrap_or(range.end);
        parts.push(start..at);
    }
    parts
}

/// A second descriptor for the same thing.
pub fn duplicate(descriptor: impl AsFd) -> Result<OwnedFd> {
    descriptor.as_fd().try_clone_to_owned().context("duplicate a descriptor")
}
