//! Waiting for descriptors.

use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use crate::error::{Context, Result};

/// Something happened on the descriptor that was added under `token`.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    /// As given when the descriptor was added.
    pub token: u64,
    /// The other end of a socket has closed.
    pub hung_up: bool,
}

/// What to watch a descriptor for. A hang-up is always reported.
#[derive(Clone, Copy, Debug)]
pub enum Interest {
    /// Nothing else.
    HangUp,
    /// New input.
    Input,
    /// New input, or new room for output.
    InputAndOutput,
}

/// An edge-triggered epoll set.
#[derive(Debug)]
pub struct Poller(Epoll);

impl Poller {
    /// An empty set.
    pub fn new() -> Result<Self> {
        Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).map(Self).context("create an epoll set")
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

impl From<OwnedFd> for Poller {
    /// `set` must be an epoll set.
    fn from(set: OwnedFd) -> Self {
        Self(Epoll(set))
    }
}

impl AsRawFd for Poller {
    fn as_raw_fd(&self) -> RawFd {
        self.0.0.as_raw_fd()
    }
}

/// Whether `fd` has input, or gets some within `timeout`. A pidfd does once its process ends.
pub fn has_input(fd: impl AsFd, timeout: Duration) -> bool {
    poll(&mut [PollFd::new(fd.as_fd(), PollFlags::POLLIN)], milliseconds(Some(timeout))) == Ok(1)
}

/// Rounds up, so that a wait never ends early.
pub fn milliseconds(timeout: Option<Duration>) -> EpollTimeout {
    timeout.map_or(EpollTimeout::NONE, |timeout| {
        EpollTimeout::try_from(timeout.as_nanos().div_ceil(1_000_000)).unwrap_or(EpollTimeout::MAX)
    })
}
