//! The client handle.

use std::fmt;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use super::connection::Connection;
use super::following::Following;
use super::guards::{Loan, Reply, Router};
use super::replies::Replies;
use super::single::Single;
use super::size::{Limits, Size};
use crate::error::{Error, Result};
use crate::handle::batch_len_of;
use crate::quota::Priority;
use crate::sys::Instant;

/// A connection to one target, for calls and posts.
///
/// Messages arrive whole, once, and in the order in which they were sent. A client can
/// move between threads but not be shared by them: give each thread its own, or use
/// [`Self::share`]. A client of a name [reconnects](crate::ClientOptions::reconnect) by itself. For one of an ID,
/// everything fails with response 148 once its target has ended.
pub struct Client(pub(crate) Route);

#[expect(clippy::large_enum_variant, reason = "a box would cost each message a load")]
pub enum Route {
    Fixed(Single),
    Following(Box<Following>),
}

impl Client {
    /// The largest request or reply that the target allows.
    #[doc(alias = "LU")]
    pub fn max_message(&self) -> usize {
        self.limits().max_message()
    }

    /// Whether the target is [elastic](crate::TargetOptions::elastic).
    pub fn is_elastic(&self) -> bool {
        self.limits().elastic.is_some()
    }

    /// Sends a copy of `request`, and waits for the reply.
    ///
    /// Unless the target is elastic, the reply may be as long as the request, or 160 bytes if
    /// that is more. For a longer one, or to avoid the copy, use [`Self::loan`].
    #[inline]
    pub fn call(&self, request: &[u8]) -> Result<Reply<'_>> {
        self.loan(request.len())?.filled_with(request).call()?.wait()
    }

    /// Like [`Self::call`], within `timeout`. A call that times out is still delivered.
    pub fn call_timeout(&self, request: &[u8], timeout: Duration) -> Result<Reply<'_>> {
        let (loan, left) = match self.try_loan(request.len()) {
            Err(
                Error::QueueFull
                | Error::BuffersFull
                | Error::NotActive { .. }
                | Error::NoDaemon(_),
            ) => {
                let started = Instant::now();
                (
                    self.loan_timeout(request.len(), timeout)?,
                    timeout.saturating_sub(started.elapsed()),
                )
            }
            loan => (loan?, timeout),
        };
        loan.filled_with(request).call()?.wait_timeout(left)
    }

    /// Sends a copy of `request` to an elastic target, as a call that has many replies.
    pub fn stream(&self, request: &[u8]) -> Result<Replies<'_>> {
        self.loan(request.len())?.filled_with(request).stream()
    }

    /// Posts a copy of `message`, waiting for room if need be.
    #[inline]
    pub fn post(&self, message: &[u8]) -> Result<()> {
        self.loan(Size::new(message.len()).one_way())?.filled_with(message).post()
    }

    /// Like [`Self::post`], but fails at once with response 151 or 255 if there is no room.
    #[inline]
    pub fn try_post(&self, message: &[u8]) -> Result<()> {
        self.try_loan(Size::new(message.len()).one_way())?.filled_with(message).post()
    }

    /// Like [`Self::post`], but fails with response 151 or 255 after `timeout`.
    #[inline]
    pub fn post_timeout(&self, message: &[u8], timeout: Duration) -> Result<()> {
        self.loan_timeout(Size::new(message.len()).one_way(), timeout)?.filled_with(message).post()
    }

    /// Posts copies of all `messages` at once, waiting for room if need be. That is much cheaper than
    /// one by one. Together they must fit [one message](Self::max_message), and take one element.
    ///
    /// To build them in place, or to limit the wait, use [`Loan::into_batch`].
    #[inline]
    pub fn post_batch(&self, messages: &[impl AsRef<[u8]>]) -> Result<()> {
        let loan = self.loan(Size::new(batch_len_of(messages)).one_way())?;
        loan.into_batch().filled_with(messages).post()
    }

    /// Borrows shared memory in which to build a message, waiting for room if need be.
    #[inline(always)]
    pub fn loan(&self, size: impl Into<Size>) -> Result<Loan<'_>> {
        self.loan_as(size.into(), Priority::Patient, None)
    }

    /// Like [`Self::loan`], but fails at once with response 151 or 255 if there is no room.
    #[inline(always)]
    pub fn try_loan(&self, size: impl Into<Size>) -> Result<Loan<'_>> {
        self.loan_as(size.into(), Priority::Try, None)
    }

    /// Like [`Self::loan`], but fails with response 151 or 255 after `timeout`.
    #[inline(always)]
    pub fn loan_timeout(&self, size: impl Into<Size>, timeout: Duration) -> Result<Loan<'_>> {
        self.loan_as(size.into(), Priority::Patient, Some(timeout))
    }

    #[inline(always)]
    fn loan_as(
        &self,
        size: Size,
        priority: Priority,
        timeout: Option<Duration>,
    ) -> Result<Loan<'_>> {
        let (single, router) = match &self.0 {
            Route::Fixed(single) => (Some(single), None),
            Route::Following(following) => {
                (following.at_hand(size, priority, timeout), Some(&**following as &dyn Router))
            }
        };
        if let Some(single) = single
            && let Some(loan) = single.loan_quickly(size)
        {
            return Ok(loan.routed_by(router, true));
        }
        // A loan that could also come inside a result would be pieced together in memory.
        let mut loan = None;
        self.loan_slowly(size, priority, timeout, &mut loan)?;
        Ok(loan.expect("it has succeeded").piece_by_piece())
    }

    #[inline(never)]
    fn loan_slowly<'a>(
        &'a self,
        size: Size,
        priority: Priority,
        timeout: Option<Duration>,
        loan: &mut Option<Loan<'a>>,
    ) -> Result<()> {
        *loan = Some(match &self.0 {
            Route::Fixed(single) => single.loan(size, priority, timeout)?,
            Route::Following(following) => following.loan(size, priority, timeout)?,
        });
        Ok(())
    }

    pub(crate) fn limits(&self) -> &Limits {
        match &self.0 {
            Route::Fixed(single) => &single.limits,
            Route::Following(following) => &following.limits,
        }
    }

    fn flush_each(&self, flush: impl Fn(&mut Connection) -> Result<bool>) -> Result<bool> {
        match &self.0 {
            Route::Fixed(single) => flush(&mut *single.connection()?),
            Route::Following(following) => following.flush(flush),
        }
    }

    /// Waits until the target has processed every post. If it ends first,
    /// [`Error::Unconfirmed`] says how many it had not.
    pub fn flush(&self) -> Result<()> {
        self.flush_each(|connection| connection.flush(None).map(|()| true)).map(drop)
    }

    /// Like [`Self::flush`], but says at once whether every post has been processed.
    pub fn try_flush(&self) -> Result<bool> {
        self.flush_each(Connection::try_flush)
    }

    /// Like [`Self::flush`], but fails with [`Error::TimedOut`] after `timeout`.
    pub fn flush_timeout(&self, timeout: Duration) -> Result<()> {
        let started = Instant::now();
        let left = || Some(timeout.saturating_sub(started.elapsed()));
        self.flush_each(|connection| connection.flush(left()).map(|()| true)).map(drop)
    }

    /// How many posts the target has yet to process.
    pub fn unconfirmed(&self) -> u64 {
        match &self.0 {
            Route::Fixed(single) => single.connection_unchecked().producer.unconfirmed(),
            Route::Following(following) => following.unconfirmed(),
        }
    }

    /// Prepares for a wait on this client's descriptor, in an epoll loop or the like.
    ///
    /// The descriptor becomes readable as soon as a [`Pending`](crate::Pending) has its answer, a stream has an item, the target
    /// has ended, or a `try_loan`, `try_post` or `try_flush` that has failed since the last
    /// `arm` is worth repeating. It can also do so for no reason. So try all that you wait
    /// for, call this, wait, and begin again. Do not read from the descriptor. A blocking
    /// wait on the client undoes this.
    pub fn arm(&self) -> Result<()> {
        match &self.0 {
            Route::Fixed(single) => single.connection()?.arm_for_all(),
            Route::Following(following) => following.arm(),
        }
    }
}

impl AsRawFd for Client {
    fn as_raw_fd(&self) -> RawFd {
        match &self.0 {
            Route::Fixed(single) => single.connection_unchecked().poller.as_fd().as_raw_fd(),
            Route::Following(following) => following.poller.as_fd().as_raw_fd(),
        }
    }
}

impl AsFd for Client {
    /// See [`Client::arm`].
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the client keeps its epoll set open for as long as it lives.
        unsafe { BorrowedFd::borrow_raw(self.as_raw_fd()) }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut client = f.debug_struct("Client");
        if let Route::Fixed(single) = &self.0 {
            client.field("target", &single.connection_unchecked().id);
        }
        client.finish_non_exhaustive()
    }
}
