//! The subscriber handle.

use std::fmt;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use super::sample::Sample;
use super::subscribing::Subscribing;
use crate::error::Result;
use crate::handle::{Batch, ProcessCell};

/// Reads the messages of every [publisher](crate::Publisher) of a topic, each one's in its order.
///
/// If it falls behind, it goes on from the oldest message that remains, and
/// [`Sample::missed`] tells how many it lost. It has a thread that attends to svcd.
///
/// ```no_run
/// # fn main() -> crossmem::Result<()> {
/// let subscriber = crossmem::Subscriber::new("camera")?;
/// loop {
///     let frame = subscriber.receive()?;
///     println!("{} bytes, after {} lost frames", frame.len(), frame.missed());
/// }
/// # }
/// ```
pub struct Subscriber {
    pub(crate) subscribing: ProcessCell<Subscribing>,
    pub(crate) name: Arc<str>,
}

impl Subscriber {
    /// The topic.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Waits for the next message.
    ///
    /// It can go on after [`Error::Overtaken`](crate::Error::Overtaken), and after
    /// [`Error::HoldsTooMuch`](crate::Error::HoldsTooMuch) once it has dropped samples.
    #[inline(always)]
    pub fn receive(&self) -> Result<Sample> {
        self.receive_within(None)
    }

    /// Like [`Self::receive`], but does not wait.
    #[inline(always)]
    pub fn try_receive(&self) -> Result<Option<Sample>> {
        let mut subscribing = self.subscribing.try_enter()?;
        match subscribing.take_at_hand() {
            None => subscribing.look(),
            sample => Ok(sample),
        }
    }

    /// Like [`Self::receive`], but fails with [`Error::TimedOut`](crate::Error::TimedOut) after `timeout`.
    #[inline(always)]
    pub fn receive_timeout(&self, timeout: Duration) -> Result<Sample> {
        self.receive_within(Some(timeout))
    }

    #[inline(always)]
    fn receive_within(&self, timeout: Option<Duration>) -> Result<Sample> {
        self.subscribing.try_enter()?.receive(timeout)
    }

    /// The sample that was just received, and the messages of the same publisher that wait right behind it:
    /// up to `most` in all. It never waits, and none is lost between them. The sample holds them all.
    ///
    /// It takes the rest of a [batch](crate::BatchLoan), or up to 32 single messages.
    #[inline(always)]
    pub fn batch<'a>(&self, first: &'a Sample, most: usize) -> Batch<'a> {
        // SAFETY: `gather` keeps to the sample's block.
        unsafe { first.batch(|singles| self.subscribing.enter()?.gather(first, most, singles)) }
    }

    /// How many messages it has lost in all, as of the last receive. That includes those that no sample has followed.
    pub fn missed(&self) -> u64 {
        self.subscribing.enter_anywhere().missed()
    }

    /// Prepares for a wait on this subscriber's descriptor, in an epoll loop or the like.
    ///
    /// The descriptor becomes readable as soon as [`Self::try_receive`] has something to do. So
    /// receive until there is nothing, call this, wait, and begin again. Do not read from the descriptor.
    pub fn arm(&self) -> Result<()> {
        self.subscribing.try_enter()?.arm()
    }
}

impl AsRawFd for Subscriber {
    fn as_raw_fd(&self) -> RawFd {
        self.subscribing.enter_anywhere().poller.as_fd().as_raw_fd()
    }
}

impl AsFd for Subscriber {
    /// See [`Subscriber::arm`].
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the subscriber keeps its epoll set open for as long as it lives.
        unsafe { BorrowedFd::borrow_raw(self.as_raw_fd()) }
    }
}

impl fmt::Debug for Subscriber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscriber").field("name", &self.name).finish_non_exhaustive()
    }
}
