//! The caller's end of a stream, on a shared client.

use std::fmt;
use std::future::poll_fn;
use std::iter::FusedIterator;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::client_side::{ClientSide, Item};
use super::state::Core;
use super::waiting::TaskWait;
use crate::abi::Place;
use crate::error::{Error, Result};
use crate::handle::Kept;

type SharedCore = Arc<Core<ClientSide>>;

/// The replies to one call, in order. See [`crate::Replies`].
#[must_use = "the stream is cancelled unless it is read"]
pub struct Replies {
    core: SharedCore,
    /// `None` once the stream has ended.
    call: Option<Place>,
}

impl Replies {
    pub(super) fn new(core: SharedCore, call: Place) -> Self {
        Self { core, call: Some(call) }
    }

    /// The next item or the end, if either has come.
    pub fn try_next(&mut self) -> Result<Poll<Option<Kept>>> {
        Ok(self.core.attempt(Item(&mut self.call))?.map_or(Poll::Pending, Poll::Ready))
    }

    /// Waits for the next item or the end. After [`Error::TimedOut`] the stream goes on.
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<Kept>> {
        self.core.wait(Item(&mut self.call), Some(timeout))
    }

    /// Waits for the next item or the end. Dropping the future loses no item.
    pub async fn next_async(&mut self) -> Result<Option<Kept>> {
        self.core.wait_async(Item(&mut self.call)).await
    }

    /// The same stream, for code that takes a `futures_core::Stream`.
    pub fn into_async(mut self) -> AsyncReplies {
        AsyncReplies(TaskWait::new(Arc::clone(&self.core), Item(self.call.take())))
    }
}

impl Iterator for Replies {
    type Item = Result<Kept>;

    fn next(&mut self) -> Option<Result<Kept>> {
        self.call?;
        let item = self.core.wait(Item(&mut self.call), None);
        if matches!(item, Err(Error::Forked)) {
            self.call = None;
        }
        item.transpose()
    }
}

impl FusedIterator for Replies {}

impl Drop for Replies {
    fn drop(&mut self) {
        self.call.inspect(|&call| self.core.abandon(call));
    }
}

/// [`Replies`] for a task. With the `stream` or the `tokio` feature, it is a `futures_core::Stream`.
#[must_use = "the stream is cancelled unless it is read"]
pub struct AsyncReplies(TaskWait<SharedCore, ClientSide, Item<Option<Place>>>);

impl AsyncReplies {
    /// Waits for the next item or the end. Dropping the future loses no item.
    pub async fn next(&mut self) -> Option<Result<Kept>> {
        poll_fn(|context| self.poll_item(context)).await
    }

    fn poll_item(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Kept>>> {
        // Or a task whose items are always at hand would never let another run.
        #[cfg(feature = "tokio")]
        std::task::ready!(tokio::task::coop::poll_proceed(context)).made_progress();
        self.0.poll(context).map_or(Poll::Pending, |item| Poll::Ready(item.transpose()))
    }
}

#[cfg(feature = "stream")]
impl futures_core::Stream for AsyncReplies {
    type Item = Result<Kept>;

    fn poll_next(
        self: std::pin::Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Self::Item>> {
        self.get_mut().poll_item(context)
    }
}

impl Drop for AsyncReplies {
    fn drop(&mut self) {
        self.0.goal.0.inspect(|&call| self.0.core.abandon(call));
    }
}

impl fmt::Debug for Replies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replies").field("has_ended", &self.call.is_none()).finish_non_exhaustive()
    }
}

impl fmt::Debug for AsyncReplies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncReplies").finish_non_exhaustive()
    }
}
