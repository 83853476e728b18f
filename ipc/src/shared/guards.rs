//! A shared client's guards.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::client_side::{Answer, ClientSide};
use super::replies::Replies;
use super::span::SharedSpan;
use super::state::Core;
use crate::abi::{Kind, Place, Terms};
use crate::client::{Size, check_can_stream, collected_twice, terms_elsewhere};
use crate::error::{Error, Result};
use crate::handle::{BatchLoan, Kept, plain};
use crate::sys::Span;

type SharedCore = Arc<Core<ClientSide>>;

/// How long a loan or a flush may take.
#[derive(Clone, Copy, Debug)]
pub enum Patience {
    Try,
    Wait(Option<Duration>),
}

/// A client with several connections.
pub trait Router: Send + Sync {
    /// For a message that was never sent.
    fn loan_again(self: Arc<Self>, size: Size, patience: Patience) -> Result<Loan>;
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
    /// With the way in which the loan was allowed to wait.
    router: Option<(Arc<dyn Router>, Patience)>,
    takes_posts: bool,
}

impl Loan {
    #[inline]
    pub(super) fn new(core: SharedCore, (place, bytes): (Place, Span), terms: Terms) -> Self {
        let element = Element { core: Some(core), slot: place.slot };
        Self { element, place, bytes: bytes.into(), terms, router: None, takes_posts: true }
    }

    #[inline]
    pub(super) fn routed_by(
        self,
        router: Arc<dyn Router>,
        patience: Patience,
        takes_posts: bool,
    ) -> Self {
        Self { router: Some((router, patience)), takes_posts, ..self }
    }

    #[inline]
    pub(super) fn filled_with(mut self, bytes: &[u8]) -> Self {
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

    /// Makes room for many messages out of room for one. See [`crate::Loan::into_batch`].
    #[inline]
    pub fn into_batch(self) -> BatchLoan<Self> {
        BatchLoan::new(self)
    }

    /// Sends the message as a call, without waiting for the reply.
    #[inline]
    pub fn call(self) -> Result<Pending> {
        let terms = self.terms;
        self.send(Kind::Call, terms)
            .map(|(core, place)| Pending { core: Some(core), place: Some(place) })
    }

    /// Sends the message as a call that has many replies. The target must be elastic.
    pub fn stream(self) -> Result<Replies> {
        check_can_stream(self.terms)?;
        self.send(Kind::Call, Terms::Stream).map(|(core, place)| Replies::new(core, place))
    }

    #[inline]
    fn send(mut self, kind: Kind, terms: Terms) -> Result<(SharedCore, Place)> {
        if kind != Kind::Call && !self.takes_posts {
            let (core, copy) = (Arc::clone(self.element.core()), self.to_vec());
            return self.send_elsewhere(&core, &copy, kind, terms);
        }
        let core = self.element.core.take().expect("a guard has its element");
        let mut locked = core.lock()?;
        let state = &mut *locked;
        let sent = state.side.send(&self.place, kind, terms);
        if kind != Kind::Call || sent.is_err() {
            // The first in the queue may have been waiting for this guard, and must now ask the target.
            state.side.offer_room(&mut state.sleepers);
        }
        if self.router.is_some() && sent.as_ref().is_err_and(Error::is_unsent) {
            // Under the lock, as the slot has gone back and another thread could take it.
            let copy = self.to_vec();
            drop(locked);
            return self.send_elsewhere(&core, &copy, kind, terms);
        }
        drop(locked);
        sent.map(|()| (core, self.place))
    }

    #[cold]
    fn send_elsewhere(
        mut self,
        core: &SharedCore,
        copy: &[u8],
        kind: Kind,
        terms: Terms,
    ) -> Result<(SharedCore, Place)> {
        let geometry = core.lock()?.side.client.connection_unchecked().producer.lane.geometry;
        let size = Size::of_loan(
            copy.len(),
            terms,
            geometry.reply_capacity(&self.place),
            kind != Kind::Call,
        );
        let (router, patience) = self.router.take().expect("only a routed loan goes elsewhere");
        drop(self);
        let loan = router.loan_again(size, patience)?.filled_with(copy);
        let terms = terms_elsewhere(kind, terms, loan.terms)?;
        loan.send(kind, terms)
    }
}

impl BatchLoan<Loan> {
    /// Posts all its messages, or none. It fails as [`Loan::post`] does.
    #[inline]
    pub fn post(self) -> Result<()> {
        let Some((mut loan, len, _)) = self.close() else { return Ok(()) };
        loan.truncate(len);
        loan.send(Kind::Batch, Terms::Reserved).map(drop)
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
