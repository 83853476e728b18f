//! A message that is being built in a topic's log.

use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use super::publishing::Publishing;
use crate::error::Result;
use crate::handle::{BatchLoan, ProcessCell, plain};
use crate::topic::Draft;

/// Shared memory in which to build one message. Every subscriber reads these same bytes.
///
/// The bytes start as zeros or as parts of this publisher's earlier messages. Dropping a loan
/// cancels it. Messages are ordered as they are published. Writing to it in a forked child panics.
///
/// Publishing consumes the loan, so a published message cannot be changed:
///
/// ```compile_fail,E0382
/// # fn misuse(publisher: &crossmem::Publisher) -> crossmem::Result<()> {
/// let mut loan = publisher.loan(1)?;
/// loan.publish()?;
/// loan[0] = 1;
/// # Ok(()) }
/// ```
#[must_use = "a loan is cancelled unless it is published"]
#[repr(C)]
pub struct SampleLoan<'a> {
    pub(super) publishing: &'a ProcessCell<Publishing>,
    pub(super) draft: Draft,
}

impl SampleLoan<'_> {
    /// The bytes as a plain-data struct of exactly their size, aligned to at most 16.
    #[inline]
    pub fn view_mut<T: FromBytes + IntoBytes + KnownLayout>(&mut self) -> Result<&mut T> {
        plain::view_mut(self)
    }

    /// Shortens the message to at most `len` bytes.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.draft.truncate(len);
    }

    /// Shows the message to every subscriber. This never waits.
    #[inline(always)]
    pub fn publish(self) -> Result<()> {
        self.publish_as(None)
    }

    /// Makes room for many messages out of room for one. [`batch_len`](crate::batch_len) tells how much to loan.
    #[inline(always)]
    pub fn into_batch(self) -> BatchLoan<Self> {
        BatchLoan::new(self)
    }

    #[inline(always)]
    fn publish_as(self, batch: Option<u32>) -> Result<()> {
        let Self { publishing, draft } = *ManuallyDrop::new(self);
        publishing.try_enter()?.publish(draft, batch)
    }

    #[inline(always)]
    pub(super) fn publish_copy(mut self, bytes: &[u8]) -> Result<()> {
        self.copy_from_slice(bytes);
        self.publish()
    }
}

impl BatchLoan<SampleLoan<'_>> {
    /// Shows all its messages to every subscriber. This never waits.
    #[inline(always)]
    pub fn publish(self) -> Result<()> {
        let Some((mut loan, len, count)) = self.close() else { return Ok(()) };
        loan.truncate(len);
        loan.publish_as(Some(count))
    }
}

impl Deref for SampleLoan<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: rule 7.
        unsafe { self.draft.bytes.read() }
    }
}

impl DerefMut for SampleLoan<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.publishing.assert_not_forked();
        // SAFETY: rule 7, and the guard is borrowed exclusively.
        unsafe { self.draft.bytes.write() }
    }
}

impl Drop for SampleLoan<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(mut publishing) = self.publishing.enter() {
            publishing.writer.cancel(self.draft);
        }
    }
}

impl fmt::Debug for SampleLoan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SampleLoan").field("len", &self.draft.bytes.len()).finish_non_exhaustive()
    }
}
