//! How much to send in one step.
//!
//! Nothing overtakes a message on a connection. So one that takes many seconds hides every
//! ping, announcement and acknowledgement, and a slow link then looks like a dead one.

use std::cell::Cell;
use std::time::Duration;

/// How long a step should take.
pub const STEP: Duration = Duration::from_secs(1);
/// Until something has been measured.
const FIRST_BYTES: usize = 32 * 1024;
const LEAST_BYTES: usize = 16 * 1024;
/// A small step can vanish in a buffer on the way, and so seem quick.
const MOST_GROWTH: usize = 4;

/// The bytes that one path has been seen to carry within a [`STEP`].
pub struct Pace(Cell<usize>);

impl Default for Pace {
    fn default() -> Self {
        Self(Cell::new(FIRST_BYTES))
    }
}

impl Pace {
    pub fn bytes(&self) -> usize {
        self.0.get()
    }

    pub fn note(&self, bytes: usize, took: Duration) {
        let fitting = (bytes as f64 * STEP.div_duration_f64(took)) as usize;
        if took <= STEP {
            self.0.set(self.bytes().max(fitting.min(bytes.saturating_mul(MOST_GROWTH))));
        } else if bytes >= LEAST_BYTES / 2 {
            // Fewer bytes would have waited for something else than the link.
            self.0.set(self.bytes().min(fitting).max(LEAST_BYTES));
        }
    }

    /// After a failure, which a step that was too long may have caused.
    pub fn start_over(&self) {
        self.0.set(self.bytes().min(FIRST_BYTES));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_a_link_that_changes_and_ignores_small_steps() {
        let pace = Pace::default();
        for rate in [64_000, 100_000_000, 20_000, 1_000_000] {
            for _ in 0..7 {
                pace.note(pace.bytes(), STEP.mul_f64(pace.bytes() as f64 / rate as f64));
                pace.note(100, Duration::ZERO);
                pace.note(100, 60 * STEP);
            }
            assert!(pace.bytes().abs_diff(rate) < 10, "{} for {rate}", pace.bytes());
        }
    }
}
