//! Counting a lane's messages without help from its client: each one takes the next position.

use std::ops::RangeInclusive;

/// Hours of the fastest stream. A longer step between two looks is a client's garbage.
const MAX_STEP: u64 = 1 << 40;

#[derive(Debug)]
pub struct MessageCount {
    /// How many the client had sent at the last look, if that is known.
    pub sent: Option<u64>,
    total: u64,
}

impl MessageCount {
    /// `sent` is `None` for a lane from before this svcd's time whose memory has been trimmed.
    pub fn starting_after(sent: Option<u64>) -> Self {
        Self { sent, total: 0 }
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    /// For the messages of a batch that have no position of their own.
    pub fn add(&mut self, more: u64) {
        self.total = self.total.wrapping_add(more);
    }

    /// Takes the oldest and the newest message number that the lane shows. Gives how many are new.
    pub fn observe(&mut self, shown: RangeInclusive<u64>) -> u64 {
        let before = self.sent.replace(*shown.end()).unwrap_or(shown.start().wrapping_sub(1));
        let step = shown.end().wrapping_sub(before);
        let new = if step < MAX_STEP { step } else { 0 };
        self.add(new);
        new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn laps_of_the_ring_between_two_looks_are_counted() {
        let mut count = MessageCount::starting_after(Some(0));
        assert_eq!([1..=3, 1..=3].map(|shown| count.observe(shown)), [3, 0]);
        count.observe(1 << 33..=(1 << 33) + 255);
        assert_eq!(count.total(), (1 << 33) + 255);
    }

    #[test]
    fn the_past_of_a_trimmed_lane_is_not_taken_for_a_burst() {
        assert_eq!(MessageCount::starting_after(None).observe(5001..=5002), 2);
    }

    #[test]
    fn garbage_counts_for_nothing_and_counting_goes_on() {
        let mut count = MessageCount::starting_after(Some(0));
        assert_eq!([1..=1 << 60, 1..=9, 1..=12].map(|shown| count.observe(shown)), [0, 0, 3]);
    }
}
