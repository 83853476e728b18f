//! The target's end of a stream, on a shared target.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::request::Request;
use super::span::SharedSpan;
use super::target_side::ItemRoom;
use crate::abi::{Answer, Extent};
use crate::error::Result;
use crate::sys::Span;
use crate::target::{Arrival, StreamId, check_is_stream};

impl Request {
    /// Begins to answer with many replies. See [`crate::Request::stream`].
    pub fn stream(self) -> Result<ReplyStream> {
        check_is_stream(self.is_stream())?;
        let Arrival { account, delivery, .. } = self.arrival();
        Ok(ReplyStream { request: self, id: StreamId { account, place: delivery.place } })
    }
}

/// Sends the replies to one call. See [`crate::ReplyStream`].
///
/// A send that waits holds up only its own thread or task. Under [`serve`](super::Target::serve),
/// move the stream to a thread of its own, or its client's next message waits for its end.
#[must_use = "the call is rejected unless the stream is finished"]
pub struct ReplyStream {
    request: Request,
    pub(super) id: StreamId,
}

impl ReplyStream {
    /// The call that it answers.
    pub fn request(&self) -> &Request {
        &self.request
    }

    /// Whether the caller takes no more, so that a send would fail.
    pub fn is_cancelled(&self) -> bool {
        let state = self.request.core().lock();
        state.and_then(|state| state.side.0.dispatcher_unchecked().has_room(self.id, 0)).is_err()
    }

    /// Sends a copy of `item`, waiting for room if need be.
    pub fn send(&mut self, item: &[u8]) -> Result<()> {
        self.loan(item.len())?.send_copy(item)
    }

    /// Like [`Self::send`], but says at once whether there was room.
    pub fn try_send(&mut self, item: &[u8]) -> Result<bool> {
        self.try_loan(item.len())?.map_or(Ok(false), |loan| loan.send_copy(item).map(|()| true))
    }

    /// Like [`Self::send`], but fails with [`Error::TimedOut`](crate::Error::TimedOut) after `timeout`.
    pub fn send_timeout(&mut self, item: &[u8], timeout: Duration) -> Result<()> {
        self.loan_timeout(item.len(), timeout)?.send_copy(item)
    }

    /// Like [`Self::send`]. If the future is dropped before it completes, nothing is sent.
    pub async fn send_async(&mut self, item: &[u8]) -> Result<()> {
        self.loan_async(item.len()).await?.send_copy(item)
    }

    /// Borrows shared memory in which to build the next item, waiting for room if need be.
    pub fn loan(&mut self, len: usize) -> Result<ItemLoan<'_>> {
        self.request.core().wait(ItemRoom(self.id, len), None).map(|space| self.guard(space))
    }

    /// Like [`Self::loan`], but gives `None` at once if there is no room.
    pub fn try_loan(&mut self, len: usize) -> Result<Option<ItemLoan<'_>>> {
        let space = self
            .request
            .core()
            .lock()?
            .side
            .0
            .dispatcher_unchecked()
            .try_loan_item(self.id, len)?;
        Ok(space.map(|space| self.guard(space)))
    }

    /// Like [`Self::loan`], but fails with [`Error::TimedOut`](crate::Error::TimedOut) after `timeout`.
    pub fn loan_timeout(&mut self, len: usize, timeout: Duration) -> Result<ItemLoan<'_>> {
        self.request
            .core()
            .wait(ItemRoom(self.id, len), Some(timeout))
            .map(|space| self.guard(space))
    }

    /// Like [`Self::loan`].
    pub async fn loan_async(&mut self, len: usize) -> Result<ItemLoan<'_>> {
        self.request.core().wait_async(ItemRoom(self.id, len)).await.map(|space| self.guard(space))
    }

    fn guard(&mut self, (extent, bytes): (Extent, Span)) -> ItemLoan<'_> {
        ItemLoan { stream: self, extent, bytes: bytes.into() }
    }

    /// Ends the stream with an error, after its items. See [`crate::Request::fail`].
    pub fn fail(self, why: &str) -> Result<()> {
        self.request.fail(why)
    }

    /// Ends the stream in success. This never waits.
    pub fn finish(self) -> Result<()> {
        self.request.answer(Answer::End)
    }
}

/// Shared memory in which to build one item of a stream. Dropping it sends nothing.
#[must_use = "an item is discarded unless it is sent"]
pub struct ItemLoan<'a> {
    stream: &'a ReplyStream,
    extent: Extent,
    bytes: SharedSpan,
}

impl ItemLoan<'_> {
    /// Sends the item.
    pub fn send(self) -> Result<()> {
        let ReplyStream { request, id } = self.stream;
        request.core().lock()?.side.0.dispatcher_unchecked().send_item(*id, self.extent)
    }

    fn send_copy(mut self, item: &[u8]) -> Result<()> {
        self.copy_from_slice(item);
        self.send()
    }
}

impl Deref for ItemLoan<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: rules 4 and 5. The guard borrows its stream, whose call keeps the lane.
        unsafe { self.bytes.span().read() }
    }
}

impl DerefMut for ItemLoan<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.stream.request.core().assert_not_forked();
        // SAFETY: as for `deref`, and the guard is borrowed exclusively.
        unsafe { self.bytes.span().write() }
    }
}

impl fmt::Debug for ReplyStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplyStream").field("request", &self.request).finish_non_exhaustive()
    }
}

impl fmt::Debug for ItemLoan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ItemLoan").field("len", &self.len()).finish_non_exhaustive()
    }
}
