//! Blocking a thread until it is woken, or until a descriptor is readable.

use std::cell::Cell;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::task::Wake;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};

use super::events::Signal;
use super::poller::milliseconds;
use crate::error::Result;

thread_local! {
    static OWN: Cell<Option<Arc<Parker>>> = const { Cell::new(None) };
}

#[derive(Debug)]
pub struct Parker {
    signal: Signal,
}

impl Parker {
    pub fn of_this_thread() -> Result<Arc<Self>> {
        // A fork closes it, and so may the program.
        let kept = OWN.try_with(Cell::take).ok().flatten().filter(|own| own.signal.is_open());
        let parker = match kept {
            Some(parker) => parker,
            None => Arc::new(Self { signal: Signal::new()? }),
        };
        let _ = OWN.try_with(|own| own.set(Some(Arc::clone(&parker))));
        Ok(parker)
    }

    /// True if `watched` is readable. It may return for no reason.
    pub fn park(&self, watched: Option<BorrowedFd<'_>>, limit: Option<Duration>) -> bool {
        let own = self.signal.0.unchecked();
        let mut fds = [own, watched.unwrap_or(own)].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let _ = poll(&mut fds[..1 + usize::from(watched.is_some())], milliseconds(limit));
        let [woken, readable] = fds.map(|fd| fd.any() == Some(true));
        if woken {
            self.signal.clear();
        }
        readable
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        self.signal.raise();
    }
}
