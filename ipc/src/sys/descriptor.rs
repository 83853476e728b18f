//! A descriptor that leaves the numbers to the program.
//!
//! A daemon closes numbers that it does not know, opens others in their place, and prints to the
//! standard three. So a number is used only while it is still ours, by two signs: the table says that no later
//! [`Fd`] has it, and the open file has a mark that the program's own files lack.

use std::fs::File;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use super::process::count_forks;

/// The serial of each number's [`Fd`], or 0. A fork handler reads it, so it has no lock. Only its first pages are touched.
static OWNERS: [AtomicU32; 1 << 20] = [const { AtomicU32::new(0) }; 1 << 20];
static NUMBERS_USED: AtomicUsize = AtomicUsize::new(0);
static SERIALS: AtomicU32 = AtomicU32::new(0);

/// The mark is the signal for asynchronous I/O, which is never switched on. An inode would not
/// do, as all eventfds and epoll sets share one.
const F_SETSIG: i32 = 10;
const F_GETSIG: i32 = 11;
const MARK: i32 = 61;
/// A bit of the serial. It is clear if the kernel has refused the mark.
const IS_MARKED: u32 = 1;
const IS_OWNED: u32 = 2;

/// Every system call gives EBADF for it.
const CLOSED: RawFd = RawFd::MAX;
const FIRST_OWN: RawFd = 3;

/// Like [`OwnedFd`]. It is never one of the standard three, and a forked child does not inherit it.
#[derive(Debug)]
pub struct Fd {
    number: RawFd,
    serial: u32,
}

impl Fd {
    /// Takes over a file that has just been opened.
    pub fn new(opened: impl Into<OwnedFd>) -> Self {
        count_forks();
        let mut opened: OwnedFd = opened.into();
        if opened.as_raw_fd() < FIRST_OWN {
            // std's copies start there. With no number free, the next step fails anyway.
            opened = opened.try_clone().unwrap_or(opened);
        }
        let number = opened.into_raw_fd();
        // SAFETY: this command takes no pointer.
        let is_marked = unsafe { libc::fcntl(number, F_SETSIG, MARK) } == 0;
        let serial = SERIALS.fetch_add(4, Relaxed) | IS_OWNED | u32::from(is_marked);
        if let Some(owner) = OWNERS.get(number as usize) {
            NUMBERS_USED.fetch_max(number as usize + 1, Relaxed);
            owner.store(serial, Relaxed);
        }
        Self { number, serial }
    }

    /// False once a fork or the program has closed it.
    pub fn is_open(&self) -> bool {
        self.unchecked().as_raw_fd() != CLOSED && has_mark(self.number, self.serial)
    }

    /// Lends it to `File`'s methods.
    pub fn with_file<T>(&self, act: impl FnOnce(&File) -> T) -> T {
        // SAFETY: as for `borrow_if`, and the file is not dropped.
        act(&ManuallyDrop::new(unsafe { File::from_raw_fd(self.as_raw_fd()) }))
    }

    /// With no system call, so it misses that the program has closed it. Only for steps that
    /// come with each sleep, and that write nothing.
    pub(super) fn unchecked(&self) -> BorrowedFd<'_> {
        let owner = OWNERS.get(self.number as usize);
        self.borrow_if(owner.is_none_or(|owner| owner.load(Relaxed) == self.serial))
    }

    fn borrow_if(&self, is_ours: bool) -> BorrowedFd<'_> {
        // SAFETY: it is open while `self` lives, or no file can have the number.
        unsafe { BorrowedFd::borrow_raw(if is_ours { self.number } else { CLOSED }) }
    }
}

impl AsFd for Fd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.borrow_if(self.is_open())
    }
}

impl AsRawFd for Fd {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl Drop for Fd {
    fn drop(&mut self) {
        let give_up =
            |owner: &AtomicU32| owner.compare_exchange(self.serial, 0, Relaxed, Relaxed).is_ok();
        // In this order, or a fork in between could close the number's next file.
        if OWNERS.get(self.number as usize).is_none_or(give_up) {
            close_if_marked(self.number, self.serial);
        }
    }
}

/// For a forked child, which would otherwise keep its parent's locks, sockets and memory. It is async-signal-safe.
pub(super) fn close_inherited() {
    for (number, owner) in OWNERS[..NUMBERS_USED.load(Relaxed)].iter().enumerate() {
        match owner.swap(0, Relaxed) {
            0 => {}
            serial => close_if_marked(number as RawFd, serial),
        }
    }
}

fn has_mark(number: RawFd, serial: u32) -> bool {
    // SAFETY: this command takes no pointer.
    serial & IS_MARKED == 0 || unsafe { libc::fcntl(number, F_GETSIG) } == MARK
}

fn close_if_marked(number: RawFd, serial: u32) {
    if has_mark(number, serial) {
        // SAFETY: the file is ours, and the table no longer gives it to anyone.
        unsafe { libc::close(number) };
    }
}
