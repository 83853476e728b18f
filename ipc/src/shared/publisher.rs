//! The shared publisher.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use super::driver::{Driver, Scope};
use super::sleepers::{Sleepers, WaitId};
use super::state::{Core, Side, State};
use super::waiting::Goal;
use crate::error::{Error, Result};
use crate::handle::{BatchLoan, Entered, Wait, batch_len_of, plain};
use crate::publisher::Publishing;
use crate::topic::Draft;

/// A [`Publisher`](crate::Publisher) that threads and tasks can use at once. Clones share one log,
/// which ends when the last clone and the last loan are dropped.
#[derive(Clone)]
pub struct Publisher {
    core: Arc<Core<PublisherSide>>,
    name: Arc<str>,
}

impl crate::Publisher {
    /// Makes this publisher usable from many threads, and from async code.
    pub fn share(self) -> Result<Publisher> {
        let (poller, name) =
            (self.publishing.try_enter()?.poller.try_clone()?, Arc::clone(&self.name));
        Ok(Publisher { core: Core::new(PublisherSide(self), poller), name })
    }
}

impl Publisher {
    /// The topic.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Publishes a copy of `bytes`, up to 1 GiB.
    pub fn publish(&self, bytes: &[u8]) -> Result<()> {
        self.loan(bytes.len())?.publish_copy(bytes)
    }

    /// Like [`Self::publish`], but fails with [`Error::Backlogged`] rather than wait.
    pub fn try_publish(&self, bytes: &[u8]) -> Result<()> {
        self.try_loan(bytes.len())?.publish_copy(bytes)
    }

    /// Like [`Self::publish`], but fails with [`Error::Backlogged`] after `timeout`.
    pub fn publish_timeout(&self, bytes: &[u8], timeout: Duration) -> Result<()> {
        self.loan_timeout(bytes.len(), timeout)?.publish_copy(bytes)
    }

    /// Like [`Self::publish`]. Dropping the future publishes nothing.
    pub async fn publish_async(&self, bytes: &[u8]) -> Result<()> {
        self.loan_async(bytes.len()).await?.publish_copy(bytes)
    }

    /// Publishes copies of all `messages` at once. See [`crate::Publisher::publish_batch`].
    pub fn publish_batch(&self, messages: &[impl AsRef<[u8]>]) -> Result<()> {
        self.loan(batch_len_of(messages))?.into_batch().filled_with(messages).publish()
    }

    /// Like [`Self::publish_batch`]. Dropping the future publishes nothing.
    pub async fn publish_batch_async(&self, messages: &[impl AsRef<[u8]>]) -> Result<()> {
        self.loan_async(batch_len_of(messages)).await?.into_batch().filled_with(messages).publish()
    }

    /// Space for a message of `len` bytes, up to 1 GiB.
    pub fn loan(&self, len: usize) -> Result<SampleLoan> {
        self.core.wait(Room(len), None).map(|draft| self.guard(draft))
    }

    /// Like [`Self::loan`], but fails with [`Error::Backlogged`] rather than wait.
    pub fn try_loan(&self, len: usize) -> Result<SampleLoan> {
        self.core.attempt(Room(len))?.map(|draft| self.guard(draft)).ok_or(Error::Backlogged)
    }

    /// Like [`Self::loan`], but fails with [`Error::Backlogged`] after `timeout`.
    pub fn loan_timeout(&self, len: usize, timeout: Duration) -> Result<SampleLoan> {
        self.core.wait(Room(len), Some(timeout)).map(|draft| self.guard(draft))
    }

    /// Like [`Self::loan`].
    pub async fn loan_async(&self, len: usize) -> Result<SampleLoan> {
        self.core.wait_async(Room(len)).await.map(|draft| self.guard(draft))
    }

    #[inline]
    fn guard(&self, draft: Draft) -> SampleLoan {
        SampleLoan { core: Arc::clone(&self.core), draft, is_published: false }
    }

    /// See [`crate::Publisher::subscribers`].
    pub fn subscribers(&self) -> Result<usize> {
        self.core.lock()?.side.0.subscribers()
    }

    /// Waits until there are at least `count` subscribers, and gives how many there are.
    pub fn wait_for_subscribers(&self, count: usize) -> Result<usize> {
        self.core.wait(Subscribers(count), None)
    }

    /// Like [`Self::wait_for_subscribers`], but fails with [`Error::TimedOut`] after `timeout`.
    pub fn wait_for_subscribers_timeout(&self, count: usize, timeout: Duration) -> Result<usize> {
        self.core.wait(Subscribers(count), Some(timeout))
    }

    /// Like [`Self::wait_for_subscribers`].
    pub async fn wait_for_subscribers_async(&self, count: usize) -> Result<usize> {
        self.core.wait_async(Subscribers(count)).await
    }

    /// See [`crate::Publisher::arm`]. No thread or task should wait on this publisher meanwhile.
    pub fn arm(&self) -> Result<()> {
        let mut state = self.core.lock()?;
        state.drain();
        state.side.0.arm()
    }

