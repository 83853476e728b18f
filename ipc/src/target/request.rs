//! A message on the target's side, and the reply to it.

use std::fmt;
use std::io::Write;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::dispatcher::Dispatcher;
use super::lanes::Arrival;
use super::peer::Peer;
use crate::abi::{Answer, Heap, Kind, Terms};
use crate::error::{Error, Result};
use crate::handle::{Batch, Kept, ProcessCell, plain};
use crate::lane::Receipt;
use crate::sys::Span;

const FAILURE_BYTES: usize = 4096;

/// A call or a post, read where its client wrote it.
///
/// Dropping a post confirms that it has been processed. Dropping a call without a reply
/// gives its client response 22. A target can hold many requests, and finish them in any
/// order.
///
/// A faulty client can change its own message while the target reads it. So
/// [`read`](Self::read) or copy whatever must stay as it was checked, such as a length or text.
pub struct Request<'a> {
    pub(super) dispatcher: &'a ProcessCell<Dispatcher>,
    pub(super) arrival: Arrival,
}

impl<'a> Request<'a> {
    #[inline(always)]
    pub(super) fn new(dispatcher: &'a ProcessCell<Dispatcher>, arrival: Arrival) -> Self {
        Self { dispatcher, arrival }
    }

    /// The caller takes over the duty to finish it.
    #[inline]
    pub(crate) fn into_arrival(self) -> Arrival {
        ManuallyDrop::new(self).arrival
    }

    /// Whether the client waits for a reply.
    #[inline(always)]
    pub fn is_call(&self) -> bool {
        self.arrival.delivery.kind() == Kind::Call
    }

    /// Whether the client has asked for a [stream](Self::stream) of replies.
    #[inline]
    pub fn is_stream(&self) -> bool {
        let Arrival { account, delivery, .. } = self.arrival;
        self.is_call()
            && self
                .dispatcher
                .enter_anywhere()
                .lanes
                .open(account)
                .consumer
                .terms(delivery.place.slot)
                == Terms::Stream
    }

    /// Whether nobody waits for the reply to this call, as its caller has given up or gone.
    /// An overloaded target can then skip it. False for a post.
    pub fn is_abandoned(&self) -> bool {
        let mut dispatcher = self.dispatcher.enter_anywhere();
        let served = dispatcher.lanes.open(self.arrival.account);
        self.is_call()
            && (served.client_gone
                || served.consumer.is_abandoned(self.arrival.delivery.place.slot))
    }

    /// Finishes a message that could not be handled, and counts that for the metrics. A caller gets
    /// [`Error::Failed`], with up to 4096 bytes of `why`. For a post it goes to standard error.
    pub fn fail(self, why: &str) -> Result<()> {
        self.dispatcher.try_enter()?.lanes.open(self.arrival.account).consumer.count_failure();
        if !self.is_call() {
            let sender = self.sender();
            let _ = writeln!(
                std::io::stderr(),
                "crossmem: a post from {:?}, pid {}, has failed: {why:?}",
                sender.job(),
                sender.pid()
            );
            return Ok(());
        }
        let most = self.reply_capacity().min(FAILURE_BYTES).min(why.len());
        let len = (0..=most).rfind(|&len| why.is_char_boundary(len)).unwrap_or(0);
        let mut loan = self.loan_reply(len)?;
        loan.copy_from_slice(&why.as_bytes()[..len]);
        loan.request.answer(Answer::Fault(len as u32))
    }

