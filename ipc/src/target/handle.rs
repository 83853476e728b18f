//! The target handle.

use std::any::Any;
use std::fmt;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use super::dispatcher::Dispatcher;
use super::lanes::Arrival;
use super::peer::Peer;
use super::request::Request;
use super::stopper::Stopper;
use crate::abi::{Answer, GRANULES_PER_BUFFER, Life};
use crate::error::{Error, Result};
use crate::handle::{Entered, ProcessCell};

/// A server, registered in the ID table. It takes a few messages from each client in rotation.
///
/// A numbered one starts no thread, and does its housekeeping while it receives. Dropping it is a
/// normal end: the entry is deleted, and whatever is still queued is discarded. To serve
/// the queue first, use a [`Stopper`]. To serve it from several threads, use [`Self::share`].
pub struct Target {
    pub(super) dispatcher: ProcessCell<Dispatcher>,
    pub(super) stopper: Stopper,
    pub(super) id: u16,
    pub(crate) name: Option<Arc<str>>,
}

impl Target {
    /// The ID that clients connect to, or 0 if it has a name.
    pub fn id(&self) -> u16 {
        self.id
    }

    /// The name that clients connect to.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// Replies to each call with what `handler` returns, until the target is [stopped](Self::stopper).
    /// What it returns for a post is dropped. No client can end this.
    ///
    /// An error or a panic [fails](Request::fail) that message alone.
    ///
    /// ```no_run
    /// # fn main() -> crossmem::Result<()> {
    /// crossmem::Target::register_as("square")?.serve(|request| {
    ///     let number: i64 = str::from_utf8(request)?.parse()?;
    ///     Ok((number * number).to_string())
    /// })
    /// # }
    /// ```
    pub fn serve<R: AsRef<[u8]>>(
        &self,
        mut handler: impl FnMut(&Request<'_>) -> Result<R, Box<dyn std::error::Error>>,
    ) -> Result<()> {
        self.serve_answers(|request| {
            let reply = handler(request)?;
            let reply = reply.as_ref();
            let copy = |space: &mut [u8]| {
                space.copy_from_slice(reply);
                Ok(())
            };
            Ok(request.is_call().then(|| request.build_reply(reply.len(), copy)).transpose()?)
        })
    }

    /// `handler` gives an answer for each call, and none for a post.
    #[inline]
    pub(crate) fn serve_answers(
        &self,
        mut handler: impl FnMut(&Request<'_>) -> Result<Option<Answer>, Box<dyn std::error::Error>>,
    ) -> Result<()> {
        loop {
            let request = match self.receive() {
                Err(Error::Stopped) => return Ok(()),
                request => request?,
            };
            // A client that cannot take its reply has been told, and the next receive meets any other error.
            let _ = match catch_unwind(AssertUnwindSafe(|| handler(&request))) {
                Ok(Ok(answer)) => answer.map_or(Ok(()), |answer| request.answer(answer)),
                Ok(Err(error)) => request.fail(&error.to_string()),
                Err(panic) => request.fail(&describe_panic(&*panic)),
            };
        }
    }

    /// Waits for the next call or post.
    ///
    /// Fails with [`Error::Stopped`] after a [`Stopper`] was used, and with
    /// [`Error::ForcedOut`] once another target has taken the ID.
    #[inline(always)]
    pub fn receive(&self) -> Result<Request<'_>> {
        self.receive_within(None)
    }

    /// Like [`Self::receive`], but does not wait.
    #[inline(always)]
    pub fn try_receive(&self) -> Result<Option<Request<'_>>> {
        let arrival = self.dispatcher()?.try_receive()?;
        Ok(arrival.map(|arrival| self.request(arrival)))
    }

    /// Like [`Self::receive`], but fails with [`Error::TimedOut`]
    /// after `timeout`.
    #[inline(always)]
    pub fn receive_timeout(&self, timeout: Duration) -> Result<Request<'_>> {
        self.receive_within(Some(timeout))
    }

    #[inline(always)]
    fn receive_within(&self, timeout: Option<Duration>) -> Result<Request<'_>> {
        let arrival = self.dispatcher()?.receive(timeout)?;
        Ok(self.request(arrival))
    }

    /// The clients that are connected, as of the last receive.
    pub fn clients(&self) -> Vec<Peer> {
        self.dispatcher.enter_anywhere().lanes.peers()
    }

    /// The elements and the buffers that messages and loans take now, out of NC and NAB.
    pub fn in_use(&self) -> (u32, u32) {
        let dispatcher = self.dispatcher.enter_anywhere();
        let (used, all) = (dispatcher.pool.used(), dispatcher.pool.geometry.pool);
        let granules = used.granules.min(all.granules);
        (used.elements.min(all.elements), granules.div_ceil(GRANULES_PER_BUFFER))
    }

    /// A handle with which another thread can end this target in good order.
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Prepares for a wait on this target's descriptor, in an epoll loop or the like.
    ///
    /// The descriptor becomes readable as soon as [`Self::try_receive`] has a message, an
    /// error or housekeeping to do, or a stream that was refused room is worth another try. So receive until there is nothing, call this, wait,
    /// and begin again. Do not read from the descriptor. A blocking receive undoes this.
    pub fn arm(&self) -> Result<()> {
        self.dispatcher()?.arm()
    }

    /// For a caller that has made sure that this is not a forked child.
    #[inline(always)]
    pub(crate) fn dispatcher_unchecked(&self) -> Entered<'_, Dispatcher> {
        self.dispatcher.enter_anywhere()
    }

    #[inline(always)]
    pub(crate) fn dispatcher(&self) -> Result<Entered<'_, Dispatcher>> {
        self.dispatcher.try_enter()
    }

    /// The guard for a message that this target has taken.
    #[inline(always)]
    pub(crate) fn request(&self, arrival: Arrival) -> Request<'_> {
        Request::new(&self.dispatcher, arrival)
    }
}

fn describe_panic(panic: &(dyn Any + Send)) -> String {
    let text = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or(panic.downcast_ref::<&str>().copied());
    format!("panic: {}", text.unwrap_or("no message"))
}

impl AsRawFd for Target {
    fn as_raw_fd(&self) -> RawFd {
        self.dispatcher.enter_anywhere().poller.as_fd().as_raw_fd()
    }
}

impl AsFd for Target {
    /// See [`Target::arm`].
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the target keeps its epoll set open for as long as it lives.
        unsafe { BorrowedFd::borrow_raw(self.as_raw_fd()) }
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        if let Ok(mut dispatcher) = self.dispatcher() {
            dispatcher.end(if std::thread::panicking() { Life::Dead } else { Life::Ended });
        }
    }
}

impl fmt::Debug for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Target")
            .field("id", &self.id)
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
