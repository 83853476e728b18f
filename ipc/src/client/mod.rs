//! The client handle.

mod guards;
mod options;
mod session;

use std::fmt;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

pub use guards::collected_twice;
pub use guards::{Loan, Pending, Reply};
pub use options::ClientOptions;
pub use session::{Session, is_shortage};

use crate::error::{Error, Result};
use crate::protocol::admission::Manner;
use crate::protocol::layout::INLINE_BYTES;
use crate::protocol::quota::Quota;
use crate::sys::failpoint;
use crate::sys::fork::{Entered, HomeCell};

/// The space to loan for a message. A plain `usize` converts to one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size {
    request: usize,
    reply: usize,
}

impl Size {
    /// A message of `len` bytes. If it is sent as a call, its reply may have as many
    /// bytes, or 160 if that is more.
    #[inline]
    pub const fn new(len: usize) -> Self {
        Self { request: len, reply: 0 }
    }

    /// Reserves room for a reply of up to `capacity` bytes. The pool is charged for the
    /// larger of request and reply, not for both.
    #[inline]
    #[must_use]
    pub const fn with_reply(self, capacity: usize) -> Self {
        Self { reply: capacity, ..self }
    }

    #[inline(always)]
    pub(crate) fn request(self) -> usize {
        self.request
    }

    /// What the pool is charged for.
    #[inline(always)]
    pub(crate) fn charged(self) -> usize {
        self.request.max(self.reply)
    }
}

impl From<usize> for Size {
    #[inline]
    fn from(len: usize) -> Self {
        Self::new(len)
    }
}

/// A connection to one target, for calls and posts.
///
/// Messages arrive whole, once, and in the order in which they were sent. A client can
/// move between threads but not be shared by them: give each thread its own, or use
/// [`Self::share`]. Once its target has ended, everything fails with response 148; connect
/// again to reach a new one.
pub struct Client {
    session: HomeCell<Session>,
    max_message: usize,
}

impl Client {
    /// Connects to target `id` with the default options.
    pub fn connect(id: u16) -> Result<Self> {
        Self::options(id).connect()
    }

    /// Starts a connection to target `id` with other options.
    pub fn options(id: u16) -> ClientOptions {
        ClientOptions::new(id)
    }

    /// The largest request or reply that the target allows.
    #[doc(alias = "LU")]
    pub fn max_message(&self) -> usize {
        self.max_message
    }

