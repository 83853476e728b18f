//! The shared client, and its guards.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::client_side::{Answer, ClientSide, Flush, Room};
use super::driver::{Driver, Scope};
use super::replies::{AsyncReplies, Replies};
use super::span::SharedSpan;
use super::state::Core;
use crate::abi::{Kind, Place, Terms};
use crate::client::{Limits, Size, check_can_stream, collected_twice};
use crate::error::{Error, Result};
use crate::handle::{Kept, plain};
use crate::sys::{Instant, Span};

type SharedCore = Arc<Core<ClientSide>>;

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
    core: SharedCore,
    limits: Limits,
}

impl crate::Client {
    /// Makes this client usable from many threads, and from async code.
    pub fn share(self) -> Result<Client> {
        self.connection()?.prepare_to_arm()?;
        let (poller, limits) = (self.connection()?.poller.try_clone()?, self.limits);
        Ok(Client { core: Core::new(ClientSide::new(self), poller), limits })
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
        self.loan_async(request.len()).await?.filled_with(request).call()?.wait_async().await
    }

    /// Sends a copy of `request` to an elastic target, as a call that has many replies.
    pub fn stream(&self, request: &[u8]) -> Result<Replies> {
        self.loan(request.len())?.filled_with(request).stream()
    }

    /// Like [`Self::stream`]. If the future is dropped before it completes, nothing is sent.
    pub async fn stream_async(&self, request: &[u8]) -> Result<AsyncReplies> {
        self.loan_async(request.len()).await?.filled_with(request).stream().map(Replies::into_async)
    }

    /// Posts a copy of `message`, waiting for room if need be.
    pub fn post(&self, message: &[u8]) -> Result<()> {
        self.loan(message.len())?.filled_with(message).post()
    }

    /// Like [`Self::post`], but fails at once with response 151 or 255 if there is no room.
    pub fn try_post(&self, message: &[u8]) -> Result<()> {
        self.try_loan(message.len())?.filled_with(message).post()
    }

    /// Like [`Self::post`], but fails with response 151 or 255 after `timeout`.
    pub fn post_timeout(&self, message: &[u8], timeout: Duration) -> Result<()> {
        self.loan_timeout(message.len(), timeout)?.filled_with(message).post()
    }

    /// Like [`Self::post`]. If the future is dropped before it completes, nothing is sent.
    pub async fn post_async(&self, message: &[u8]) -> Result<()> {
        self.loan_async(message.len()).await?.filled_with(message).post()
    }

    /// Borrows shared memory in which to build a message, waiting for room if need be.
    pub fn loan(&self, size: impl Into<Size>) -> Result<Loan> {
        let size = size.into();
        self.core.wait(Room::new(size), None).map(|space| self.guard(size, space))
    }

    /// Like [`Self::loan`], but fails at once with response 151 or 255 if there is no room.
    pub fn try_loan(&self, size: impl Into<Size>) -> Result<Loan> {
        let size = size.into();
        let state = &mut *self.core.lock()?;
        let space = state.side.try_loan(size, &mut state.sleepers)?;
        Ok(self.guard(size, space))
    }

    /// Like [`Self::loan`], but fails with response 151 or 255 after `timeout`.
    pub fn loan_timeout(&self, size: impl Into<Size>, timeout: Duration) -> Result<Loan> {
        let size = size.into();
        self.core.wait(Room::new(size), Some(timeout)).map(|space| self.guard(size, space))
    }

    /// Like [`Self::loan`].
    pub async fn loan_async(&self, size: impl Into<Size>) -> Result<Loan> {
        let size = size.into();
        self.core.wait_async(Room::new(size)).await.map(|space| self.guard(size, space))
    }

    #[inline]
    fn guard(&self, size: Size, (place, bytes): (Place, Span)) -> Loan {
        let element = Element { core: Some(Arc::clone(&self.core)), slot: place.slot };
        Loan { element, place, bytes: bytes.into(), terms: self.limits.terms(size) }
    }

