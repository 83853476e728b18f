//! Building many messages in one loan, and reading many under one guard.

use std::cell::Cell;
use std::fmt;
use std::ops::DerefMut;

use crate::abi::{LENGTH_BYTES, Parts, padded};
use crate::sys::Span;

/// The bytes to loan for a [batch](BatchLoan) of messages with these lengths.
#[inline]
pub fn batch_len(lengths: impl IntoIterator<Item = usize>) -> usize {
    let with = |bytes: usize, len| bytes.saturating_add(padded(len)).saturating_add(LENGTH_BYTES);
    lengths.into_iter().fold(LENGTH_BYTES, with)
}

#[inline]
pub fn batch_len_of(messages: &[impl AsRef<[u8]>]) -> usize {
    batch_len(messages.iter().map(|message| message.as_ref().len()))
}

/// A loan in which many messages are built, and then sent all at once. The loan of a client or a
/// publisher becomes one by `into_batch`. Dropping it cancels them all.
///
/// Their receiver gets them one by one, or as a [`Batch`]. Together they take one element.
/// Adding to it or sending it in a forked child panics.
///
/// ```no_run
/// # fn post(client: &crossmem::Client) -> crossmem::Result<()> {
/// let mut batch = client.loan(crossmem::batch_len([64; 32]))?.into_batch();
/// while let Some(message) = batch.push(64) {
///     message.fill(7);
/// }
/// batch.post()
/// # }
/// ```
#[must_use = "a batch is cancelled unless it is sent"]
pub struct BatchLoan<L> {
    loan: L,
    /// Where the next message begins, and where its length ends.
    front: usize,
    back: usize,
}

impl<L: DerefMut<Target = [u8]>> BatchLoan<L> {
    #[inline(always)]
    pub(crate) fn new(loan: L) -> Self {
        Self { front: 0, back: loan.len().saturating_sub(LENGTH_BYTES), loan }
    }

    /// Adds a message of `len` bytes, and gives them to be written. They are aligned to 16 bytes,
    /// and not cleared. `None` if the loan has no room for it.
    #[inline(always)]
    pub fn push(&mut self, len: usize) -> Option<&mut [u8]> {
        let (room, length) = self.loan.get_mut(self.front..self.back)?.split_last_chunk_mut()?;
        let message = room.get_mut(..len)?;
        *length = (len as u32).to_ne_bytes();
        (self.front, self.back) = (self.front + padded(len), self.back - LENGTH_BYTES);
        Some(message)
    }

    /// How many messages it has.
    #[inline(always)]
    pub fn len(&self) -> usize {
        (self.loan.len().saturating_sub(LENGTH_BYTES) - self.back) / LENGTH_BYTES
    }

    /// Whether it has no message. Sending it then only gives the loan back.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The loan must have been made for them.
    #[inline]
    pub(crate) fn filled_with(mut self, messages: &[impl AsRef<[u8]>]) -> Self {
        for message in messages.iter().map(AsRef::as_ref) {
            let space =
                self.push(message.len()).expect("a message has grown since it was measured");
            space.copy_from_slice(message);
        }
        self
    }

    /// Gives the loan, the length to cut it to, and the count of its messages, if it has any.
    #[inline(always)]
    pub(crate) fn close(mut self) -> Option<(L, usize, u32)> {
        let count = self.len() as u32;
        let bytes = &mut *self.loan;
        *bytes.last_chunk_mut().filter(|_| count > 0)? = count.to_ne_bytes();
        let gap = self.back.saturating_sub(self.front);
        if gap > 0 {
            bytes.copy_within(self.back.., self.front);
        }
        let len = bytes.len() - gap;
        Some((self.loan, len, count))
    }
}

impl<L: DerefMut<Target = [u8]>> fmt::Debug for BatchLoan<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchLoan").field("len", &self.len()).finish_non_exhaustive()
    }
}

thread_local! {
    /// So that a busy reader allocates nothing.
    static SPARE: Cell<Vec<Span>> = const { Cell::new(Vec::new()) };
}

/// Messages of one sender, in its order, read in place. See [`Request::batch`](crate::Request::batch)
/// and [`Subscriber::batch`](crate::Subscriber::batch).
#[must_use = "its messages count as received, and do not come again"]
#[doc(alias = "receive_batch")]
pub struct Batch<'a> {
    first: Option<&'a [u8]>,
    /// Those that follow are the rest of their sender's batch, or were sent one by one.
    parts: Parts,
    singles: Vec<Span>,
    next_single: usize,
}

// SAFETY: it acts as a list of `&[u8]` does.
unsafe impl Send for Batch<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Batch<'_> {}

impl Batch<'_> {
    /// `gather` adds the single messages to the list that it is given, or returns the parts.
    ///
    /// # Safety
    ///
    /// As for [`Span::read`], for the batch's lifetime and for each message.
    #[inline(always)]
    pub(crate) unsafe fn new(
        first: Span,
        gather: impl FnOnce(&mut Vec<Span>) -> Option<Parts>,
    ) -> Self {
        let mut singles = SPARE.try_with(Cell::take).unwrap_or_default();
        let parts = gather(&mut singles).unwrap_or(Parts::none_of(first));
        // SAFETY: the caller's promise.
        let first = Some(unsafe { first.read() });
        Self { first, parts, singles, next_single: 0 }
    }
}

impl<'a> Iterator for Batch<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        if let Some(first) = self.first.take() {
            return Some(first);
        }
        let message = match self.parts.next() {
            Some(part) => part,
            None => *self.singles.get(self.next_single).inspect(|_| self.next_single += 1)?,
        };
        // SAFETY: the promise made to `new`.
        Some(unsafe { message.read() })
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let others = self.parts.left() as usize + self.singles.len() - self.next_single;
        let len = usize::from(self.first.is_some()) + others;
        (len, Some(len))
    }
}

impl ExactSizeIterator for Batch<'_> {}

impl Drop for Batch<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        recycle(std::mem::take(&mut self.singles));
    }
}

/// Out of line and by value, or the whole batch would be kept in memory in case of a panic.
#[inline(never)]
fn recycle(mut singles: Vec<Span>) {
    singles.clear();
    let _ = SPARE.try_with(|spare| spare.set(singles));
}

impl fmt::Debug for Batch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").field("len", &self.len()).finish_non_exhaustive()
    }
}
