//! The shared client, and its guards.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::driver::{Driver, Scope};
use super::following::Following;
use super::guards::{Loan, Patience, Reply};
use super::replies::{AsyncReplies, Replies};
use super::single::SharedSingle;
use crate::client::{self, Limits, Size};
use crate::error::{Error, Result};
use crate::handle::batch_len_of;
use crate::sys::Instant;

/// A [`Client`](crate::Client) that threads and tasks can use at once. Clones share one
/// connection, which lasts until the last clone and the last guard are dropped.
///
/// Messages arrive in the order in which they were sent. Those who wait for room get it in
/// order, though one who waits for long may be passed. A `try_` method succeeds only if it
/// leaves room for the first of them.
/// Unlike a plain client's, such a wait goes on when only this client's own guards are in
/// the way, as another thread or task may drop them.
#[derive(Clone)]
pub struct Client {
    route: Route,
    limits: Limits,
}

#[derive(Clone)]
enum Route {
    Fixed(SharedSingle),
    Following(Arc<Following>),
}

impl crate::Client {
    /// Makes this client usable from many threads, and from async code.
    pub fn share(self) -> Result<Client> {
        let limits = *self.limits();
        let route = match self.0 {
            client::Route::Fixed(single) => Route::Fixed(SharedSingle::new(single)?),
            client::Route::Following(following) => {
                Route::Following(Following::new(following.into_members()?, |member| {
                    member.into_single()
                })?)
            }
        };
        Ok(Client { route, limits })
    }
}

impl Client {
    /// The largest request or reply that the target allows.
    #[doc(alias = "LU")]
    pub fn max_message(&self) -> usize {
        self.limits.max_message()
    }

    /// Whether the target is [elastic](crate::TargetOptions::elastic).
    pub fn is_elastic(&self) -> bool {
        self.limits.elastic.is_some()
    }

    /// Sends a copy of `request`, and waits for the reply. See [`crate::Client::call`].
    pub fn call(&self, request: &[u8]) -> Result<Reply> {
        self.loan(request.len())?.filled_with(request).call()?.wait()
    }

    /// Like [`Self::call`], within `timeout`. A call that times out is still delivered.
    pub fn call_timeout(&self, request: &[u8], timeout: Duration) -> Result<Reply> {
        let started = Instant::now();
        let mut pending = self.loan_timeout(request.len(), timeout)?.filled_with(request).call()?;
        pending.wait_timeout(timeout.saturating_sub(started.elapsed()))
    }

    /// Like [`Self::call`]. If the future is dropped while it waits for room, nothing is
    /// sent. If it is dropped later, the call is still delivered, and its element comes back.
    pub async fn call_async(&self, request: &[u8]) -> Result<Reply> {
        self.send_async(request.len().into(), |loan| loan.filled_with(request).call())
            .await?
            .wait_async()
            .await
    }

    /// Sends a copy of `request` to an elastic target, as a call that has many replies.
    pub fn stream(&self, request: &[u8]) -> Result<Replies> {
        self.loan(request.len())?.filled_with(request).stream()
    }

    /// Like [`Self::stream`]. If the future is dropped before it completes, nothing is sent.
    pub async fn stream_async(&self, request: &[u8]) -> Result<AsyncReplies> {
        let send = |loan: Loan| loan.filled_with(request).stream();
        self.send_async(request.len().into(), send).await.map(Replies::into_async)
    }

    /// Posts a copy of `message`, waiting for room if need be.
    pub fn post(&self, message: &[u8]) -> Result<()> {
        self.loan(Size::new(message.len()).one_way())?.filled_with(message).post()
    }

    /// Like [`Self::post`], but fails at once with response 151 or 255 if there is no room.
    pub fn try_post(&self, message: &[u8]) -> Result<()> {
        self.try_loan(Size::new(message.len()).one_way())?.filled_with(message).post()
    }

    /// Like [`Self::post`], but fails with response 151 or 255 after `timeout`.
    pub fn post_timeout(&self, message: &[u8], timeout: Duration) -> Result<()> {
        self.loan_timeout(Size::new(message.len()).one_way(), timeout)?.filled_with(message).post()
    }

    /// Like [`Self::post`]. If the future is dropped before it completes, nothing is sent.
    pub async fn post_async(&self, message: &[u8]) -> Result<()> {
        self.send_async(Size::new(message.len()).one_way(), |loan| loan.filled_with(message).post())
            .await
    }