    /// Waits until the target has processed every post that was sent before. If it ends
    /// first, [`Error::Unconfirmed`] says how many it had not.
    pub fn flush(&self) -> Result<()> {
        self.core.wait(Flush::default(), None)
    }

    /// Like [`Self::flush`], but says at once whether every post has been processed.
    pub fn try_flush(&self) -> Result<bool> {
        self.core.lock()?.side.client.try_flush()
    }

    /// Like [`Self::flush`], but fails with [`Error::TimedOut`] after `timeout`.
    pub fn flush_timeout(&self, timeout: Duration) -> Result<()> {
        self.core.wait(Flush::default(), Some(timeout))
    }

    /// Like [`Self::flush`].
    pub async fn flush_async(&self) -> Result<()> {
        self.core.wait_async(Flush::default()).await
    }

    /// How many posts the target has yet to process.
    pub fn unconfirmed(&self) -> Result<u64> {
        Ok(self.core.lock()?.side.client.unconfirmed())
    }

    /// For running this client's futures on an executor other than tokio.
    pub fn driver(&self) -> Result<Driver> {
        self.core.driver(Scope::All)
    }
}

/// A loaned or collected element, which goes back when this is dropped.
struct Element {
    /// `None` once the element has gone back or been passed on.
    core: Option<SharedCore>,
    slot: u32,
}

impl Element {
    #[inline]
    fn core(&self) -> &SharedCore {
        self.core.as_ref().expect("a guard has its element")
    }

    #[inline]
    fn pass_on(mut self) -> SharedCore {
        self.core.take().expect("a guard has its element")
    }

    #[inline]
    fn release(&mut self) -> Result<()> {
        let Some(core) = self.core.take() else { return Ok(()) };
        let state = &mut *core.lock()?;
        state.side.offer_room(&mut state.sleepers);
        state
            .side
            .client
            .connection_unchecked()
            .producer
            .release(self.slot)
            .map_err(|_| Error::Expired)
    }
}

impl Drop for Element {
    #[inline]
    fn drop(&mut self) {
        let _ = self.release();
    }
}

/// Shared memory in which to build one message. See [`crate::Loan`].
#[must_use = "a loan is cancelled unless it is posted or called"]
pub struct Loan {
    element: Element,
    place: Place,
    bytes: SharedSpan,
    /// If it is sent as a call.
    terms: Terms,
}

impl Loan {
    #[inline]
    fn filled_with(mut self, bytes: &[u8]) -> Self {
        self.copy_from_slice(bytes);
        self
    }

    /// The bytes as a plain-data struct of exactly their size, aligned to at most 16.
    pub fn view_mut<T: FromBytes + IntoBytes + KnownLayout>(&mut self) -> Result<&mut T> {
        plain::view_mut(self)
    }

    /// Shortens the message to at most `len` bytes. It keeps the space that it reserved.
    pub fn truncate(&mut self, len: usize) {
        self.place.truncate(len);
        self.bytes = self.bytes.span().first(self.place.len()).into();
    }

    /// Sends the message one way. See [`crate::Loan::post`].
    #[inline]
    pub fn post(self) -> Result<()> {
        self.send(Kind::Post, Terms::Reserved).map(drop)
    }

    /// Sends the message as a call, without waiting for the reply.
    #[inline]
    pub fn call(self) -> Result<Pending> {
        let (place, terms) = (Some(self.place), self.terms);
        Ok(Pending { core: Some(self.send(Kind::Call, terms)?), place })
    }

    /// Sends the message as a call that has many replies. The target must be elastic.
    pub fn stream(self) -> Result<Replies> {
        let place = self.place;
        check_can_stream(self.terms)?;
        Ok(Replies::new(self.send(Kind::Call, Terms::Stream)?, place))
    }

