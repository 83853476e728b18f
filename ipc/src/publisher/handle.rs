//! The publisher handle.

use std::fmt;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use super::loan::SampleLoan;
use super::publishing::Publishing;
use crate::error::{Error, Result};
use crate::handle::{ProcessCell, batch_len_of};
use crate::topic::Draft;

/// Writes messages under a topic's name, once, for any number of [subscribers](crate::Subscriber).
///
/// Only a [lossless](crate::PublisherOptions::lossless) one ever waits for them. What it has
/// published stays readable after it is dropped or killed. It has a thread that attends to svcd.
///
/// ```no_run
/// # fn main() -> crossmem::Result<()> {
/// let publisher = crossmem::Publisher::new("camera")?;
/// let mut frame = publisher.loan(1920 * 1080 * 3)?;
/// frame.fill(255);
/// frame.publish()
/// # }
/// ```
pub struct Publisher {
    pub(crate) publishing: ProcessCell<Publishing>,
    pub(crate) name: Arc<str>,
}

impl Publisher {
    /// The topic.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Publishes a copy of `bytes`, up to 1 GiB.
    #[inline(always)]
    pub fn publish(&self, bytes: &[u8]) -> Result<()> {
        self.loan(bytes.len())?.publish_copy(bytes)
    }

    /// Like [`Self::publish`], but fails with [`Error::Backlogged`] rather than wait.
    #[inline(always)]
    pub fn try_publish(&self, bytes: &[u8]) -> Result<()> {
        self.try_loan(bytes.len())?.publish_copy(bytes)
    }

    /// Like [`Self::publish`], but fails with [`Error::Backlogged`] after `timeout`.
    #[inline(always)]
    pub fn publish_timeout(&self, bytes: &[u8], timeout: Duration) -> Result<()> {
        self.loan_timeout(bytes.len(), timeout)?.publish_copy(bytes)
    }

    /// Publishes copies of all `messages` at once, up to 1 GiB in all. Sleeping subscribers are woken once.
    ///
    /// To build them in place, or to limit the wait, use [`SampleLoan::into_batch`].
    #[inline]
    pub fn publish_batch(&self, messages: &[impl AsRef<[u8]>]) -> Result<()> {
        self.loan(batch_len_of(messages))?.into_batch().filled_with(messages).publish()
    }

    /// Space for a message of `len` bytes, up to 1 GiB.
    #[inline(always)]
    pub fn loan(&self, len: usize) -> Result<SampleLoan<'_>> {
        self.loan_within(len, None)
    }

    /// Like [`Self::loan`], but fails with [`Error::Backlogged`] rather than wait.
    #[inline(always)]
    pub fn try_loan(&self, len: usize) -> Result<SampleLoan<'_>> {
        self.guard(self.publishing.try_enter()?.try_draft(len)?)
    }

    /// Like [`Self::loan`], but fails with [`Error::Backlogged`] after `timeout`.
    #[inline(always)]
    pub fn loan_timeout(&self, len: usize, timeout: Duration) -> Result<SampleLoan<'_>> {
        self.loan_within(len, Some(timeout))
    }

    #[inline(always)]
    fn loan_within(&self, len: usize, timeout: Option<Duration>) -> Result<SampleLoan<'_>> {
        self.guard(self.publishing.try_enter()?.await_draft(len, timeout)?)
    }

    #[inline(always)]
    fn guard(&self, draft: Option<Draft>) -> Result<SampleLoan<'_>> {
        match draft {
            Some(draft) => Ok(SampleLoan { publishing: &self.publishing, draft }),
            None => Err(Error::Backlogged),
        }
    }

    /// How many subscribers get its next message. A gateway counts as one.
    pub fn subscribers(&self) -> Result<usize> {
        self.publishing.try_enter()?.subscribers()
    }

    /// Waits until there are at least `count` subscribers, and gives how many there are.
    pub fn wait_for_subscribers(&self, count: usize) -> Result<usize> {
        self.publishing.try_enter()?.await_subscribers(count, None)
    }

    /// Like [`Self::wait_for_subscribers`], but fails with [`Error::TimedOut`] after `timeout`.
    pub fn wait_for_subscribers_timeout(&self, count: usize, timeout: Duration) -> Result<usize> {
        self.publishing.try_enter()?.await_subscribers(count, Some(timeout))
    }

    /// Prepares for a wait on this publisher's descriptor, in an epoll loop or the like.
    ///
    /// The descriptor becomes readable when [`Self::subscribers`] has changed, or a loan that was
    /// refused is worth another try. Call this before each wait. Do not read from the descriptor.
    pub fn arm(&self) -> Result<()> {
        self.publishing.try_enter()?.arm()
    }
}

impl AsRawFd for Publisher {
    fn as_raw_fd(&self) -> RawFd {
        self.publishing.enter_anywhere().poller.as_fd().as_raw_fd()
    }
}

impl AsFd for Publisher {
    /// See [`Publisher::arm`].
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the publisher keeps its epoll set open for as long as it lives.
        unsafe { BorrowedFd::borrow_raw(self.as_raw_fd()) }
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        if let Some(mut publishing) = self.publishing.enter() {
            publishing.end();
        }
    }
}

impl fmt::Debug for Publisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Publisher").field("name", &self.name).finish_non_exhaustive()
    }
}
