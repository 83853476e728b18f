//! A message on the client's side: loaned, in flight, and answered.

use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::connection::Connection;
use super::replies::{Replies, check_can_stream};
use super::size::Size;
use crate::abi::{Kind, Place, Terms};
use crate::error::{Error, Result};
use crate::handle::{BatchLoan, Kept, ProcessCell, plain};
use crate::lane::Refusal;
use crate::sys::Span;

/// Shared memory in which to build one message. The target reads these same bytes.
///
/// The bytes start as zeros or as parts of this client's earlier messages. Dropping a
/// loan cancels it. One that is kept past the target's timeout stays valid memory, but
/// sending it fails with response 254. Writing to it in a forked child panics.
///
/// Sending consumes the loan, so a sent message cannot be changed:
///
/// ```compile_fail,E0382
/// # fn misuse(client: &crossmem::Client) -> crossmem::Result<()> {
/// let mut loan = client.loan(1)?;
/// loan.post()?;
/// loan[0] = 1;
/// # Ok(()) }
/// ```
#[must_use = "a loan is cancelled unless it is posted or called"]
pub struct Loan<'a> {
    connection: &'a ProcessCell<Connection>,
    place: Place,
    bytes: Span,
    /// If it is sent as a call.
    terms: Terms,
    router: Option<&'a dyn Router>,
    takes_posts: bool,
}

impl<'a> Loan<'a> {
    #[inline(always)]
    pub(super) fn new(
        connection: &'a ProcessCell<Connection>,
        place: Place,
        bytes: Span,
        terms: Terms,
    ) -> Self {
        Self { connection, place, bytes, terms, router: None, takes_posts: true }
    }

    #[inline(always)]
    pub(super) fn routed_by(mut self, router: Option<&'a dyn Router>, takes_posts: bool) -> Self {
        (self.router, self.takes_posts) = (router, takes_posts);
        self
    }

    /// The same loan, moved in such a way that it can stay in registers.
    #[inline(always)]
    pub(super) fn piece_by_piece(self) -> Self {
        let Self { connection, place, bytes, terms, router, takes_posts } =
            *ManuallyDrop::new(self);
        Self::new(connection, Place { ..place }, bytes, terms).routed_by(router, takes_posts)
    }

    #[inline(always)]
    pub(super) fn filled_with(mut self, bytes: &[u8]) -> Self {
        self.copy_from_slice(bytes);
        self
    }

    /// The bytes as a plain-data struct of exactly their size, aligned to at most 16.
    #[inline]
    pub fn view_mut<T: FromBytes + IntoBytes + KnownLayout>(&mut self) -> Result<&mut T> {
        plain::view_mut(self)
    }

    /// Shortens the message to at most `len` bytes. It keeps the space that it reserved.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.place.truncate(len);
        self.bytes = self.bytes.first(self.place.len());
    }

    /// Sends the message one way. It is delivered even if this process then dies.
    ///
    /// After an error it is not delivered, with one exception: if the target ended just
    /// then, the error is [`Error::Unconfirmed`], and counts this message.
    #[inline(always)]
    pub fn post(self) -> Result<()> {
        self.send(Kind::Post, Terms::Reserved).map(drop)
    }

    /// Makes room for many messages out of room for one. [`batch_len`](crate::batch_len) tells how much to loan.
    #[inline(always)]
    pub fn into_batch(self) -> BatchLoan<Self> {
        BatchLoan::new(self)
    }

    /// Sends the message as a call, without waiting for the reply.
    #[inline(always)]
    pub fn call(self) -> Result<Pending<'a>> {
        let terms = self.terms;
        self.send(Kind::Call, terms)
            .map(|(connection, place)| Pending { connection: Some(connection), place })
    }

    /// Sends the message as a call that has many replies. The target must be elastic.
    pub fn stream(self) -> Result<Replies<'a>> {
        check_can_stream(self.terms)?;
        self.send(Kind::Call, Terms::Stream)
            .map(|(connection, place)| Replies::new(connection, place))
    }

    #[inline(always)]
    fn send(self, kind: Kind, terms: Terms) -> Result<Sent<'a>> {
        let Self { connection, place, bytes, router, takes_posts, .. } = *ManuallyDrop::new(self);
        let mut entered = connection.try_enter()?;
        let refusal = if kind == Kind::Call || takes_posts {
            match entered.producer.publish(&place, kind, terms) {
                Ok(()) => return Ok((connection, place)),
                Err(refusal) => Some(refusal),
            }
        } else {
            None
        };
        drop(entered);
        // As for a loan: only the usual way makes the result, which then stays in registers.
        let mut sent = (connection, Place { ..place });
        send_elsewhere(&mut sent, bytes, router, refusal, kind, terms)?;
        Ok((sent.0, Place { ..sent.1 }))
    }
}

