//! A message that a subscriber has received.

use std::fmt;
use std::ops::Deref;

use zerocopy::{FromBytes, Immutable, KnownLayout};

use crate::abi::{Parts, Party};
use crate::error::Result;
use crate::handle::{Batch, plain};
use crate::sys::Span;
use crate::topic::Found;

/// A message, read in place. Its bytes never change, whatever becomes of its publisher.
///
/// It can go to another thread, and outlive its subscriber. In a forked child it is no longer held.
pub struct Sample {
    pub(super) found: Found,
    pub(super) missed: u64,
}

// SAFETY: nobody writes its bytes (rule 7), and its hold is `Send` and `Sync`.
unsafe impl Send for Sample {}
// SAFETY: as for `Send`.
unsafe impl Sync for Sample {}

impl Sample {
    /// # Safety
    ///
    /// `gather` must give only messages of this one's block.
    #[inline(always)]
    pub(crate) unsafe fn batch(
        &self,
        gather: impl FnOnce(&mut Vec<Span>) -> Option<Parts>,
    ) -> Batch<'_> {
        // SAFETY: rules 7 and 8, and the hold keeps the block pinned and mapped.
        unsafe { Batch::new(self.found.bytes, gather) }
    }

    /// How many messages its subscriber lost just before this one.
    #[inline]
    pub fn missed(&self) -> u64 {
        self.missed
    }

    /// Its number among its publisher's messages, from 0.
    #[inline]
    pub fn sequence(&self) -> u64 {
        self.found.sequence
    }

    /// Tells its publisher from every other, and from a restart of the same.
    #[inline]
    pub fn publisher(&self) -> u64 {
        self.found.hold.publisher().token
    }

    /// Its publisher's effective user, or the gateway's.
    #[inline]
    pub fn uid(&self) -> u32 {
        self.found.hold.publisher().uid
    }

    /// Whether it has come through a gateway.
    #[inline]
    pub fn is_remote(&self) -> bool {
        self.found.hold.publisher().is(Party::RELAY)
    }

    /// The bytes as a plain-data struct of exactly their size, aligned to at most 16.
    #[inline]
    pub fn view<T: FromBytes + KnownLayout + Immutable>(&self) -> Result<&T> {
        plain::view(self)
    }
}

impl Deref for Sample {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: rules 7 and 8, and the hold keeps the block pinned and mapped.
        unsafe { self.found.bytes.read() }
    }
}

impl AsRef<[u8]> for Sample {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sample")
            .field("len", &self.len())
            .field("missed", &self.missed)
            .finish_non_exhaustive()
    }
}
