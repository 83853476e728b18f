//! Connecting a shared handle to an event loop.

use std::fmt;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Weak;

use crate::error::{Error, Result};
use crate::sys::fork::Origin;

/// A shared client or target.
pub trait Driven: Send + Sync {
    fn dispatch(&self);
    fn lose_driver(&self);
}

/// Wakes a shared handle's futures, for an executor other than tokio.
///
/// Have the event loop call [`dispatch`](Self::dispatch) whenever the descriptor is readable.
/// Level and edge triggering both work. A driver does not keep its handle alive.
#[must_use = "the handle's futures fail once they have no driver"]
pub struct Driver {
    handle: Weak<dyn Driven>,
    descriptor: OwnedFd,
}

impl Driver {
    pub(super) fn new(handle: Weak<dyn Driven>, descriptor: OwnedFd) -> Self {
        Self { handle, descriptor }
    }

    /// Wakes the futures that can go on. It never waits. False once the handle is gone.
    pub fn dispatch(&self) -> bool {
        self.handle.upgrade().inspect(|handle| handle.dispatch()).is_some()
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.handle.upgrade().inspect(|handle| handle.lose_driver());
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

/// A handle's record of its drivers.
#[derive(Debug, Default)]
pub struct Drivers {
    pub count: u32,
    pub tasks: Vec<Task>,
}

impl Drivers {
    /// Ends the tasks, unless they are those of a parent process.
    pub fn dismiss(self, origin: Origin) {
        if origin.is_here() {
            self.tasks.into_iter().for_each(Task::abort);
        } else {
            std::mem::forget(self);
        }
    }
}

/// A task that runs a driver.
#[derive(Debug)]
pub struct Task(#[cfg(feature = "tokio")] tokio::task::JoinHandle<()>);

#[cfg(feature = "tokio")]
impl Task {
    /// Starts one on the present runtime.
    pub fn spawn(driver: impl FnOnce() -> Result<Driver>) -> Result<Self> {
        use tokio::io::Interest;
        use tokio::io::unix::AsyncFd;

        use crate::error::Context;

        let runtime = tokio::runtime::Handle::try_current().map_err(|_| no_driver())?;
        // SAFETY: a driver owns its descriptor, and never changes it.
        let driver = unsafe { AsyncFd::register_with_interest(driver()?, Interest::READABLE) }
            .context("register a descriptor with tokio")?;
        Ok(Self(runtime.spawn(async move {
            while let Ok(mut readable) = driver.readable().await {
                readable.clear_ready();
                driver.get_ref().dispatch();
            }
        })))
    }

    pub fn has_ended(&self) -> bool {
        self.0.is_finished()
    }

    fn abort(self) {
        self.0.abort();
    }
}

#[cfg(not(feature = "tokio"))]
impl Task {
    pub fn spawn(_: impl FnOnce() -> Result<Driver>) -> Result<Self> {
        Err(no_driver())
    }

    pub fn has_ended(&self) -> bool {
        true
    }

    fn abort(self) {}
}

fn no_driver() -> Error {
    Error::Invalid(
        "nothing would wake this future; run it on tokio with crossmem's `tokio` feature, \
         or give the event loop the handle's `driver()`"
            .into(),
    )
}
