//! The target's end of a stream.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::dispatcher::Dispatcher;
use super::request::Request;
use crate::abi::{Answer, Extent, Place};
use crate::error::{Error, Result};
use crate::handle::{Pacer, ProcessCell, Step};
use crate::sys::Span;

/// Names an open stream to its dispatcher.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamId {
    pub account: u32,
    pub place: Place,
}

impl<'a> Request<'a> {
    /// Begins to answer with many replies. Unless the client has [asked](Self::is_stream) for
    /// that, the request is finished as if it were dropped, and the error is [`Error::Invalid`].
    pub fn stream(self) -> Result<ReplyStream<'a>> {
        check_is_stream(self.is_stream())?;
        let id = StreamId { account: self.arrival.account, place: self.arrival.delivery.place };
        Ok(ReplyStream { request: self, id })
    }
}

pub fn check_is_stream(is_stream: bool) -> Result<()> {
    let why = "the client has not asked for a stream; it must use `stream`, not `call` or `post`";
    if is_stream { Ok(()) } else { Err(Error::Invalid(why.into())) }
}

/// Sends the replies to one call. The caller gets them in order, and then the end.
///
/// At most 128 items, of about 4 MiB in all, wait to be read, and always one. Beyond that a
/// send waits. To go on serving meanwhile, use [`Self::try_send`] with [`Target::arm`](crate::Target::arm),
/// or a [shared](crate::shared) target.
///
/// A send fails with [`Error::Cancelled`] once the caller has cancelled or gone, and with
/// response 254 once it has read nothing for the target's timeout. Dropping a stream that has
/// not been [finished](Self::finish) gives the caller response 22, after the items.
///
/// ```no_run
/// # fn serve(target: &crossmem::Target) -> crossmem::Result<()> {
/// let mut stream = target.receive()?.stream()?;
/// for word in ["once ", "upon ", "a ", "time"] {
///     stream.send(word.as_bytes())?;
/// }
/// stream.finish()
/// # }
/// ```
#[must_use = "the call is rejected unless the stream is finished"]
pub struct ReplyStream<'a> {
    request: Request<'a>,
    id: StreamId,
}

impl<'a> ReplyStream<'a> {
    /// The call that it answers.
    pub fn request(&self) -> &Request<'a> {
        &self.request
    }

    /// Whether the caller takes no more, so that a send would fail.
    pub fn is_cancelled(&self) -> bool {
        self.request.dispatcher.enter().is_none_or(|mut own| own.has_room(self.id, 0).is_err())
    }

    /// Sends a copy of `item`, waiting for room if need be.
    pub fn send(&mut self, item: &[u8]) -> Result<()> {
        self.loan(item.len())?.send_copy(item)
    }

    /// Like [`Self::send`], but says at once whether there was room.
    pub fn try_send(&mut self, item: &[u8]) -> Result<bool> {
        self.try_loan(item.len())?.map_or(Ok(false), |loan| loan.send_copy(item).map(|()| true))
    }

    /// Like [`Self::send`], but fails with [`Error::TimedOut`] after `timeout`.
    pub fn send_timeout(&mut self, item: &[u8], timeout: Duration) -> Result<()> {
        self.loan_timeout(item.len(), timeout)?.send_copy(item)
    }

    /// Borrows shared memory in which to build the next item, waiting for room if need be.
    pub fn loan(&mut self, len: usize) -> Result<ItemLoan<'_>> {
        let space = self.request.dispatcher.try_enter()?.loan_item(self.id, len, None)?;
        Ok(self.guard(space))
    }

    /// Like [`Self::loan`], but gives `None` at once if there is no room.
    pub fn try_loan(&mut self, len: usize) -> Result<Option<ItemLoan<'_>>> {
        let space = self.request.dispatcher.try_enter()?.try_loan_item(self.id, len)?;
        Ok(space.map(|space| self.guard(space)))
    }

    /// Like [`Self::loan`], but fails with [`Error::TimedOut`] after `timeout`.
    pub fn loan_timeout(&mut self, len: usize, timeout: Duration) -> Result<ItemLoan<'_>> {
        let space = self.request.dispatcher.try_enter()?.loan_item(self.id, len, Some(timeout))?;
        Ok(self.guard(space))
    }

    fn guard(&mut self, (extent, bytes): (Extent, Span)) -> ItemLoan<'_> {
        ItemLoan { dispatcher: self.request.dispatcher, id: self.id, extent, bytes }
    }

    /// Ends the stream with an error, after its items. See [`Request::fail`].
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
    dispatcher: &'a ProcessCell<Dispatcher>,
    id: StreamId,
    extent: Extent,
    bytes: Span,
}

