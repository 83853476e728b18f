//! How long a lane's messages have waited for their target. Nobody stamps them, so svcd notes
//! when it first saw each.

use std::collections::VecDeque;
use std::time::Duration;

#[derive(Debug, Default)]
pub struct Backlog {
    /// The newest number that waited at some looks, and the time of each.
    seen: VecDeque<(u64, Duration)>,
    /// How many waited at the last look, and the newest.
    last: (usize, u64),
}

impl Backlog {
    /// Takes the numbers of the waiting messages, in order. True if one has been finished since the last look.
    pub fn observe(&mut self, waiting: &[u64], now: Duration) -> bool {
        let newest = waiting.last().copied().unwrap_or(0);
        let (count, newest_before) = std::mem::replace(&mut self.last, (waiting.len(), newest));
        // Keeps those looks whose news still waits, and so no more than there are messages.
        let mut from = 0;
        self.seen.retain(|&(to, _)| {
            let rest = waiting.partition_point(|&number| number <= to);
            rest > std::mem::replace(&mut from, rest)
        });
        if from < waiting.len() {
            self.seen.push_back((newest, now));
        }
        waiting.partition_point(|&number| number <= newest_before) < count
    }

    /// When the oldest that waits was first seen.
    pub fn since(&self) -> Option<Duration> {
        self.seen.front().map(|seen| seen.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_message_is_timed_from_its_first_sight() {
        let mut backlog = Backlog::default();
        let mut look = |waiting: &[u64], second| {
            (
                backlog.observe(waiting, Duration::from_secs(second)),
                backlog.since().map(|at| at.as_secs()),
            )
        };
        assert_eq!([look(&[1, 2], 10), look(&[1, 2, 3], 11)], [(false, Some(10)); 2]);
        assert_eq!([look(&[1, 3, 4], 12), look(&[3, 4], 13)], [(true, Some(10)), (true, Some(11))]);
        assert_eq!([look(&[], 14), look(&[9], 15)], [(true, None), (false, Some(15))]);
    }
}