    /// Posts copies of all `messages` at once. See [`crate::Client::post_batch`].
    pub fn post_batch(&self, messages: &[impl AsRef<[u8]>]) -> Result<()> {
        let loan = self.loan(Size::new(batch_len_of(messages)).one_way())?;
        loan.into_batch().filled_with(messages).post()
    }

    /// Like [`Self::post_batch`]. If the future is dropped before it completes, nothing is sent.
    pub async fn post_batch_async(&self, messages: &[impl AsRef<[u8]>]) -> Result<()> {
        let size = Size::new(batch_len_of(messages)).one_way();
        self.send_async(size, |loan| loan.into_batch().filled_with(messages).post()).await
    }

    #[inline]
    pub(crate) async fn send_async<T>(
        &self,
        size: Size,
        send: impl Fn(Loan) -> Result<T>,
    ) -> Result<T> {
        loop {
            match send(self.loan_async(size).await?) {
                Err(error) if self.can_send_again(&error) => {}
                sent => return sent,
            }
        }
    }

    /// Whether a loan whose sending gave this error is worth making again. A client that reconnects
    /// moves a loan whose target has ended, but waits for that only as the loan itself could, and
    /// never on behalf of a task.
    pub fn can_send_again(&self, error: &Error) -> bool {
        let is_passing = error.is_unsent()
            || matches!(error, Error::QueueFull | Error::BuffersFull | Error::NoDaemon(_));
        is_passing && matches!(self.route, Route::Following(_))
    }

    /// Borrows shared memory in which to build a message, waiting for room if need be.
    pub fn loan(&self, size: impl Into<Size>) -> Result<Loan> {
        self.loan_with(size.into(), Patience::Wait(None))
    }

    /// Like [`Self::loan`], but fails at once with response 151 or 255 if there is no room.
    pub fn try_loan(&self, size: impl Into<Size>) -> Result<Loan> {
        self.loan_with(size.into(), Patience::Try)
    }

    /// Like [`Self::loan`], but fails with response 151 or 255 after `timeout`.
    pub fn loan_timeout(&self, size: impl Into<Size>, timeout: Duration) -> Result<Loan> {
        self.loan_with(size.into(), Patience::Wait(Some(timeout)))
    }

    /// Like [`Self::loan`].
    pub async fn loan_async(&self, size: impl Into<Size>) -> Result<Loan> {
        match &self.route {
            Route::Fixed(single) => single.clone().loan_async(size.into()).await,
            Route::Following(following) => following.loan_async(size.into()).await,
        }
    }

    #[inline(always)]
    fn loan_with(&self, size: Size, patience: Patience) -> Result<Loan> {
        match &self.route {
            Route::Fixed(single) => single.clone().loan(size, patience),
            Route::Following(following) => following.loan(size, patience),
        }
    }

    fn flush_with(&self, patience: Patience) -> Result<bool> {
        match &self.route {
            Route::Fixed(single) => single.flush(patience),
            Route::Following(following) => following.flush(patience),
        }
    }

    /// Waits until the target has processed every post that was sent before. If it ends
    /// first, [`Error::Unconfirmed`] says how many it had not.
    pub fn flush(&self) -> Result<()> {
        self.flush_with(Patience::Wait(None)).map(drop)
    }

    /// Like [`Self::flush`], but says at once whether every post has been processed.
    pub fn try_flush(&self) -> Result<bool> {
        self.flush_with(Patience::Try)
    }

    /// Like [`Self::flush`], but fails with [`Error::TimedOut`] after `timeout`.
    pub fn flush_timeout(&self, timeout: Duration) -> Result<()> {
        self.flush_with(Patience::Wait(Some(timeout))).map(drop)
    }

    /// Like [`Self::flush`].
    pub async fn flush_async(&self) -> Result<()> {
        match &self.route {
            Route::Fixed(single) => single.flush_async().await.map(drop),
            Route::Following(following) => following.flush_async().await,
        }
    }

    /// How many posts the target has yet to process.
    pub fn unconfirmed(&self) -> Result<u64> {
        match &self.route {
            Route::Fixed(single) => single.count_unconfirmed(),
            Route::Following(following) => Ok(following.members()?.unconfirmed()),
        }
    }

    /// For running this client's futures on an executor other than tokio.
    pub fn driver(&self) -> Result<Driver> {
        match &self.route {
            Route::Fixed(single) => single.core.driver(Scope::All),
            Route::Following(following) => following.driver(),
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
