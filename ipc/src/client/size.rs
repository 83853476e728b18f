//! The size of a loan.

/// The space to loan for a message. A plain `usize` converts to one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size {
    request: usize,
    reply: usize,
}

impl Size {
    /// A message of `len` bytes. If it is sent as a call, its reply may have as many
    /// bytes, or 160 if that is more.
    #[inline]
    pub const fn new(len: usize) -> Self {
        Self { request: len, reply: 0 }
    }

    /// Reserves room for a reply of up to `capacity` bytes. The pool is charged for the
    /// larger of request and reply, not for both.
    #[inline]
    #[must_use]
    pub const fn with_reply(self, capacity: usize) -> Self {
        Self { reply: capacity, ..self }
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
