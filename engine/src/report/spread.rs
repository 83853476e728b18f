//! A histogram for percentiles. It has only the steps that occur, so a rare key costs a few bytes.

use serde::{Deserialize, Serialize};

/// A step is the values that share so many leading bits, which lie within 1% of each other.
const BITS: u32 = 8;
const COUNT_BITS: u32 = 51;
const MOST_COUNT: u64 = (1 << COUNT_BITS) - 1;

/// Each word is a step's number and then its count, in rising order. It is stored as pairs of a
/// step's greatest value and its count.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub struct Spread(Vec<u64>);

impl Spread {
    #[inline(never)]
    pub fn add(&mut self, value: u64, count: u64) {
        let shift = (u64::BITS - value.leading_zeros()).saturating_sub(BITS);
        let step = (u64::from(shift) << (BITS - 1)) + (value >> shift);
        match self.0.binary_search_by_key(&step, |word| word >> COUNT_BITS) {
            Ok(at) => self.0[at] += count.min(MOST_COUNT - (self.0[at] & MOST_COUNT)),
            Err(at) => self.0.insert(at, step << COUNT_BITS | count.min(MOST_COUNT)),
        }
    }

    pub fn steps(&self) -> impl Iterator<Item = (u64, u64)> {
        self.0.iter().map(|word| {
            let step = word >> COUNT_BITS;
            let shift = (step >> (BITS - 1)).saturating_sub(1);
            let least = (step - (shift << (BITS - 1))) << shift;
            (least | ((1 << shift) - 1), word & MOST_COUNT)
        })
    }

    pub fn value_at(&self, percent: f64) -> u64 {
        let total: u64 = self.steps().map(|step| step.1).sum();
        let mut left = ((percent / 100.0 * total as f64).ceil() as u64).clamp(1, total.max(1));
        let reaches = |&(_, count): &(u64, u64)| {
            left = left.saturating_sub(count);
            left == 0
        };
        self.steps().find(reaches).map_or(0, |step| step.0)
    }
}

impl From<Vec<(u64, u64)>> for Spread {
    fn from(steps: Vec<(u64, u64)>) -> Self {
        let mut spread = Self::default();
        steps.into_iter().for_each(|(value, count)| spread.add(value, count));
        spread
    }
}

impl From<Spread> for Vec<(u64, u64)> {
    fn from(spread: Spread) -> Self {
        spread.steps().collect()
    }
}
