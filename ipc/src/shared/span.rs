//! A payload whose guard may go to another thread.

use crate::sys::Span;

#[derive(Clone, Copy, Debug)]
pub struct SharedSpan(Span);

// SAFETY: it is only an address, and what `Span`'s methods ask of their callers holds
// for all threads together.
unsafe impl Send for SharedSpan {}
// SAFETY: as for `Send`.
unsafe impl Sync for SharedSpan {}

impl SharedSpan {
    #[inline]
    pub fn span(self) -> Span {
        self.0
    }
}

impl From<Span> for SharedSpan {
    #[inline]
    fn from(span: Span) -> Self {
        Self(span)
    }
}