impl BatchLoan<Loan<'_>> {
    /// Posts all its messages, or none. It fails as [`Loan::post`] does.
    #[inline(always)]
    pub fn post(self) -> Result<()> {
        let Some((mut loan, len, _)) = self.close() else { return Ok(()) };
        loan.truncate(len);
        loan.send(Kind::Batch, Terms::Reserved).map(drop)
    }
}

type Sent<'a> = (&'a ProcessCell<Connection>, Place);

/// A client with several connections.
pub trait Router {
    /// For a message that was never sent.
    fn loan_again(&self, size: Size) -> Result<Loan<'_>>;
}

/// For a message that was refused, or else is a post on a connection that takes none.
#[cold]
#[inline(never)]
fn send_elsewhere<'a>(
    sent: &mut Sent<'a>,
    bytes: Span,
    router: Option<&'a dyn Router>,
    refusal: Option<Refusal>,
    kind: Kind,
    terms: Terms,
) -> Result<()> {
    let (mut entered, place) = (sent.0.try_enter()?, sent.1);
    let error = refusal.map(|refusal| entered.explain(refusal));
    error.filter(|error| router.is_none() || !error.is_unsent()).map_or(Ok(()), Err)?;
    let capacity = entered.producer.lane.geometry.reply_capacity(&place);
    let size = Size::of_loan(place.len(), terms, capacity, kind != Kind::Call);
    // SAFETY: rules 2 and 5. No other loan has been made since the slot was this guard's.
    let copy = unsafe { bytes.read() }.to_vec();
    if refusal.is_none() {
        // CT does not concern a message that goes elsewhere.
        let _ = entered.producer.release(place.slot);
    }
    drop(entered);
    let router = router.expect("only a routed loan goes elsewhere");
    let loan = router.loan_again(size)?.filled_with(&copy);
    let terms = terms_elsewhere(kind, terms, loan.terms)?;
    *sent = loan.send(kind, terms)?;
    Ok(())
}

/// For a message that has moved to a loan with its `own` terms.
pub fn terms_elsewhere(kind: Kind, terms: Terms, own: Terms) -> Result<Terms> {
    match (kind, terms) {
        (Kind::Post | Kind::Batch, _) => Ok(terms),
        (Kind::Call, Terms::Stream) => check_can_stream(own).map(|()| terms),
        (Kind::Call, _) => Ok(own),
    }
}

impl Deref for Loan<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: rules 2 and 5. The guard borrows the client, which owns the mapping.
        unsafe { self.bytes.read() }
    }
}

impl DerefMut for Loan<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.connection.assert_not_forked();
        // SAFETY: rules 2 and 5, and the guard is borrowed exclusively.
        unsafe { self.bytes.write() }
    }
}

impl Drop for Loan<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        cancel(self.connection, self.place.slot);
    }
}

/// A call in flight. A client can have many, and can collect them in any order.
///
/// Dropping it gives up on the reply; the call is still delivered.
#[must_use = "the reply is discarded unless it is collected"]
pub struct Pending<'a> {
    /// `None` once the answer has been collected. A client that reconnects may then drop it.
    connection: Option<&'a ProcessCell<Connection>>,
    place: Place,
}

