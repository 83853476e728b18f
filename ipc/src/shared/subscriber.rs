//! The shared subscriber.

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use super::driver::{Driver, Scope};
use super::sleepers::{Sleepers, WaitId};
use super::state::{Core, Side, State};
use super::waiting::Goal;
use crate::error::Result;
use crate::handle::{Batch, Wait};
use crate::subscriber::Sample;

/// A [`Subscriber`](crate::Subscriber) that threads and tasks can use at once. Each message goes to one of them.
#[derive(Clone)]
pub struct Subscriber {
    core: Arc<Core<SubscriberSide>>,
    name: Arc<str>,
}

impl crate::Subscriber {
    /// Makes this subscriber usable from many threads, and from async code.
    pub fn share(self) -> Result<Subscriber> {
        let (poller, name) =
            (self.subscribing.try_enter()?.poller.try_clone()?, Arc::clone(&self.name));
        Ok(Subscriber { core: Core::new(SubscriberSide(self), poller), name })
    }
}

impl Subscriber {
    /// The topic.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Waits for the next message. It fails as [`crate::Subscriber::receive`] does.
    pub fn receive(&self) -> Result<Sample> {
        self.core.wait(NextSample, None)
    }

    /// Like [`Self::receive`], but does not wait.
    pub fn try_receive(&self) -> Result<Option<Sample>> {
        self.core.attempt(NextSample)
    }

    /// Like [`Self::receive`], but fails with [`Error::TimedOut`](crate::Error::TimedOut) after `timeout`.
    pub fn receive_timeout(&self, timeout: Duration) -> Result<Sample> {
        self.core.wait(NextSample, Some(timeout))
    }

    /// Like [`Self::receive`]. Dropping the future loses no message.
    pub async fn receive_async(&self) -> Result<Sample> {
        self.core.wait_async(NextSample).await
    }

    /// A sample, and the messages that wait right behind it. See [`crate::Subscriber::batch`].
    pub fn batch<'a>(&self, first: &'a Sample, most: usize) -> Batch<'a> {
        match self.core.lock() {
            Ok(state) => state.side.0.batch(first, most),
            // SAFETY: it gives no message.
            Err(_) => unsafe { first.batch(|_| None) },
        }
    }

    /// See [`crate::Subscriber::missed`].
    pub fn missed(&self) -> Result<u64> {
        Ok(self.core.lock()?.side.0.missed())
    }

    /// See [`crate::Subscriber::arm`]. No thread or task should wait on this subscriber meanwhile.
    pub fn arm(&self) -> Result<()> {
        let mut state = self.core.lock()?;
        state.drain();
        state.side.0.arm()
    }

    /// For running this subscriber's futures on an executor other than tokio.
    pub fn driver(&self) -> Result<Driver> {
        self.core.driver(Scope::All)
    }
}

impl AsFd for Subscriber {
    /// See [`Subscriber::arm`].
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.core.descriptor()
    }
}

impl fmt::Debug for Subscriber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscriber").field("name", &self.name).finish_non_exhaustive()
    }
}

struct SubscriberSide(crate::Subscriber);

impl Side for SubscriberSide {
    type Cause = ();

    fn wait_mode(&mut self) -> Wait {
        self.0.subscribing.enter_anywhere().wait_mode()
    }

    fn drain(&mut self, _: &mut Sleepers<()>) {
        // A poll without a wait has no way to fail.
        let _ = self.0.subscribing.enter_anywhere().poll(Some(Duration::ZERO));
    }

    fn settle(&mut self, sleepers: &mut Sleepers<()>, spinners: u32) {
        let mut subscribing = self.0.subscribing.enter_anywhere();
        if spinners == 0 && !subscribing.readiness.is_armed() && !subscribing.arm_if_idle() {
            // It wakes the next, if there is more to do when it leaves.
            sleepers.wake_enough_for_one(|()| true);
        }
    }
}

struct NextSample;

impl Goal<SubscriberSide> for NextSample {
    type Output = Sample;

    #[inline]
    fn attempt(&mut self, state: &mut State<SubscriberSide>, _: WaitId) -> Result<Option<Sample>> {
        state.side.0.try_receive()
    }

    fn before_sleep(&mut self, _: &mut SubscriberSide) {}
}
