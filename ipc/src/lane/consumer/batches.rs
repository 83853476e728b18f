//! Posts that do not have a guard each: many guards for one batch, or one guard for many posts.

use super::{Consumer, Delivery, Receipt};
use crate::abi::{Kind, MOST_GATHERED, Parts, Place, Quota, verdict};
use crate::sys::{Ordering, Span};

/// In the slot of a guard that belongs to a group. A real slot has 18 bits.
pub const GROUPED: u32 = 1 << 31;

/// A post that is released with its last guard.
#[derive(Clone, Copy, Debug)]
pub struct Group {
    post: Receipt,
    /// With those that the rest of its batch will have.
    guards: u32,
    /// The posts at the next positions that go with it. Each is in its position's own slot.
    followers: Quota,
}

impl Consumer {
    /// Whether the next message is one of a batch that has been taken.
    #[inline(always)]
    pub fn has_open_batch(&self) -> bool {
        self.batch.left() > 0
    }

    #[inline(never)]
    pub(super) fn open_batch(&mut self, post: Receipt, payload: Span) {
        // SAFETY: rules 3, 5 and 6. The post is held until all its messages have been taken.
        self.batch = unsafe { Parts::open(payload) };
        let guards = self.batch.left();
        self.groups.push_back(Group { post, guards, followers: Quota::NONE });
        let batched = &self.counts[2];
        let total = batched.load(Ordering::Relaxed).wrapping_add(u64::from(guards) - 1);
        batched.store(total, Ordering::Relaxed);
    }

    #[inline(always)]
    pub(super) fn next_of_batch(&mut self) -> Option<(Delivery, Span)> {
        let bytes = self.batch.next()?;
        // It has no granule, so that field tells it from the batch's other messages.
        let place = Place::new(GROUPED, 0, self.batch.left(), 0);
        Some((Delivery { place, position: self.position - 1 }, bytes))
    }

    /// Takes up to `most` messages that have come right after the post `first`, whose guard then
    /// stands for them too. They are the rest of its batch, or else they are added to `singles`.
    #[inline]
    pub fn gather(
        &mut self,
        first: &mut Delivery,
        most: usize,
        singles: &mut Vec<Span>,
    ) -> Option<Parts> {
        let is_grouped = first.place.slot & GROUPED != 0;
        if first.position != self.position - 1
            || (is_grouped && first.place.first_granule() != self.batch.left())
        {
            return None;
        }
        if self.has_open_batch() {
            let parts = self.batch.split_off(most);
            self.groups.back_mut()?.guards -= parts.left();
            return Some(parts);
        }
        let followers = self.take_singles(most.min(MOST_GATHERED - 1), singles);
        if followers != Quota::NONE {
            if !is_grouped {
                self.groups.push_back(Group { post: first.receipt(), guards: 1, followers });
                first.place.slot |= GROUPED;
            }
            self.groups.back_mut()?.followers = followers;
        }
        None
    }

    /// Gives what they cost.
    #[inline(never)]
    fn take_singles(&mut self, most: usize, singles: &mut Vec<Span>) -> Quota {
        let mut cost = Quota::NONE;
        while singles.len() < most
            && let Some((place, Kind::Post, verdict::NONE)) = self.head()
            && place.slot == self.lane.wrap(self.position as u32)
            && self.lane.geometry.contains(&place)
        {
            singles.push(self.lane.request(&place));
            self.tend_caches(self.position, &place);
            cost = cost.plus(Quota::one(place.granules));
            self.position += 1;
            self.bytes += place.len() as u64;
        }
        cost
    }

    pub(super) fn leave_group(&mut self, position: u64) {
        let found = self.groups.binary_search_by_key(&position, |group| group.post.position);
        let index = found.expect("a group lasts as long as its guards");
        let group = &mut self.groups[index];
        group.guards -= 1;
        if let Group { post, guards: 0, followers } = *group {
            self.groups.remove(index);
            self.release_with(post, followers);
        }
    }
}
