//! Counting the messages of a client's batches, each of which takes only one element.

use super::Producer;
use crate::abi::{Parts, Place};

#[derive(Clone, Copy, Debug)]
pub struct SentBatch {
    slot: u32,
    position: u64,
    /// Beyond the first.
    messages: u32,
}

impl Producer {
    /// Call just before it is published.
    #[inline]
    pub(super) fn note_batch(&mut self, place: Place) {
        while self.batches.front().is_some_and(|batch| batch.position < self.watermark) {
            self.batches.pop_front();
        }
        // A post that the target keeps holds the watermark back.
        if self.batches.len() >= 2 * self.lane.geometry.slots as usize {
            let slots = &self.slots;
            self.batches.retain(|batch| slots[batch.slot].free_at == batch.position + 1);
        }
        // SAFETY: rules 2 and 5. The loan's guard has been given up.
        let messages = unsafe { Parts::open(self.lane.request(&place)) }.left() - 1;
        self.batches.push_back(SentBatch { slot: place.slot, position: self.position, messages });
    }

    /// How many posted messages the target has yet to release. A batch counts in full until then.
    pub fn unconfirmed(&mut self) -> u64 {
        let elements = self.refresh();
        let is_queued = |batch: &&SentBatch| {
            elements > 0
                && batch.position >= self.watermark
                && self.slots[batch.slot].free_at == batch.position + 1
                && !self.has_answer(batch.slot)
        };
        let others = self.batches.iter().filter(is_queued).map(|batch| u64::from(batch.messages));
        u64::from(elements) + others.sum::<u64>()
    }
}