    /// Sends a copy of `request`, and waits for the reply.
    ///
    /// The reply may be as long as the request, or 160 bytes if that is more. For a
    /// longer one, or to avoid the copy, use [`Self::loan`].
    #[inline]
    pub fn call(&self, request: &[u8]) -> Result<Reply<'_>> {
        self.loan(request.len())?.filled_with(request).call()?.wait()
    }

    /// Like [`Self::call`], within `timeout`. A call that times out is still delivered.
    pub fn call_timeout(&self, request: &[u8], timeout: Duration) -> Result<Reply<'_>> {
        let (loan, left) = match self.try_loan(request.len()) {
            Err(Error::QueueFull | Error::BuffersFull) => {
                let started = std::time::Instant::now();
                (
                    self.loan_timeout(request.len(), timeout)?,
                    timeout.saturating_sub(started.elapsed()),
                )
            }
            loan => (loan?, timeout),
        };
        loan.filled_with(request).call()?.wait_timeout(left)
    }

    /// Posts a copy of `message`, waiting for room if need be.
    #[inline]
    pub fn post(&self, message: &[u8]) -> Result<()> {
        self.loan(message.len())?.filled_with(message).post()
    }

    /// Like [`Self::post`], but fails at once with response 151 or 255 if there is no room.
    #[inline]
    pub fn try_post(&self, message: &[u8]) -> Result<()> {
        self.try_loan(message.len())?.filled_with(message).post()
    }

    /// Like [`Self::post`], but fails with response 151 or 255 after `timeout`.
    #[inline]
    pub fn post_timeout(&self, message: &[u8], timeout: Duration) -> Result<()> {
        self.loan_timeout(message.len(), timeout)?.filled_with(message).post()
    }

    /// Borrows shared memory in which to build a message, waiting for room if need be.
    #[inline(always)]
    pub fn loan(&self, size: impl Into<Size>) -> Result<Loan<'_>> {
        self.loan_as(size.into(), Manner::Patient, None)
    }

    /// Like [`Self::loan`], but fails at once with response 151 or 255 if there is no room.
    #[inline(always)]
    pub fn try_loan(&self, size: impl Into<Size>) -> Result<Loan<'_>> {
        self.loan_as(size.into(), Manner::Try, None)
    }

    /// Like [`Self::loan`], but fails with response 151 or 255 after `timeout`.
    #[inline(always)]
    pub fn loan_timeout(&self, size: impl Into<Size>, timeout: Duration) -> Result<Loan<'_>> {
        self.loan_as(size.into(), Manner::Patient, Some(timeout))
    }

    #[inline(always)]
    fn loan_as(&self, size: Size, manner: Manner, timeout: Option<Duration>) -> Result<Loan<'_>> {
        let len = self.check_size(size)?;
        let mut session = self.session()?;
        let producer = &mut session.producer;
        // Twice, so that a small message's way is compiled without the arena.
        if len <= INLINE_BYTES {
            if let Some(place) = producer.loan_quickly(size.request, Quota::one(0)) {
                return Ok(Loan::new(self, place, producer.lane.request(&place)));
            }
        } else if let Some(place) = producer.loan_quickly(size.request, Quota::for_message(len)) {
            return Ok(Loan::new(self, place, producer.lane.request(&place)));
        }
        let place = session.loan(size.request, Quota::for_message(len), manner, timeout)?;
        Ok(Loan::new(self, place, session.producer.lane.request(&place)))
    }

    /// Waits until the target has processed every post. If it ends first,
    /// [`Error::Unconfirmed`] says how many it had not.
    pub fn flush(&self) -> Result<()> {
        self.session()?.flush(None)
    }

    /// Like [`Self::flush`], but says at once whether every post has been processed.
    pub fn try_flush(&self) -> Result<bool> {
        self.session()?.try_flush()
    }

    /// Like [`Self::flush`], but fails with [`Error::TimedOut`] after `timeout`.
    pub fn flush_timeout(&self, timeout: Duration) -> Result<()> {
        self.session()?.flush(Some(timeout))
    }

    /// How many posts the target has yet to process.
    pub fn unconfirmed(&self) -> u64 {
        self.session.enter_anywhere().producer.refresh().into()
    }

    /// Prepares for a wait on this client's descriptor, in an epoll loop or the like.
    ///
    /// The descriptor becomes readable as soon as a [`Pending`] has its answer, the target
    /// has ended, or a `try_loan`, `try_post` or `try_flush` that has failed since the last
    /// `arm` is worth repeating. It can also do so for no reason. So try all that you wait
    /// for, call this, wait, and begin again. Do not read from the descriptor. A blocking
    /// wait on the client undoes this.
    pub fn arm(&self) -> Result<()> {
        self.session()?.arm_for_all()
    }

    /// Gives the length that the pool is charged for.
    #[inline(always)]
    pub(crate) fn check_size(&self, size: Size) -> Result<usize> {
        match size.charged() {
            len if len > self.max_message => Err(Error::TooLarge { len, max: self.max_message }),
            len => Ok(len),
        }
    }

    /// For a caller that has made sure that this is not a forked child.
    #[inline(always)]
    pub(crate) fn session_at_home(&self) -> Entered<'_, Session> {
        self.session.enter_anywhere()
    }

    #[inline(always)]
    pub(crate) fn session(&self) -> Result<Entered<'_, Session>> {
        match self.session.enter() {
            Some(entered) => Ok(entered),
            None => Err(Error::Forked),
        }
    }
}

impl AsRawFd for Client {
    fn as_raw_fd(&self) -> RawFd {
        self.session.enter_anywhere().descriptor()
    }
}

impl AsFd for Client {
    /// See [`Client::arm`].
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the client keeps its epoll set open for as long as it lives.
        unsafe { BorrowedFd::borrow_raw(self.as_raw_fd()) }
    }
}

impl Drop for Client {
    /// What has been sent is still delivered.
    fn drop(&mut self) {
        if let Ok(session) = self.session() {
            failpoint("client.leave.hanging_up");
            session.producer.lane.wire.shut_down();
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("target", &self.session.enter_anywhere().id)
            .finish_non_exhaustive()
    }
}
