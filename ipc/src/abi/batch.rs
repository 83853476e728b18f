//! A batch: many messages in the payload of one post, or of one record of a topic.
//!
//! ```text
//! | message 0 | message 1 | ...  | unused | ...  | length 1 | length 0 | count |
//! ```
//!
//! Each message is aligned as a payload is. The lengths and the count have 32 bits, and end
//! where the payload ends. So a sender need not know the count before it begins.

use super::sizes::PAYLOAD_ALIGN;
use crate::sys::Span;

pub const LENGTH_BYTES: usize = size_of::<u32>();

/// The messages of a batch that are yet to be read. Garbage gives other bytes of the same payload, each at most once.
#[derive(Clone, Copy, Debug)]
pub struct Parts {
    /// From the next message to the end of its length.
    rest: Span,
    left: u32,
}

// SAFETY: it only reads, and the promise made to `open` holds for all threads together.
unsafe impl Send for Parts {}

impl Parts {
    /// It has at least one message.
    ///
    /// # Safety
    ///
    /// As for [`Span::read`], for as long as any method is called.
    #[inline]
    pub unsafe fn open(payload: Span) -> Self {
        let mut parts = Self::none_of(payload);
        let count = parts.take_length().min(payload.len() / LENGTH_BYTES);
        Self { left: count.max(1) as u32, ..parts }
    }

    /// It has no message, and reads nothing.
    #[inline(always)]
    pub fn none_of(payload: Span) -> Self {
        Self { rest: payload, left: 0 }
    }

    #[inline(always)]
    pub fn left(&self) -> u32 {
        self.left
    }

    /// Gives away the next messages, up to `most`.
    #[inline]
    pub fn split_off(&mut self, most: usize) -> Self {
        let front = Self { left: most.min(self.left as usize) as u32, ..*self };
        if front.left == self.left {
            self.left = 0;
        } else {
            self.take(most).for_each(drop);
        }
        front
    }

    #[inline(always)]
    fn take_length(&mut self) -> usize {
        // SAFETY: the promise made to `open`.
        let Some((rest, word)) = unsafe { self.rest.read() }.split_last_chunk() else { return 0 };
        self.rest = self.rest.first(rest.len());
        let word: *const [u8; LENGTH_BYTES] = word;
        // SAFETY: it is a reference, and any bytes will do. Volatile, so that it is loaded once (rule 6).
        unsafe { word.cast::<Unaligned>().read_volatile() }.0 as usize
    }
}

#[repr(C, packed)]
struct Unaligned(u32);

impl Iterator for Parts {
    type Item = Span;

    #[inline(always)]
    fn next(&mut self) -> Option<Span> {
        self.left = self.left.checked_sub(1)?;
        let len = self.take_length();
        if padded(len) > self.rest.len() {
            let rest = self.rest;
            // Or garbage could give the same bytes over and over.
            self.rest = rest.first(0);
            return Some(last_of(rest, len));
        }
        let message = self.rest.first(len);
        self.rest = self.rest.after(padded(len));
        Some(message)
    }
}

/// A message with no room for its padding. A branch to here is cheaper than clamping every length.
#[cold]
#[inline(never)]
fn last_of(rest: Span, len: usize) -> Span {
    rest.first(len)
}

/// From the start of a message of `len` bytes to that of the next.
#[inline(always)]
pub const fn padded(len: usize) -> usize {
    len.saturating_add(PAYLOAD_ALIGN - 1) & !(PAYLOAD_ALIGN - 1)
}

/// The most messages that were sent one by one, and are read as one batch. They keep their
/// room until the last has been read.
pub const MOST_GATHERED: usize = 32;