    /// This message, and the posts of the same client that wait right behind it: up to `most` in all.
    /// It never waits. They count as received, and finishing this request confirms them all.
    ///
    /// It takes the rest of a [batch](crate::BatchLoan), or up to 32 single posts. A call comes alone.
    ///
    /// ```no_run
    /// # fn count(target: &crossmem::Target) -> crossmem::Result<usize> {
    /// let mut bytes = 0;
    /// for message in target.receive()?.batch(usize::MAX) {
    ///     bytes += message.len();
    /// }
    /// # Ok(bytes) }
    /// ```
    #[inline(always)]
    pub fn batch(&mut self, most: usize) -> Batch<'_> {
        let Self { dispatcher, arrival } = self;
        // SAFETY: rules 3, 5 and 6. The posts are held for as long as this request is.
        unsafe {
            Batch::new(arrival.bytes, |singles| {
                dispatcher.enter()?.gather(arrival, most.checked_sub(1)?, singles)
            })
        }
    }

    /// The bytes, for use after the request has been finished.
    pub fn keep(&self) -> Kept {
        let pinned = self.dispatcher.enter().and_then(|mut own| own.pin_request(self.arrival));
        pinned.unwrap_or_else(|| Kept::copy_of(self))
    }

    /// Who sent it.
    #[inline]
    pub fn sender(&self) -> Peer {
        self.dispatcher.enter_anywhere().lanes.open(self.arrival.account).peer
    }

    /// The bytes as a plain-data struct of exactly their size, aligned to at most 16.
    #[inline]
    pub fn view<T: FromBytes + KnownLayout + Immutable>(&self) -> Result<&T> {
        plain::view(self)
    }

    /// Like [`Self::view`], but gives a copy, which not even a faulty client can change.
    #[inline]
    pub fn read<T: FromBytes + KnownLayout + Immutable>(&self) -> Result<T> {
        plain::read(self)
    }

    /// The longest reply that the client has room for. 0 for a post.
    #[inline]
    pub fn reply_capacity(&self) -> usize {
        let mut dispatcher = self.dispatcher.enter_anywhere();
        let consumer = &dispatcher.lanes.open(self.arrival.account).consumer;
        if self.is_call() { consumer.reply_capacity(&self.arrival.delivery.place) } else { 0 }
    }

    /// Replies with a copy of `reply`. It fails as [`Self::loan_reply`] does.
    #[inline]
    pub fn reply(self, reply: &[u8]) -> Result<()> {
        self.reply_with(reply.len(), |_, space| space.copy_from_slice(reply))
    }

    /// Replies with `len` bytes, which `build` writes in place while it reads the
    /// request. It fails as [`Self::loan_reply`] does.
    #[inline(always)]
    pub fn reply_with(self, len: usize, build: impl FnOnce(&[u8], &mut [u8])) -> Result<()> {
        let mut loan = self.loan_reply(len)?;
        let (request, reply) = loan.split();
        build(request, reply);
        loan.send()
    }

    /// Borrows the space for a reply of `len` bytes. This never waits.
    ///
    /// Beyond [`Self::reply_capacity`] or an elastic target's [ceiling](crate::Limit::Ceiling), both
    /// sides get response 53. A post takes no reply: it is confirmed, and the error is
    /// [`Error::Invalid`].
    #[inline(always)]
    pub fn loan_reply(self, len: usize) -> Result<ReplyLoan<'a>> {
        // Not in a forked child: the space is the parent's, and a client may be reading it.
        let beside = self.dispatcher.enter().and_then(|mut dispatcher| {
            let (lane, place) = (
                &dispatcher.lanes.open(self.arrival.account).consumer.lane,
                &self.arrival.delivery.place,
            );
            (self.is_call() && len <= lane.geometry.reply_capacity(place))
                .then(|| lane.reply(place, len))
        });
        // Only the bytes come from the other way, or the whole guard would pass through memory.
        let Self { dispatcher, arrival } = *ManuallyDrop::new(self);
        let bytes = match beside {
            Some(bytes) => bytes,
            None => Self { dispatcher, arrival: Arrival { ..arrival } }.loan_large_reply(len)?,
        };
        Ok(ReplyLoan { request: Self { dispatcher, arrival }, bytes })
    }

    /// After a success, the caller has the duty to finish the request.
    #[cold]
    fn loan_large_reply(self, len: usize) -> Result<Span> {
        if !self.is_call() {
            return Err(Error::Invalid("a post takes no reply; check Request::is_call".into()));
        }
        let Arrival { account, delivery, .. } = self.arrival;
        let loan = self
            .dispatcher
            .try_enter()?
            .lanes
            .open(account)
            .consumer
            .loan_large_reply(delivery.place, len);
        match loan {
            Ok(bytes) => Ok(ReplyLoan { request: self, bytes }.into_span()),
            Err((answer, error)) => Err(self.answer(answer).err().unwrap_or(error)),
        }
    }

    /// Has `build` write a call's reply while the request is still borrowed. Gives the answer that is then due.
    #[inline(always)]
    pub(crate) fn build_reply(
        &self,
        len: usize,
        build: impl FnOnce(&mut [u8]) -> Result<()>,
    ) -> Result<Answer> {
        let (mut dispatcher, place) = (self.dispatcher.try_enter()?, self.arrival.delivery.place);
        let consumer = &mut dispatcher.lanes.open(self.arrival.account).consumer;
        let bytes = match len <= consumer.lane.geometry.reply_capacity(&place) {
            true => consumer.lane.reply(&place, len),
            false => match consumer.loan_large_reply(place, len) {
                Ok(bytes) => bytes,
                Err((refusal, _)) => return Ok(refusal),
            },
        };
        drop(dispatcher);
        // SAFETY: rules 4 and 5. A loan would have taken the request, and `build` makes no reply.
        build(unsafe { bytes.write() }).map(|()| Answer::Reply(len as u32))
    }

    #[inline(always)]
    pub(crate) fn answer(self, answer: Answer) -> Result<()> {
        let request = ManuallyDrop::new(self);
        let Arrival { account, delivery, .. } = request.arrival;
        request.dispatcher.try_enter()?.answer(account, delivery.receipt(), answer)
    }
}

