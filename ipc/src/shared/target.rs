//! The shared target.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use super::driver::{Driver, Scope};
use super::request::Request;
use super::state::Core;
use super::stream::ReplyStream;
use super::target_side::{Message, MessageOrRoom, Received, TargetSide};
use crate::error::{Context, Error, Result};
use crate::target::{Peer, Stopper};

/// A [`Target`](crate::Target) that threads and tasks can use at once. Clones share one
/// registration, which lasts until the last clone and the last request are dropped.
///
/// The `receive` methods hand out each client's messages in order, but do not wait for one
/// to be finished before they hand out the next. [`serve`](Self::serve) does.
#[derive(Clone)]
pub struct Target {
    core: Arc<Core<TargetSide>>,
    stopper: Stopper,
    id: u16,
    name: Option<Arc<str>>,
}

impl crate::Target {
    /// Makes this target usable from many threads, and from async code.
    pub fn share(self) -> Result<Target> {
        self.dispatcher()?.prepare_to_arm()?;
        let poller = self.dispatcher()?.poller.try_clone()?;
        let (stopper, id, name) = (self.stopper(), self.id(), self.name.clone());
        Ok(Target { core: Core::new(TargetSide(self), poller), stopper, id, name })
    }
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

    /// Waits for the next call or post. It fails as [`crate::Target::receive`] does.
    pub fn receive(&self) -> Result<Request> {
        self.core.wait(Message::default(), None).map(|received| self.guard(received))
    }

    /// Like [`Self::receive`], but does not wait.
    pub fn try_receive(&self) -> Result<Option<Request>> {
        Ok(self.core.attempt(Message::default())?.map(|received| self.guard(received)))
    }

    /// Like [`Self::receive`], but fails with [`Error::TimedOut`] after `timeout`.
    pub fn receive_timeout(&self, timeout: Duration) -> Result<Request> {
        self.core.wait(Message::default(), Some(timeout)).map(|received| self.guard(received))
    }

    /// Like [`Self::receive`]. Dropping the future loses no message.
    pub async fn receive_async(&self) -> Result<Request> {
        self.core.wait_async(Message::default()).await.map(|received| self.guard(received))
    }

    /// Like [`Self::receive_timeout`], but gives `None` as soon as one of `streams`, which have been
    /// refused room, is worth another try. So one thread can serve both messages and streams.
    pub fn receive_or_room(
        &self,
        streams: &[&ReplyStream],
        timeout: Duration,
    ) -> Result<Option<Request>> {
        if !streams.iter().all(|stream| Arc::ptr_eq(stream.request().core(), &self.core)) {
            return Err(Error::Invalid("a stream belongs to another target".into()));
        }
        let received =
            self.core.wait(MessageOrRoom(streams.iter().map(|stream| stream.id)), Some(timeout))?;
        Ok(received.map(|received| self.guard(received)))
    }

    #[inline]
    fn guard(&self, received: Received) -> Request {
        Request::new(Arc::clone(&self.core), received)
    }

    /// Runs `handler` for every message, on this thread and `threads - 1` others, until
    /// the target is [stopped](Self::stopper).
    ///
    /// Each client's order is kept: its next message waits until the handler has returned
    /// from the one before. So different clients are served at once, and one is not.
    ///
    /// A panic in the handler stops a numbered target. What is queued is still served, and then
    /// the panic goes on. On a named one, it only gives that call response 22.
    ///
    /// ```no_run
    /// # fn main() -> crossmem::Result<()> {
    /// crossmem::Target::register(7)?.share()?.serve(4, |request| {
    ///     let loud = request.to_ascii_uppercase();
    ///     if let Err(error) = request.reply(&loud) {
    ///         eprintln!("{error}");
    ///     }
    /// })
    /// # }
    /// ```
    pub fn serve(&self, threads: usize, handler: impl Fn(Request) + Sync) -> Result<()> {
        if threads == 0 {
            return Err(Error::Invalid("serving takes at least one thread".into()));
        }
        let work = || self.work(&handler);
        std::thread::scope(|scope| {
            let start = |_| {
                let thread = std::thread::Builder::new().name(format!("crossmem-{}", self.id));
                thread.spawn_scoped(scope, work).context("start a thread")
            };
            let others: Result<Vec<_>> = (1..threads).map(start).collect();
            let others = others.inspect_err(|_| self.stopper.stop())?;
            others.into_iter().fold(work(), |end, other| {
                end.and(other.join().unwrap_or_else(|panic| resume_unwind(panic)))
            })
        })
    }

    fn work(&self, handler: impl Fn(Request)) -> Result<()> {
        let (mut let_go_of, mut first_panic) = (None, None);
        let end = loop {
            let received = match self.core.wait(Message { is_exclusive: true, let_go_of }, None) {
                Ok(received) => received,
                Err(Error::Stopped) => break Ok(()),
                Err(error) => break Err(error),
            };
            let_go_of = Some(received.arrival.account);
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| handler(self.guard(received))))
                && self.name.is_none()
            {
                first_panic.get_or_insert(panic);
                self.stopper.stop();
            }
        };
        self.stopper.stop();
        first_panic.map_or(end, |panic| resume_unwind(panic))
    }

    /// The clients that are connected, as of the last receive.
    pub fn clients(&self) -> Result<Vec<Peer>> {
        Ok(self.core.lock()?.side.0.clients())
    }

    /// A handle with which to end this target in good order.
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// [Stops](Stopper::stop) it for good. Its ID is free once the last clone and request are dropped,
    /// or once the process ends, whatever other threads are then doing.
    pub fn close(&self) {
        self.stopper.stop();
        // In a forked child it is not ours to close.
        let _ = self
            .core
            .lock()
            .and_then(|state| state.side.0.dispatcher().map(|own| own.registration.expect_exit()));
    }

    /// For running this target's futures on an executor other than tokio.
    pub fn driver(&self) -> Result<Driver> {
        self.core.driver(Scope::All)
    }
}

impl fmt::Debug for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Target").field("id", &self.id).finish_non_exhaustive()
    }
}
