//! Files in memory, which travel between processes as descriptors.

use std::fs::{File, Permissions};
use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, PermissionsExt};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::fstat;
use nix::unistd::{Whence, lseek};

use super::descriptor::Fd;
use crate::error::{Context, Result};

/// Fails if `ulimit -f` forbids a file of `len` bytes. The kernel would say so with a signal that
/// ends the process.
pub fn check_file_limit(len: usize) -> io::Result<()> {
    match getrlimit(Resource::RLIMIT_FSIZE) {
        Ok((limit, _)) if limit < len as u64 => Err(Errno::EFBIG.into()),
        _ => Ok(()),
    }
}

/// Creates zeroed shared memory whose size is fixed for good.
pub fn create_sealed(name: &str, len: usize) -> Result<Fd> {
    let action = |call| format!("create {len} bytes of shared memory with {call}(2)");
    let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
    let file = File::from(memfd_create(name, flags).context(action("memfd_create"))?);
    check_file_limit(len).and_then(|()| file.set_len(len as u64)).context(action("ftruncate"))?;
    // Another user cannot then reopen a read-only descriptor for writing.
    file.set_permissions(Permissions::from_mode(0o600)).context(action("fchmod"))?;
    let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
    fcntl(&file, FcntlArg::F_ADD_SEALS(seals)).context(action("fcntl"))?;
    Ok(Fd::new(file))
}

/// A file of these bytes, for an answer that no packet has room for.
pub fn file_holding(bytes: &[u8]) -> Result<Fd> {
    let file = create_sealed("crossmem-list", bytes.len())?;
    file.with_file(|file| file.write_all_at(bytes, 0)).context("write a list")?;
    Ok(file)
}

pub fn read_all(file: Fd) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.with_file(|mut file| file.read_to_end(&mut bytes)).map(|_| bytes)
}

/// A second descriptor for the same memory, through which it cannot be written.
pub fn reopen_read_only(file: impl AsFd) -> Result<Fd> {
    let path = format!("/proc/self/fd/{}", file.as_fd().as_raw_fd());
    File::open(path).map(Fd::new).context("reopen shared memory through /proc")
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
pub fn duplicate(descriptor: impl AsFd) -> Result<Fd> {
    descriptor.as_fd().try_clone_to_owned().map(Fd::new).context("duplicate a descriptor")
}