    /// For running this publisher's futures on an executor other than tokio.
    pub fn driver(&self) -> Result<Driver> {
        self.core.driver(Scope::All)
    }

    pub(crate) fn leave_out(&self, count: u64) -> Result<()> {
        self.core.lock().map(|state| state.side.publishing().writer.leave_out(count))
    }
}

impl AsFd for Publisher {
    /// See [`Publisher::arm`].
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.core.descriptor()
    }
}

impl fmt::Debug for Publisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Publisher").field("name", &self.name).finish_non_exhaustive()
    }
}

/// Shared memory in which to build one message. See [`crate::SampleLoan`].
#[must_use = "a loan is cancelled unless it is published"]
pub struct SampleLoan {
    core: Arc<Core<PublisherSide>>,
    draft: Draft,
    is_published: bool,
}

// SAFETY: its bytes are its own, as a box's are (rule 7), and the rest is `Send` and `Sync`.
unsafe impl Send for SampleLoan {}
// SAFETY: as for `Send`.
unsafe impl Sync for SampleLoan {}

impl SampleLoan {
    /// The bytes as a plain-data struct of exactly their size, aligned to at most 16.
    pub fn view_mut<T: FromBytes + IntoBytes + KnownLayout>(&mut self) -> Result<&mut T> {
        plain::view_mut(self)
    }

    /// Shortens the message to at most `len` bytes.
    pub fn truncate(&mut self, len: usize) {
        self.draft.truncate(len);
    }

    /// Shows the message to every subscriber. This never waits.
    #[inline]
    pub fn publish(self) -> Result<()> {
        self.publish_as(None)
    }

    /// Makes room for many messages out of room for one. [`batch_len`](crate::batch_len) tells how much to loan.
    #[inline(always)]
    pub fn into_batch(self) -> BatchLoan<Self> {
        BatchLoan::new(self)
    }

    #[inline]
    fn publish_as(mut self, batch: Option<u32>) -> Result<()> {
        self.is_published = true;
        self.core.lock()?.side.publishing().publish(self.draft, batch)
    }

    #[inline]
    fn publish_copy(mut self, bytes: &[u8]) -> Result<()> {
        self.copy_from_slice(bytes);
        self.publish()
    }
}

impl BatchLoan<SampleLoan> {
    /// Shows all its messages to every subscriber. This never waits.
    #[inline(always)]
    pub fn publish(self) -> Result<()> {
        let Some((mut loan, len, count)) = self.close() else { return Ok(()) };
        loan.truncate(len);
        loan.publish_as(Some(count))
    }
}

impl Deref for SampleLoan {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: rule 7.
        unsafe { self.draft.bytes.read() }
    }
}

impl DerefMut for SampleLoan {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.core.assert_not_forked();
        // SAFETY: rule 7, and the guard is borrowed exclusively.
        unsafe { self.draft.bytes.write() }
    }
}

impl Drop for SampleLoan {
    #[inline]
    fn drop(&mut self) {
        if !self.is_published
            && let Ok(state) = self.core.lock()
        {
            state.side.publishing().writer.cancel(self.draft);
        }
    }
}

impl fmt::Debug for SampleLoan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SampleLoan").field("len", &self.draft.bytes.len()).finish_non_exhaustive()
    }
}

struct PublisherSide(crate::Publisher);

impl PublisherSide {
    #[inline]
    fn publishing(&self) -> Entered<'_, Publishing> {
        self.0.publishing.enter_anywhere()
    }
}

/// Its descriptor is always armed, but for room, which each sleeper asks for itself.
impl Side for PublisherSide {
    type Cause = ();

    fn wait_mode(&mut self) -> Wait {
        self.publishing().wait_mode()
    }

    fn drain(&mut self, sleepers: &mut Sleepers<()>) {
        // A poll without a wait has no way to fail.
        let _ = self.publishing().poll(Some(Duration::ZERO));
        sleepers.wake_all();
    }

    fn settle(&mut self, _: &mut Sleepers<()>, _: u32) {}
}

/// For a message of so many bytes.
struct Room(usize);

impl Goal<PublisherSide> for Room {
    type Output = Draft;

    #[inline]
    fn attempt(&mut self, state: &mut State<PublisherSide>, _: WaitId) -> Result<Option<Draft>> {
        state.side.publishing().try_draft(self.0)
    }

    fn before_sleep(&mut self, side: &mut PublisherSide) {
        side.publishing().ask_for_room();
    }

    fn timeout_error(&self) -> Error {
        Error::Backlogged
    }
}

/// At least so many.
struct Subscribers(usize);

impl Goal<PublisherSide> for Subscribers {
    type Output = usize;

    fn attempt(&mut self, state: &mut State<PublisherSide>, _: WaitId) -> Result<Option<usize>> {
        Ok(Some(state.side.0.subscribers()?).filter(|&count| count >= self.0))
    }

    fn before_sleep(&mut self, _: &mut PublisherSide) {}
}