impl<'a> Pending<'a> {
    /// Waits for the reply.
    #[inline(always)]
    pub fn wait(mut self) -> Result<Reply<'a>> {
        self.wait_at_most(None)
    }

    /// The reply, if it has come.
    #[inline]
    pub fn try_wait(&mut self) -> Result<Option<Reply<'a>>> {
        let mut connection = self.connection()?.try_enter()?;
        if connection.has_answer(self.place.slot)? {
            self.collect(&mut connection).map(Some)
        } else {
            Ok(None)
        }
    }

    /// Waits for the reply. After [`Error::TimedOut`] it can be waited for again.
    #[inline]
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Reply<'a>> {
        self.wait_at_most(Some(timeout))
    }

    #[inline(always)]
    fn wait_at_most(&mut self, timeout: Option<Duration>) -> Result<Reply<'a>> {
        let mut connection = self.connection()?.try_enter()?;
        connection.wait_for_answer(self.place.slot, timeout)?;
        self.collect(&mut connection)
    }

    #[inline(always)]
    fn connection(&self) -> Result<&'a ProcessCell<Connection>> {
        self.connection.ok_or_else(collected_twice)
    }

    #[inline(always)]
    fn collect(&mut self, entered: &mut Connection) -> Result<Reply<'a>> {
        let connection = self.connection.take().ok_or_else(collected_twice)?;
        Ok(Reply { connection, slot: self.place.slot, bytes: entered.collect(self.place)? })
    }
}

impl Drop for Pending<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(mut connection) = self.connection.and_then(ProcessCell::enter) {
            connection.producer.abandon(self.place.slot);
        }
    }
}

/// A reply, read where the target wrote it. It holds its element until it is dropped.
///
/// If it is kept past the target's timeout the element is taken back, but the bytes
/// stay as they are.
pub struct Reply<'a> {
    connection: &'a ProcessCell<Connection>,
    slot: u32,
    bytes: Span,
}

impl Reply<'_> {
    /// The bytes as a plain-data struct of exactly their size, aligned to at most 16.
    #[inline]
    pub fn view<T: FromBytes + KnownLayout + Immutable>(&self) -> Result<&T> {
        plain::view(self)
    }

    /// The bytes, for use after the reply has been dropped.
    pub fn keep(&self) -> Kept {
        let pinned = self.connection.enter().and_then(|own| own.pin_reply(self.slot, self.len()));
        pinned.unwrap_or_else(|| Kept::copy_of(self))
    }

    /// Like dropping the reply, but gives response 254 if it was kept for too long.
    #[inline]
    pub fn release(self) -> Result<()> {
        let reply = ManuallyDrop::new(self);
        release(reply.connection, reply.slot)
    }
}

impl Deref for Reply<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: rules 4 and 5. The guard borrows the client, which owns the mapping.
        unsafe { self.bytes.read() }
    }
}

impl Drop for Reply<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let _ = release(self.connection, self.slot);
    }
}

#[cold]
pub fn collected_twice() -> Error {
    Error::Invalid("this call's answer has already been collected".into())
}

/// Out of line and by value, or every loan would be kept in memory in case of a panic.
#[inline(never)]
fn cancel(connection: &ProcessCell<Connection>, slot: u32) {
    let _ = release(connection, slot);
}

#[inline(always)]
fn release(connection: &ProcessCell<Connection>, slot: u32) -> Result<()> {
    connection.try_enter()?.producer.release(slot).map_err(|_| Error::Expired)
}

impl fmt::Debug for Loan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loan").field("len", &self.len()).finish_non_exhaustive()
    }
}

impl fmt::Debug for Pending<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}

impl fmt::Debug for Reply<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply").field("len", &self.len()).finish_non_exhaustive()
    }
}
