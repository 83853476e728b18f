//! Connecting a shared handle to an event loop.

use std::fmt;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::{Arc, Weak};

use crate::error::{Error, Result};
use crate::sys::{Fd, Signal};

/// A shared client or target.
pub trait Driven: Send + Sync {
    /// False in a forked child.
    fn dispatch(&self) -> bool;
    fn lose_driver(&self, scope: Scope);
}

/// Wakes a shared handle's futures, for an executor other than tokio.
///
/// Have the event loop call [`dispatch`](Self::dispatch) whenever the descriptor is readable.
/// Level and edge triggering both work. A driver does not keep its handle alive.
#[must_use = "the handle's futures fail once they have no driver"]
pub struct Driver {
    pub(super) handle: Weak<dyn Driven>,
    pub(super) descriptor: Fd,
    pub(super) scope: Scope,
    /// Keeps the handle's last event in the set.
    pub(super) _closed_signal: Arc<Signal>,
}

impl Driver {
    /// Wakes the futures that can go on. It never waits. False once the handle is gone, which
    /// also makes the descriptor readable, and in a forked child. Drop the driver then.
    pub fn dispatch(&self) -> bool {
        self.handle.upgrade().is_some_and(|handle| handle.dispatch())
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.handle.upgrade().inspect(|handle| handle.lose_driver(self.scope));
    }
}

impl AsFd for Driver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

impl AsRawFd for Driver {
    fn as_raw_fd(&self) -> RawFd {
        self.descriptor.as_raw_fd()
    }
}

impl fmt::Debug for Driver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Driver").field("descriptor", &self.as_raw_fd()).finish_non_exhaustive()
    }
}

/// Whose tasks a driver serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The program runs it, and knows.
    All,
    /// Those of one runtime. Another's could not count on it, as this one may stand idle.
    #[cfg(feature = "tokio")]
    Runtime(tokio::runtime::Id),
}

#[cfg(feature = "tokio")]
impl Scope {
    /// That of the running task.
    pub fn current() -> Option<Self> {
        tokio::runtime::Handle::try_current().ok().map(|runtime| Self::Runtime(runtime.id()))
    }
}

#[cfg(not(feature = "tokio"))]
impl Scope {
    pub fn current() -> Option<Self> {
        None
    }
}

/// Runs a driver on the present runtime, until its handle is gone.
#[cfg(feature = "tokio")]
pub fn spawn(driver: Driver) -> Result<()> {
    use tokio::io::Interest;
    use tokio::io::unix::AsyncFd;

    use crate::error::Context;

    // SAFETY: a driver owns its descriptor, and never changes it.
    let driver = unsafe { AsyncFd::register_with_interest(driver, Interest::READABLE) }
        .context("register a descriptor with tokio")?;
    tokio::spawn(async move {
        while driver.readable().await.map(|mut ready| ready.clear_ready()).is_ok()
            && driver.get_ref().dispatch()
        {}
    });
    Ok(())
}

#[cfg(not(feature = "tokio"))]
pub fn spawn(_: Driver) -> Result<()> {
    Err(no_driver())
}

pub fn no_driver() -> Error {
    Error::Invalid(
        "nothing would wake this future; run it on tokio with crossmem's `tokio` feature, \
         or give the event loop the handle's `driver()`"
            .into(),
    )
}
