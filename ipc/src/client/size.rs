//! The size of a loan, and what its target allows.

use crate::abi::{Elastic, GRANULE_BYTES, Geometry, INLINE_BYTES, Terms};
use crate::error::{Error, Limit, Result};

/// The space to loan for a message. A plain `usize` converts to one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size {
    request: usize,
    reply: usize,
    pub(crate) is_one_way: bool,
}

impl Size {
    /// A message of `len` bytes. If it is sent as a call, its reply may have as many
    /// bytes, or 160 if that is more. That of an elastic target may have any size.
    #[inline]
    pub const fn new(len: usize) -> Self {
        Self { request: len, reply: 0, is_one_way: false }
    }

    /// Reserves room for a reply of up to `capacity` bytes. The pool is charged for the
    /// larger of request and reply, not for both. An elastic target needs no reservation,
    /// but keeps to one.
    #[inline]
    #[must_use]
    pub const fn with_reply(self, capacity: usize) -> Self {
        Self { reply: capacity, ..self }
    }

    /// Says that the message will be posted. A client of several members then takes the loan from the
    /// one that gets its posts. Otherwise posting it may cost a copy.
    #[inline]
    #[must_use]
    pub const fn one_way(self) -> Self {
        Self { is_one_way: true, ..self }
    }

    /// That of a message which was loaned with these terms, and room for such a reply beside it.
    pub(crate) fn of_loan(len: usize, terms: Terms, capacity: usize, is_one_way: bool) -> Self {
        let reply = match terms {
            _ if is_one_way => 0,
            Terms::UpTo(most) => most as usize,
            Terms::Reserved => capacity,
            Terms::Stream => 0,
        };
        Self { request: len, reply, is_one_way }
    }

    #[inline(always)]
    pub(crate) fn request(self) -> usize {
        self.request
    }

    /// What the pool is charged for.
    #[inline(always)]
    pub(crate) fn charged(self) -> usize {
        self.request.max(self.reply)
    }
}

impl From<usize> for Size {
    #[inline]
    fn from(len: usize) -> Self {
        Self::new(len)
    }
}

/// The sizes that a client may send.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The most that may go into the attached buffers.
    pub pooled: usize,
    pub elastic: Option<Elastic>,
    /// Of a call that reserves nothing.
    open_terms: Terms,
}

impl Limits {
    pub fn of(geometry: &Geometry) -> Self {
        let elastic = geometry.elastic;
        let open_terms =
            elastic.map_or(Terms::Reserved, |limits| Terms::UpTo(limits.max_message as u32));
        Self { pooled: geometry.largest_pooled(), elastic, open_terms }
    }

    pub fn max_message(&self) -> usize {
        self.elastic.map_or(self.pooled, |limits| limits.max_message)
    }

    #[inline]
    pub fn check(&self, size: Size) -> Result<()> {
        let (len, max, limit) = match self.elastic {
            None => (size.charged(), self.pooled, Limit::Buffers),
            Some(limits)
                if size.request > limits.memory_limit.max(self.pooled)
                    && size.charged() <= limits.max_message =>
            {
                (size.request, limits.memory_limit, Limit::Memory)
            }
            Some(limits) => (size.charged(), limits.max_message, Limit::MaxMessage),
        };
        if len <= max { Ok(()) } else { Err(Error::TooLarge { len, max, limit }) }
    }

    /// What a call of this size takes in reply.
    #[inline(always)]
    pub fn terms(&self, size: Size) -> Terms {
        if size.reply == 0 || self.elastic.is_none() {
            return self.open_terms;
        }
        let charged = size.charged();
        let room = if charged > INLINE_BYTES {
            charged.next_multiple_of(GRANULE_BYTES)
        } else {
            INLINE_BYTES
        };
        Terms::UpTo(room as u32)
    }
}
