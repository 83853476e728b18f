//! Waiting for descriptors.

use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::descriptor::Fd;
use super::file::duplicate;
use super::interest::{Event, Interest};
use crate::error::{Context, Error, Result};

/// An edge-triggered epoll set.
#[derive(Debug)]
pub struct Poller(Fd);

impl Poller {
    /// An empty set.
    pub fn new() -> Result<Self> {
        let set = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)
            .context("create an epoll set with epoll_create1(2)")?;
        Ok(Self(Fd::new(set.0)))
    }

    /// A second descriptor for the same set.
    pub fn try_clone(&self) -> Result<Self> {
        duplicate(self).map(Self)
    }

    /// Watches `fd`.
    pub fn add(&self, fd: impl AsFd, interest: Interest, token: u64) -> Result<()> {
        let wanted = match interest {
            Interest::HangUp => EpollFlags::empty(),
            Interest::Input => EpollFlags::EPOLLIN,
            Interest::InputAndOutput => EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT,
        };
        let flags = wanted | EpollFlags::EPOLLET | EpollFlags::EPOLLRDHUP;
        with_set(self.as_fd(), |set| set.add(fd, EpollEvent::new(flags, token)))
            .context("watch a descriptor with epoll_ctl(2)")
    }

    /// Stops watching `fd`. Closing is not enough while another process holds a copy.
    pub fn remove(&self, fd: impl AsFd) {
        let _ = with_set(self.as_fd(), |set| set.delete(fd));
    }

    /// Fails if the program has closed the set. A thread of ours asks before each wait, as it
    /// could otherwise go on with a set of the program's.
    pub fn check(&self) -> Result<()> {
        self.0.is_open().then_some(()).ok_or_else(closed_by_program)
    }

    /// Waits for up to `N` events. A signal ends the wait with none.
    pub fn wait<const N: usize>(
        &self,
        timeout: Option<Duration>,
    ) -> Result<impl ExactSizeIterator<Item = Event> + use<N>> {
        let mut events = [EpollEvent::empty(); N];
        let count = match with_set(self.0.unchecked(), |set| {
            set.wait(&mut events, milliseconds(timeout))
        }) {
            Err(Errno::EINTR) => 0,
            Err(Errno::EBADF | Errno::EINVAL) => return Err(closed_by_program()),
            result => result.context("wait for events with epoll_wait(2)")?,
        };
        let closed = EpollFlags::EPOLLHUP | EpollFlags::EPOLLRDHUP | EpollFlags::EPOLLERR;
        let decode = move |event: EpollEvent| Event {
            token: event.data(),
            hung_up: event.events().intersects(closed),
        };
        Ok(events.into_iter().take(count).map(decode))
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn with_set<T>(set: BorrowedFd<'_>, act: impl FnOnce(&Epoll) -> T) -> T {
    // SAFETY: it is borrowed for the call, and not dropped.
    act(&ManuallyDrop::new(Epoll(unsafe { OwnedFd::from_raw_fd(set.as_raw_fd()) })))
}

fn closed_by_program() -> Error {
    let action = "wait, as the program has closed this handle's descriptors".into();
    Error::System { action, cause: Errno::EBADF.into() }
}

/// Whether `fd` has input, or gets some within `timeout`. A pidfd does once its process ends.
pub fn has_input(fd: impl AsFd, timeout: Duration) -> bool {
    poll(&mut [PollFd::new(fd.as_fd(), PollFlags::POLLIN)], milliseconds(Some(timeout))) == Ok(1)
}

/// Whether the other end of `fd` has been closed, or is within `timeout`.
pub fn hangs_up(fd: impl AsFd, timeout: Duration) -> bool {
    poll(&mut [PollFd::new(fd.as_fd(), PollFlags::empty())], milliseconds(Some(timeout))) == Ok(1)
}

/// Rounds up, so that a wait never ends early.
pub fn milliseconds(timeout: Option<Duration>) -> EpollTimeout {
    timeout.map_or(EpollTimeout::NONE, |timeout| {
        EpollTimeout::try_from(timeout.as_nanos().div_ceil(1_000_000)).unwrap_or(EpollTimeout::MAX)
    })
}
