//! Amounts of a target's pool.

use super::sizes::{GRANULE_BYTES, INLINE_BYTES};

/// So many CQEs, and so much attached-buffer space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quota {
    pub elements: u32,
    pub granules: u32,
}

/// Which limit refused a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    Elements,
    Buffers,
}

impl Quota {
    pub const NONE: Self = Self { elements: 0, granules: 0 };

    #[inline]
    pub fn one(granules: u32) -> Self {
        Self { elements: 1, granules }
    }

    /// The cost of a message whose request and reply are each at most `bytes`.
    #[inline]
    pub fn for_message(bytes: usize) -> Self {
        Self::one(if bytes > INLINE_BYTES { bytes.div_ceil(GRANULE_BYTES) as u32 } else { 0 })
    }

    #[inline]
    pub fn fits(self, limit: Self) -> bool {
        self.elements <= limit.elements && self.granules <= limit.granules
    }

    pub fn shortage(self, limit: Self) -> Option<Shortage> {
        if self.elements > limit.elements {
            Some(Shortage::Elements)
        } else {
            (self.granules > limit.granules).then_some(Shortage::Buffers)
        }
    }

    pub fn plus(self, other: Self) -> Self {
        self.zip(other, u32::saturating_add)
    }

    pub fn minus(self, other: Self) -> Self {
        self.zip(other, u32::saturating_sub)
    }

    pub fn max(self, other: Self) -> Self {
        self.zip(other, u32::max)
    }

    pub fn min(self, other: Self) -> Self {
        self.zip(other, u32::min)
    }

    pub fn share(self, parts: u32) -> Self {
        Self { elements: self.elements / parts, granules: self.granules / parts }
    }

    fn zip(self, other: Self, combine: fn(u32, u32) -> u32) -> Self {
        Self {
            elements: combine(self.elements, other.elements),
            granules: combine(self.granules, other.granules),
        }
    }
}

/// A running total of quota in one word. Only the difference of two has a meaning.
///
/// Bits 0-19 count elements and bits 20-47 granules. The top bits count changes, so
/// that a charge and its refund do not look like no change at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tally(pub u64);

impl Tally {
    pub const COUNT_MASK: u32 = 0xf_ffff;
    const CHANGE: u64 = 1 << 48;

    #[inline]
    pub fn plus(self, quota: Quota) -> Self {
        Self(self.0.wrapping_add(Self::CHANGE + Self::pack(quota)))
    }

    #[inline]
    pub fn minus(self, quota: Quota) -> Self {
        Self(self.0.wrapping_add(Self::CHANGE).wrapping_sub(Self::pack(quota)))
    }

    #[inline]
    pub fn since(self, earlier: Self) -> Quota {
        let difference = self.0.wrapping_sub(earlier.0);
        Quota {
            elements: difference as u32 & Self::COUNT_MASK,
            granules: (difference >> 20) as u32 & 0xfff_ffff,
        }
    }

    /// Whether neither count is beyond that of `limit`.
    #[inline]
    pub fn is_within(self, limit: Self) -> bool {
        // A field that goes below zero borrows through its top bit.
        limit.0.wrapping_sub(self.0) & (1 << 19 | 1 << 47) == 0
    }

    /// What the count of elements will read after `more`.
    pub fn count_after(self, more: u32) -> u32 {
        (self.0 as u32).wrapping_add(more) & Self::COUNT_MASK
    }

    /// How many elements are missing before the count reads `count`.
    pub fn count_until(self, count: u32) -> u32 {
        count.wrapping_sub(self.0 as u32) & Self::COUNT_MASK
    }

    pub fn has_reached(self, count: u32) -> bool {
        self.since(Self(count.into())).elements < 0x8_0000
    }

    #[inline]
    fn pack(quota: Quota) -> u64 {
        u64::from(quota.elements) + (u64::from(quota.granules) << 20)
    }
}
