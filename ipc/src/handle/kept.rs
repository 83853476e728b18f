//! A message's bytes, kept after its element has gone back.

use std::fmt;
use std::ops::Deref;

use super::fork::Origin;
use crate::abi::{Extent, Heap, INLINE_BYTES};
use crate::lane::{Lane, Pin};

/// The bytes of a request, a reply or a stream's item, for as long as they are wanted. They take no
/// element and nothing of the memory limit, never expire, and outlive their handle.
///
/// A large message of an elastic target stays where it is, if fewer than 64 are so kept on this
/// side of its connection, and all of them fit the target's memory limit. Any other is copied.
/// In a forked child, bytes that are in place last only as long as the parent keeps them.
pub struct Kept(Bytes);

enum Bytes {
    Small(Aligned, usize),
    Copied(Box<[u8]>),
    Pinned(Pin, Origin),
}

#[repr(align(16))]
struct Aligned([u8; INLINE_BYTES]);

// SAFETY: nobody writes the bytes, and a pin's word is atomic.
unsafe impl Send for Kept {}
// SAFETY: as for `Send`.
unsafe impl Sync for Kept {}

impl Kept {
    /// The caller must have yet to finish with the message.
    pub(crate) fn in_place(lane: &Lane, heap: Heap, extent: Extent) -> Option<Self> {
        let pin = (extent.len() > INLINE_BYTES).then(|| lane.pin(heap, extent))??;
        Some(Self(Bytes::Pinned(pin, Origin::here())))
    }

    pub(crate) fn copy_of(bytes: &[u8]) -> Self {
        let mut small = Aligned([0; INLINE_BYTES]);
        let Some(part) = small.0.get_mut(..bytes.len()) else {
            return Self(Bytes::Copied(bytes.into()));
        };
        part.copy_from_slice(bytes);
        Self(Bytes::Small(small, bytes.len()))
    }

    /// Whether the bytes still lie where their sender wrote them.
    pub fn is_in_place(&self) -> bool {
        matches!(self.0, Bytes::Pinned(..))
    }
}

impl Deref for Kept {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Small(bytes, len) => &bytes.0[..*len],
            Bytes::Copied(bytes) => bytes,
            // SAFETY: rules 5 and 6. The pin keeps the mapping.
            Bytes::Pinned(pin, _) => unsafe { pin.bytes.read() },
        }
    }
}

impl AsRef<[u8]> for Kept {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        if let Bytes::Pinned(pin, origin) = &self.0
            && origin.is_here()
        {
            pin.release();
        }
    }
}

impl fmt::Debug for Kept {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Kept").field("len", &self.len()).finish_non_exhaustive()
    }
}