    #[inline]
    fn send(self, kind: Kind, terms: Terms) -> Result<SharedCore> {
        let core = self.element.pass_on();
        let mut locked = core.lock()?;
        let state = &mut *locked;
        let sent = state.side.send(&self.place, kind, terms);
        if kind == Kind::Post || sent.is_err() {
            // The first in the queue may have been waiting for this guard, and must now ask the target.
            state.side.offer_room(&mut state.sleepers);
        }
        drop(locked);
        sent.map(|()| core)
    }
}

impl Deref for Loan {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: rules 2 and 5. The guard keeps the client, which owns the mapping.
        unsafe { self.bytes.span().read() }
    }
}

impl DerefMut for Loan {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.element.core().assert_not_forked();
        // SAFETY: rules 2 and 5, and the guard is borrowed exclusively.
        unsafe { self.bytes.span().write() }
    }
}

/// A call in flight. Dropping it gives up on the reply; the call is still delivered.
#[must_use = "the reply is discarded unless it is collected"]
pub struct Pending {
    /// `None` once it has passed to the reply.
    core: Option<SharedCore>,
    /// `None` once the answer has been collected.
    place: Option<Place>,
}

impl Pending {
    /// Waits for the reply.
    pub fn wait(mut self) -> Result<Reply> {
        let (core, answer) = self.parts()?;
        core.wait(answer, None).map(|space| self.guard(space))
    }

    /// The reply, if it has come.
    pub fn try_wait(&mut self) -> Result<Option<Reply>> {
        let (core, answer) = self.parts()?;
        Ok(core.attempt(answer)?.map(|space| self.guard(space)))
    }

    /// Waits for the reply. After [`Error::TimedOut`] it can be waited for again.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Reply> {
        let (core, answer) = self.parts()?;
        core.wait(answer, Some(timeout)).map(|space| self.guard(space))
    }

    /// Waits for the reply. If the future is dropped, it can be waited for again.
    pub async fn wait_async(&mut self) -> Result<Reply> {
        let (core, answer) = self.parts()?;
        core.wait_async(answer).await.map(|space| self.guard(space))
    }

    #[inline]
    fn parts(&mut self) -> Result<(&SharedCore, Answer<'_>)> {
        Ok((self.core.as_ref().ok_or_else(collected_twice)?, Answer(&mut self.place)))
    }

    #[inline]
    fn guard(&mut self, (slot, bytes): (u32, Span)) -> Reply {
        Reply { element: Element { core: self.core.take(), slot }, bytes: bytes.into() }
    }
}

impl Drop for Pending {
    #[inline]
    fn drop(&mut self) {
        if let (Some(core), Some(place)) = (&self.core, self.place) {
            core.abandon(place);
        }
    }
}

/// A reply, read where the target wrote it. See [`crate::Reply`].
pub struct Reply {
    element: Element,
    bytes: SharedSpan,
}

impl Reply {
    /// The bytes as a plain-data struct of exactly their size, aligned to at most 16.
    pub fn view<T: FromBytes + KnownLayout + Immutable>(&self) -> Result<&T> {
        plain::view(self)
    }

    /// The bytes, for use after the reply has been dropped.
    pub fn keep(&self) -> Kept {
        let Element { slot, .. } = self.element;
        let pinned = (self.element.core().lock().ok())
            .and_then(|state| state.side.client.connection_unchecked().pin_reply(slot, self.len()));
        pinned.unwrap_or_else(|| Kept::copy_of(self))
    }

    /// Like dropping the reply, but gives response 254 if it was kept for too long.
    pub fn release(mut self) -> Result<()> {
        self.element.release()
    }
}

impl Deref for Reply {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: rules 4 and 5. The guard keeps the client, which owns the mapping.
        unsafe { self.bytes.span().read() }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}

impl fmt::Debug for Loan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loan").field("len", &self.len()).finish_non_exhaustive()
    }
}

impl fmt::Debug for Pending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply").field("len", &self.len()).finish_non_exhaustive()
    }
}
