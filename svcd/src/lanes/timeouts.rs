//! CT by observation: nobody stamps a message; svcd notes when it first sees one wait.

use std::time::Duration;

/// Time for which svcd has been watching. If svcd was stopped, its clients may have
/// been too, so a sleep that overran counts for little more than was planned.
#[derive(Debug, Default)]
pub struct WatchClock(Duration);

impl WatchClock {
    pub fn now(&self) -> Duration {
        self.0
    }

    pub fn advance(&mut self, planned: Duration, elapsed: Duration) {
        self.0 += elapsed.min(2 * planned + Duration::from_millis(1));
    }
}

/// How often to look at the lanes of a target whose timeout is `limit`.
pub fn tick_interval(limit: Duration) -> Duration {
    (limit / 8).min(Duration::from_millis(250))
}

/// When each wait of one lane was first seen.
#[derive(Debug)]
pub struct Timeouts<W> {
    /// In the order of their slots.
    first_seen: Vec<(u32, W, Duration)>,
}

impl<W: Copy + Eq> Timeouts<W> {
    pub fn new() -> Self {
        Self { first_seen: Vec::new() }
    }

    /// Takes the present waits in the order of their slots. Gives those that have lasted `limit`.
    pub fn observe(
        &mut self,
        now: Duration,
        waits: impl Iterator<Item = (u32, W)>,
        limit: Duration,
    ) -> Vec<W> {
        let since = |slot, wait| {
            let index = self.first_seen.binary_search_by_key(&slot, |seen| seen.0).ok()?;
            Some(self.first_seen[index]).filter(|seen| seen.1 == wait).map(|seen| seen.2)
        };
        self.first_seen =
            waits.map(|(slot, wait)| (slot, wait, since(slot, wait).unwrap_or(now))).collect();
        self.first_seen.iter().filter(|seen| now - seen.2 >= limit).map(|seen| seen.1).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_secs(10);

    fn observe(timeouts: &mut Timeouts<char>, second: u64, waits: &[(u32, char)]) -> Vec<char> {
        timeouts.observe(Duration::from_secs(second), waits.iter().copied(), LIMIT)
    }

    #[test]
    fn a_wait_is_timed_from_when_it_was_first_seen() {
        let mut timeouts = Timeouts::new();
        assert_eq!(observe(&mut timeouts, 100, &[(1, 'a')]), []);
        assert_eq!(observe(&mut timeouts, 109, &[(0, 'b'), (1, 'a')]), []);
        assert_eq!(observe(&mut timeouts, 110, &[(0, 'b'), (1, 'a')]), ['a']);
    }

    #[test]
    fn a_new_wait_in_the_same_slot_starts_afresh() {
        let mut timeouts = Timeouts::new();
        observe(&mut timeouts, 0, &[(1, 'a')]);
        assert_eq!(observe(&mut timeouts, 10, &[(1, 'b')]), []);
        assert_eq!(observe(&mut timeouts, 20, &[(1, 'b')]), ['b']);
    }

    #[test]
    fn time_during_which_svcd_was_stopped_expires_nothing() {
        let mut clock = WatchClock::default();
        clock.advance(tick_interval(LIMIT), 3 * LIMIT);
        assert!(clock.now() < LIMIT / 2);
    }
}
