//! A shared target's guards.

use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::span::SharedSpan;
use super::state::Core;
use super::target_side::{Received, TargetSide};
use crate::abi::{Answer, Kind};
use crate::error::Result;
use crate::handle::{Batch, Kept, plain};
use crate::lane::Delivery;
use crate::target::{Arrival, Peer};

type SharedCore = Arc<Core<TargetSide>>;

/// A call or a post, read where its client wrote it. See [`crate::Request`].
///
/// Dropping a post confirms it, and dropping a call gives its client response 22.
pub struct Request {
    /// `None` once it is finished.
    core: Option<SharedCore>,
    account: u32,
    delivery: Delivery,
    bytes: SharedSpan,
    sender: Peer,
    reply_capacity: usize,
    is_stream: bool,
}

impl Request {
    #[inline]
    pub(super) fn new(core: SharedCore, received: Received) -> Self {
        let Received {
            arrival: Arrival { account, delivery, bytes },
            sender,
            reply_capacity,
            is_stream,
        } = received;
        Self {
            core: Some(core),
            account,
            delivery,
            bytes: bytes.into(),
            sender,
            reply_capacity,
            is_stream,
        }
    }

    /// Whether the client waits for a reply.
    pub fn is_call(&self) -> bool {
        self.delivery.kind() == Kind::Call
    }

    /// Whether the client has asked for a [stream](Self::stream) of replies.
    pub fn is_stream(&self) -> bool {
        self.is_stream
    }

    /// Whether its caller has given up or gone. See [`crate::Request::is_abandoned`].
    pub fn is_abandoned(&self) -> bool {
        let Ok(state) = self.core().lock() else { return true };
        ManuallyDrop::new(state.side.0.request(self.arrival())).is_abandoned()
    }

    /// Finishes a message that could not be handled. See [`crate::Request::fail`].
    pub fn fail(mut self, why: &str) -> Result<()> {
        self.unwrap(|request| request.fail(why)).map(drop)
    }

    /// This message, and the posts that wait right behind it. See [`crate::Request::batch`].
    pub fn batch(&mut self, most: usize) -> Batch<'_> {
        let first = self.bytes.span();
        let gather = |singles: &mut _| {
            let (mut arrival, state) = (self.arrival(), self.core.as_ref()?.lock().ok()?);
            let mut dispatcher = state.side.0.dispatcher_unchecked();
            let parts = dispatcher.gather(&mut arrival, most.checked_sub(1)?, singles);
            self.delivery = arrival.delivery;
            parts
        };
        // SAFETY: rules 3, 5 and 6. The posts are held for as long as this request is.
        unsafe { Batch::new(first, gather) }
    }

    /// The bytes, for use after the request has been finished.
    pub fn keep(&self) -> Kept {
        let pin =
            |_| self.core().lock().ok()?.side.0.dispatcher_unchecked().pin_request(self.arrival());
        self.delivery.place.extent().and_then(pin).unwrap_or_else(|| Kept::copy_of(self))
    }

    /// Who sent it.
    pub fn sender(&self) -> Peer {
        self.sender
    }

    /// The bytes as a plain-data struct of exactly their size, aligned to at most 16.
    pub fn view<T: FromBytes + KnownLayout + Immutable>(&self) -> Result<&T> {
        plain::view(self)
    }

    /// Like [`Self::view`], but gives a copy, which not even a faulty client can change.
    pub fn read<T: FromBytes + KnownLayout + Immutable>(&self) -> Result<T> {
        plain::read(self)
    }

    /// The longest reply that the client has room for. 0 for a post.
    pub fn reply_capacity(&self) -> usize {
        self.reply_capacity
    }

    /// Replies with a copy of `reply`. It fails as [`Self::loan_reply`] does.
    pub fn reply(self, reply: &[u8]) -> Result<()> {
        self.reply_with(reply.len(), |_, space| space.copy_from_slice(reply))
    }

    /// Replies with `len` bytes, which `build` writes in place while it reads the
    /// request. It fails as [`Self::loan_reply`] does.
    pub fn reply_with(self, len: usize, build: impl FnOnce(&[u8], &mut [u8])) -> Result<()> {
        let mut loan = self.loan_reply(len)?;
        let (request, reply) = loan.split();
        build(request, reply);
        loan.send()
    }

    /// Borrows the space for a reply of `len` bytes. See [`crate::Request::loan_reply`].
    pub fn loan_reply(mut self, len: usize) -> Result<ReplyLoan> {
        let (core, bytes) = self.unwrap(|request| Ok(request.loan_reply(len)?.into_span()))?;
        self.core = Some(core);
        Ok(ReplyLoan { request: self, bytes: bytes.into() })
    }

    #[inline]
    pub(crate) fn answer(mut self, answer: Answer) -> Result<()> {
        self.unwrap(|request| request.answer(answer)).map(drop)
    }

    /// Leaves the message unfinished for good.
    pub(crate) fn abandon(mut self) {
        self.core = None;
    }

    /// Hands the message to `step` as a plain request, under the lock.
    #[inline]
    fn unwrap<T>(
        &mut self,
        step: impl FnOnce(crate::Request<'_>) -> Result<T>,
    ) -> Result<(SharedCore, T)> {
        let core = self.core.take().expect("a request is finished only once");
        let outcome = step(core.lock()?.side.0.request(self.arrival()))?;
        Ok((core, outcome))
    }

    #[inline]
    pub(super) fn arrival(&self) -> Arrival {
        Arrival { account: self.account, delivery: self.delivery, bytes: self.bytes.span() }
    }

    pub(super) fn core(&self) -> &SharedCore {
        self.core.as_ref().expect("a request has its target until it is finished")
    }
}

impl Deref for Request {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: rules 3, 5 and 6. The guard keeps the target, and the lane stays mapped
        // while it has a request out.
        unsafe { self.bytes.span().read() }
    }
}

impl Drop for Request {
    #[inline]
    fn drop(&mut self) {
        if self.core.is_some() {
            let _ = self.unwrap(|_| Ok(()));
        }
    }
}

/// Shared memory in which to build a reply. See [`crate::ReplyLoan`].
#[must_use = "the call is rejected unless the reply is sent"]
pub struct ReplyLoan {
    request: Request,
    bytes: SharedSpan,
}

impl ReplyLoan {
    /// The call that it answers.
    pub fn request(&self) -> &Request {
        &self.request
    }

    /// The request, and the space for the reply.
    #[inline]
    pub fn split(&mut self) -> (&[u8], &mut [u8]) {
        self.request.core.iter().for_each(|core| core.assert_not_forked());
        // SAFETY: rules 4 and 5, and the guard is borrowed exclusively. A reply never
        // overlaps its request.
        (&self.request, unsafe { self.bytes.span().write() })
    }

    /// The bytes as a plain-data struct of exactly their size, aligned to at most 16.
    pub fn view_mut<T: FromBytes + IntoBytes + KnownLayout>(&mut self) -> Result<&mut T> {
        plain::view_mut(self)
    }

    /// Sends the reply. This succeeds even if the client has gone meanwhile.
    #[inline]
    pub fn send(self) -> Result<()> {
        let answer = Answer::Reply(self.len() as u32);
        self.request.answer(answer)
    }
}

impl Deref for ReplyLoan {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: rules 4 and 5.
        unsafe { self.bytes.span().read() }
    }
}

impl DerefMut for ReplyLoan {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.split().1
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("len", &self.len())
            .field("is_call", &self.is_call())
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for ReplyLoan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplyLoan").field("len", &self.len()).finish_non_exhaustive()
    }
}