impl ItemLoan<'_> {
    /// Sends the item.
    pub fn send(self) -> Result<()> {
        self.dispatcher.try_enter()?.send_item(self.id, self.extent)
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
        unsafe { self.bytes.read() }
    }
}

impl DerefMut for ItemLoan<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.dispatcher.assert_not_forked();
        // SAFETY: as for `deref`, and the guard is borrowed exclusively.
        unsafe { self.bytes.write() }
    }
}

impl Dispatcher {
    /// Fails if a stream is over.
    fn check_stream(&mut self, id: StreamId) -> Result<()> {
        let served = self.lanes.open(id.account);
        if self.pool.life().is_over() {
            Err(Error::ForcedOut)
        } else if served.client_gone {
            Err(Error::Cancelled)
        } else {
            served.consumer.stream_progress(id.place.slot).map(drop)
        }
    }

    /// Whether a stream has room for an item of `len` bytes, unless it is over.
    pub fn has_room(&mut self, id: StreamId, len: usize) -> Result<bool> {
        self.check_stream(id)?;
        self.lanes.open(id.account).consumer.stream_has_room(id.place.slot, len)
    }

    /// Whether a stream has asked for room, and nothing has come of it.
    pub fn still_waits(&mut self, id: StreamId) -> bool {
        self.check_stream(id).is_ok()
            && self.lanes.open(id.account).consumer.stream_still_waits(id.place.slot)
    }

    /// Has the client ring when it makes room. The caller must then look once more.
    pub fn ask_for_room(&mut self, id: StreamId) {
        self.pool.set_stream_waits(id.account, true);
        self.lanes.open(id.account).consumer.lane.stream(id.place.slot).ask_to_be_rung();
    }

    pub fn loan_item_if_room(
        &mut self,
        id: StreamId,
        len: usize,
    ) -> Result<Option<(Extent, Span)>> {
        let has_room = self.has_room(id, len)?;
        has_room.then(|| self.lanes.open(id.account).consumer.loan_item(id.place, len)).transpose()
    }

    pub fn try_loan_item(&mut self, id: StreamId, len: usize) -> Result<Option<(Extent, Span)>> {
        if !self.has_room(id, len)? {
            self.ask_for_room(id);
            self.streams.refuse();
        }
        self.loan_item_if_room(id, len)
    }

    fn loan_item(
        &mut self,
        id: StreamId,
        len: usize,
        timeout: Option<Duration>,
    ) -> Result<(Extent, Span)> {
        let mut pacer = Pacer::new(self.wait, self.shares_core, timeout);
        loop {
            if let Some(space) = self.loan_item_if_room(id, len)? {
                return Ok(space);
            }
            match pacer.step() {
                Step::Spin => {}
                Step::Check => self.poll(Some(Duration::ZERO))?,
                Step::Sleep(limit) => {
                    self.readiness.disarm();
                    self.idle(false)?;
                    self.ask_for_room(id);
                    if !self.has_room(id, len)? {
                        self.poll(limit)?;
                    }
                }
                Step::TimedOut => return self.try_loan_item(id, len)?.ok_or(Error::TimedOut),
            }
        }
    }

    pub fn send_item(&mut self, id: StreamId, item: Extent) -> Result<()> {
        self.check_stream(id)?;
        let consumer = &mut self.lanes.open(id.account).consumer;
        consumer.lane.stream(id.place.slot).send(item);
        consumer.alert_client();
        Ok(())
    }
}

impl fmt::Debug for ReplyStream<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplyStream").field("request", &self.request).finish_non_exhaustive()
    }
}

impl fmt::Debug for ItemLoan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ItemLoan").field("len", &self.len()).finish_non_exhaustive()
    }
}
