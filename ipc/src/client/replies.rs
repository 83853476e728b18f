//! The caller's end of a stream.

use std::fmt;
use std::iter::FusedIterator;
use std::task::Poll;
use std::time::Duration;

use super::connection::Connection;
use crate::abi::{Answer, Extent, Heap, Place, Terms, Want};
use crate::error::{Error, Result};
use crate::handle::{Kept, ProcessCell};
use crate::lane::{Producer, Refusal};

/// The replies to one call, in order. It ends after the last, or with one error.
///
/// A target that sends an ordinary reply makes a stream of one. Dropping it cancels the stream.
/// If an item waits for longer than the target's timeout, the stream ends with response 254.
///
/// ```no_run
/// # fn ask(client: &crossmem::Client) -> crossmem::Result<()> {
/// for word in client.stream(b"tell me a story")? {
///     print!("{}", String::from_utf8_lossy(&word?));
/// }
/// # Ok(()) }
/// ```
#[must_use = "the stream is cancelled unless it is read"]
pub struct Replies<'a> {
    /// `None` once the stream has ended. A client that reconnects may then drop the connection.
    open: Option<(&'a ProcessCell<Connection>, Place)>,
}

impl<'a> Replies<'a> {
    pub(super) fn new(connection: &'a ProcessCell<Connection>, call: Place) -> Self {
        Self { open: Some((connection, call)) }
    }

    /// The next item or the end, if either has come.
    pub fn try_next(&mut self) -> Result<Poll<Option<Kept>>> {
        let Some((connection, call)) = self.open else { return Ok(Poll::Ready(None)) };
        let mut call = Some(call);
        let next = connection.try_enter()?.next_item(&mut call);
        self.open = call.map(|call| (connection, call));
        next
    }

    /// Waits for the next item or the end. After [`Error::TimedOut`] the stream goes on.
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<Kept>> {
        self.next_within(Some(timeout))
    }

    fn next_within(&mut self, timeout: Option<Duration>) -> Result<Option<Kept>> {
        let Some((connection, call)) = self.open else { return Ok(None) };
        let mut connection = connection.try_enter().inspect_err(|_| self.open = None)?;
        connection.wait_until(Want::Nothing, timeout, |producer| has_news(producer, call.slot))?;
        drop(connection);
        match self.try_next()? {
            Poll::Ready(item) => Ok(item),
            Poll::Pending => Err(Error::Protocol("the target has taken back an item".into())),
        }
    }
}

impl Iterator for Replies<'_> {
    type Item = Result<Kept>;

    fn next(&mut self) -> Option<Result<Kept>> {
        self.next_within(None).transpose()
    }
}

impl FusedIterator for Replies<'_> {}

impl Drop for Replies<'_> {
    fn drop(&mut self) {
        if let Some((connection, call)) = self.open
            && let Some(mut connection) = connection.enter()
        {
            connection.producer.abandon(call.slot);
        }
    }
}

impl fmt::Debug for Replies<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replies").field("has_ended", &self.open.is_none()).finish_non_exhaustive()
    }
}

/// `terms` are those that the loan would have as an ordinary call.
pub fn check_can_stream(terms: Terms) -> Result<()> {
    if terms == Terms::Reserved {
        return Err(Error::Invalid("only an elastic target can stream its replies".into()));
    }
    Ok(())
}

/// Whether the stream in `slot` has an item or has ended.
#[inline]
pub fn has_news(producer: &Producer, slot: u32) -> bool {
    producer.has_item(slot) || producer.has_answer(slot)
}

impl Connection {
    /// Takes the next item of a stream. At its end, in whatever way, the element goes back.
    pub fn next_item(&mut self, call: &mut Option<Place>) -> Result<Poll<Option<Kept>>> {
        let Some(place) = *call else { return Ok(Poll::Ready(None)) };
        let item = match self.look(|producer| has_news(producer, place.slot))? {
            Some(false) => return Ok(Poll::Pending),
            // After the answer, if that was the news, as the last items come before it.
            Some(true) => self.producer.next_item(place.slot),
            None => Err(Refusal::CutOff),
        };
        let kept = match item {
            Ok(Some(extent)) => self.take_item(place.slot, extent),
            Err(refusal) => Err(self.explain(refusal).after_sending()),
            Ok(None) => {
                *call = None;
                return self.collect_end(place).map(Poll::Ready);
            }
        };
        if kept.is_err() {
            *call = None;
            self.producer.abandon(place.slot);
        }
        kept.map(|kept| Poll::Ready(Some(kept)))
    }

    fn take_item(&mut self, slot: u32, extent: Extent) -> Result<Kept> {
        let bytes = self.producer.lane.map_extent(Heap::Replies, extent)?;
        let pinned = Kept::in_place(&self.producer.lane, Heap::Replies, extent);
        // SAFETY: rules 4 and 5. The item has yet to be taken.
        let kept = pinned.unwrap_or_else(|| Kept::copy_of(unsafe { bytes.read() }));
        self.producer.take_item(slot).map(|()| kept).map_err(|refusal| self.explain(refusal))
    }

    fn collect_end(&mut self, place: Place) -> Result<Option<Kept>> {
        let mut last = None;
        if self.producer.lane.cqe(place.slot).answer() != Some(Answer::End) {
            // SAFETY: rules 4 and 5. The slot has yet to be released.
            let reply = unsafe { self.collect(place)?.read() };
            last = self.pin_reply(place.slot, reply.len()).or_else(|| Some(Kept::copy_of(reply)));
        }
        // The caller has had every item, so CT has taken nothing from it.
        let _ = self.producer.release(place.slot);
        Ok(last)
    }
}
