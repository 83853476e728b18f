//! A client's private record of what each slot of its lane is used for.

use std::ops::{Index, IndexMut};

use zerocopy::FromZeros;

use super::arena::{Block, Owner};
use crate::abi::Mark;

/// Values of `Slot::free_at` that no watermark reaches. A guard or the list of orphans
/// refers to such a slot.
pub mod kept {
    /// This client has yet to refund the element.
    pub const OWING: u64 = u64::MAX;
    /// CT has expired the element, and this client has yet to refund it.
    pub const EXPIRED_OWING: u64 = u64::MAX - 1;
    /// CT has expired the element, and its refund is made or is the target's to make.
    pub const EXPIRED: u64 = u64::MAX - 2;
}

#[derive(Clone, Copy, Debug, FromZeros)]
pub struct Slot {
    /// Free once the watermark has reached this.
    pub free_at: u64,
    /// As of the loan.
    pub mark: Mark,
}

impl Slot {
    /// For a kept slot.
    #[inline(always)]
    pub fn has_expired(&self) -> bool {
        self.free_at != kept::OWING
    }

    pub fn is_queued_post(&self, watermark: u64) -> bool {
        self.free_at > watermark && self.free_at < kept::EXPIRED
    }
}

/// Indexes wrap, as those of the lane's rings do. That spares the fast path its checks.
#[derive(Debug)]
pub struct Slots {
    slots: Box<[Slot]>,
    mask: usize,
}

impl Slots {
    pub fn new(count: u32) -> Self {
        assert!(count.is_power_of_two());
        // Zeroed by the kernel, so that a slot takes no memory until it is used.
        let slots = <[Slot]>::new_box_zeroed_with_elems(count as usize).expect("out of memory");
        Self { slots, mask: count as usize - 1 }
    }

    /// Tells whether a loan's bytes may still be in use.
    pub fn lives(&self, watermark: u64) -> impl Fn(&Block<Owner>) -> bool {
        move |&Block { owner: Owner { slot, serial }, .. }| {
            self[slot].mark.serial() == serial && self[slot].free_at > watermark
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter()
    }

    /// Each with its number.
    pub fn numbered(&mut self) -> impl Iterator<Item = (u32, &mut Slot)> {
        (0..).zip(&mut self.slots)
    }
}

impl Index<u32> for Slots {
    type Output = Slot;

    #[inline(always)]
    fn index(&self, slot: u32) -> &Slot {
        // SAFETY: the mask is less than the length.
        unsafe { self.slots.get_unchecked(slot as usize & self.mask) }
    }
}

impl IndexMut<u32> for Slots {
    #[inline(always)]
    fn index_mut(&mut self, slot: u32) -> &mut Slot {
        // SAFETY: the mask is less than the length.
        unsafe { self.slots.get_unchecked_mut(slot as usize & self.mask) }
    }
}