impl Deref for Request<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: rules 3, 5 and 6. The lane stays mapped while it has a request out.
        unsafe { self.arrival.bytes.read() }
    }
}

impl Drop for Request<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let Arrival { account, delivery, .. } = self.arrival;
        finish(self.dispatcher, account, delivery.receipt());
    }
}

impl Dispatcher {
    /// The bytes of a request that is yet to be finished, if they can stay where they are.
    pub fn pin_request(&mut self, Arrival { account, delivery, .. }: Arrival) -> Option<Kept> {
        let lane = &self.lanes.open(account).consumer.lane;
        Kept::in_place(lane, Heap::Requests, delivery.place.extent()?)
    }
}

/// Takes only what fits into registers, or every request would be kept in memory.
#[inline(never)]
fn finish(dispatcher: &ProcessCell<Dispatcher>, account: u32, receipt: Receipt) {
    let released = dispatcher.enter().and_then(|mut own| own.release_quickly(account, receipt));
    if released != Some(false) {
        finish_slowly(dispatcher, account, receipt, released.is_some());
    }
}

#[inline(never)]
fn finish_slowly(
    cell: &ProcessCell<Dispatcher>,
    account: u32,
    receipt: Receipt,
    is_released: bool,
) {
    let Some(mut dispatcher) = cell.enter() else { return };
    match receipt.kind() {
        _ if is_released => dispatcher.after_message(account),
        Kind::Call => dispatcher.reject(account, receipt),
        Kind::Post | Kind::Batch => dispatcher.release(account, receipt),
    }
}

/// Shared memory in which to build a reply. The client reads these same bytes.
///
/// The bytes start as zeros or as parts of earlier messages to or from this client.
/// Dropping the loan gives the client response 22. Writing to it in a forked child panics.
#[must_use = "the call is rejected unless the reply is sent"]
pub struct ReplyLoan<'a> {
    request: Request<'a>,
    bytes: Span,
}

impl<'a> ReplyLoan<'a> {
    /// The call that it answers.
    pub fn request(&self) -> &Request<'a> {
        &self.request
    }

    /// The caller takes over the duty to finish the request.
    #[inline]
    pub(crate) fn into_span(self) -> Span {
        ManuallyDrop::new(self).bytes
    }

    /// The request, and the space for the reply.
    #[inline(always)]
    pub fn split(&mut self) -> (&[u8], &mut [u8]) {
        self.request.dispatcher.assert_not_forked();
        // SAFETY: rules 4 and 5, and the guard is borrowed exclusively. A reply never
        // overlaps its request.
        (&self.request, unsafe { self.bytes.write() })
    }

    /// The bytes as a plain-data struct of exactly their size, aligned to at most 16.
    #[inline]
    pub fn view_mut<T: FromBytes + IntoBytes + KnownLayout>(&mut self) -> Result<&mut T> {
        plain::view_mut(self)
    }

    /// Sends the reply. This succeeds even if the client has gone meanwhile.
    #[inline(always)]
    pub fn send(self) -> Result<()> {
        let len = self.len() as u32;
        self.request.answer(Answer::Reply(len))
    }
}

impl Deref for ReplyLoan<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: rules 4 and 5.
        unsafe { self.bytes.read() }
    }
}

impl DerefMut for ReplyLoan<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.split().1
    }
}

impl fmt::Debug for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("len", &self.len())
            .field("is_call", &self.is_call())
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for ReplyLoan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplyLoan").field("len", &self.len()).finish_non_exhaustive()
    }
}
