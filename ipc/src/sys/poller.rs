//! Waiting for descriptors.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::interest::{Event, Interest};
use crate::error::{Context, Result};

/// An edge-triggered epoll set.
#[derive(Debug)]
pub struct Poller(Epoll);

impl Poller {
    /// An empty set.
    pub fn new() -> Result<Self> {
        Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).map(Self).context("create an epoll set")
    }

    /// A second descriptor for the same set.
    pub fn try_clone(&self) -> Result<Self> {
        self.0.0.try_clone().map(Epoll).map(Self).context("duplicate a descriptor")
    }

    /// Watches `fd`.
    pub fn add(&self, fd: impl AsFd, interest: Interest, token: u64) -> Result<()> {
        let wanted = match interest {
            Interest::HangUp => EpollFlags::empty(),
            Interest::Input => EpollFlags::EPOLLIN,
            Interest::InputAndOutput => EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT,
        };
        let flags = wanted | EpollFlags::EPOLLET | EpollFlags::EPOLLRDHUP;
        self.0.add(fd, EpollEvent::new(flags, token)).context("watch a descriptor")
    }

    /// Stops watching `fd`. Closing is not enough while another process holds a copy.
    pub fn remove(&self, fd: impl AsFd) {
        let _ = self.0.delete(fd);
    }

    /// Waits for up to `N` events. A signal ends the wait with none.
    pub fn wait<const N: usize>(
        &self,
        timeout: Option<Duration>,
    ) -> Result<impl ExactSizeIterator<Item = Event> + use<N>> {
        let mut events = [EpollEvent::empty(); N];
        let count = match self.0.wait(&mut events, milliseconds(timeout)) {
            Err(Errno::EINTR) => 0,
            result => result.context("wait for events")?,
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
        self.0.0.as_fd()
    }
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
