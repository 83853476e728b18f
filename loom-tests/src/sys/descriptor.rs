//! The kernel's objects. None is ever closed: a peer learns of an end from a shutdown or a pidfd.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::path::PathBuf;
use std::time::Duration;

use super::Ordering;
use super::atomic::{ALL, AtomicU64};
use super::clock::{Instant, set_alarm};
use super::machine;
use super::stop::{before_write, unobserved};
use super::threads::wake_sleepers;
use crate::error::Result;

/// The bits of an object's state. A poller's word has a pair of them for each that it watches.
pub(super) const READABLE: u64 = 1;
pub(super) const HUNG_UP: u64 = 2;

/// A number in the machine's table, and never a real descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fd(usize);

pub(super) type Packet = (Vec<u8>, Vec<Fd>);

/// What a descriptor names. Each kind uses a few of the fields.
#[derive(Default)]
pub(super) struct Object {
    state: usize,
    /// Each poller that watches it, the place of its bits there, and which of them count.
    pub watchers: Vec<(Fd, usize, u64)>,
    /// A poller's tokens.
    pub tokens: Vec<u64>,
    pub peer: Option<Fd>,
    pub packets: VecDeque<Packet>,
    pub path: Option<PathBuf>,
    /// The first word of its memory, and the length in bytes.
    pub memory: (usize, usize),
}

thread_local! {
    static OBJECTS: RefCell<Vec<Object>> = RefCell::default();
}

pub(super) fn reset() {
    OBJECTS.take();
}

impl Fd {
    pub(super) fn create() -> Self {
        let state = machine::with(|machine| machine.allocate(1));
        OBJECTS.with_borrow_mut(|objects| {
            objects.push(Object { state, ..Object::default() });
            Self(objects.len() - 1)
        })
    }

    pub(super) fn of(descriptor: impl AsFd) -> Self {
        Self(descriptor.as_fd().as_raw_fd() as usize)
    }

    pub(super) fn find(is_it: impl Fn(&Object) -> bool) -> Option<Self> {
        OBJECTS.with_borrow(|objects| objects.iter().position(is_it).map(Self))
    }

    pub(super) fn with<T>(self, act: impl FnOnce(&mut Object) -> T) -> T {
        OBJECTS.with_borrow_mut(|objects| act(&mut objects[self.0]))
    }

    pub(super) fn state(self) -> AtomicU64 {
        ALL[self.with(|object| object.state)]
    }

    /// Sets `bits`, runs `then` if it had not hung up, and makes an edge. Gives whether it did.
    pub(super) fn raise(self, bits: u64, then: impl FnOnce(&mut Object)) -> bool {
        before_write();
        unobserved(|| {
            // Release, both: pair with whoever sees the event, as the kernel's locks do.
            if self.state().fetch_or(bits, Ordering::Release) & HUNG_UP != 0 {
                // The kernel orders a failed send after the shutdown.
                self.state().fetch_or(0, Ordering::Acquire);
                return false;
            }
            self.with(then);
            for (poller, place, wanted) in self.with(|object| object.watchers.clone()) {
                if bits & wanted != 0 {
                    poller.state().fetch_or((bits & wanted) << place, Ordering::Release);
                }
            }
            wake_sleepers();
            true
        })
    }

    /// What the kernel does to the pidfd of a process that has died.
    pub fn mark_dead(self) {
        self.raise(READABLE, |_| {});
    }
}

impl AsFd for Fd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: it reaches no system call, as only `sys` makes any.
        unsafe { BorrowedFd::borrow_raw(self.as_raw_fd()) }
    }
}

impl AsRawFd for Fd {
    fn as_raw_fd(&self) -> RawFd {
        self.0 as RawFd
    }
}

pub fn duplicate(descriptor: impl AsFd) -> Result<Fd> {
    Ok(Fd::of(descriptor))
}

/// Each is that of another process.
pub fn own_pidfd() -> Result<Fd> {
    Ok(Fd::create())
}

/// Makes a type that wraps a descriptor usable as one.
macro_rules! wraps_descriptor {
    ($($name:ty),*) => {$(
        impl std::os::fd::AsFd for $name {
            fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
                self.0.as_fd()
            }
        }
    )*};
}
pub(super) use wraps_descriptor;

wraps_descriptor!(Signal, Timer);

#[derive(Debug)]
pub struct Signal(Fd);

impl Signal {
    pub fn new() -> Result<Self> {
        Ok(Self(Fd::create()))
    }

    pub fn raise(&self) {
        self.0.raise(READABLE, |_| {});
    }
}

#[derive(Debug)]
pub struct Timer(Fd);

impl Timer {
    pub fn new() -> Result<Self> {
        Ok(Self(Fd::create()))
    }

    pub fn set(&self, delay: Duration) -> bool {
        let timer = self.0;
        set_alarm(timer.0, Instant::now() + delay, move || _ = timer.raise(READABLE, |_| {}));
        true
    }
}
