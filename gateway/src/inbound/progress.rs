//! Which batches a target has processed, so that one that comes again is not delivered again.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use crate::wire::{BatchHeader, BatchName};

/// Beyond this many links, those that have been quiet for `MEMORY` are forgotten.
const FEW_LINKS: usize = 4096;
const MEMORY: Duration = Duration::from_secs(24 * 3600);
/// Stands for all of a batch's posts.
pub const ALL: usize = usize::MAX;

struct Link {
    done_below: u64,
    /// For each later batch, how many of its posts.
    processed: BTreeMap<u64, usize>,
    heard: Instant,
}

#[derive(Default)]
pub struct Progress {
    links: HashMap<u64, Link>,
}

impl Progress {
    /// How many posts at the start of a batch have been processed.
    pub fn look_up(&mut self, header: &BatchHeader) -> usize {
        let (BatchName { link, number }, heard) = (header.name, Instant::now());
        if self.links.len() > FEW_LINKS && !self.links.contains_key(&link) {
            self.links.retain(|_, link| link.heard.elapsed() < MEMORY);
        }
        let new = || Link { done_below: 0, processed: BTreeMap::new(), heard };
        let link = self.links.entry(link).or_insert_with(new);
        (link.done_below, link.heard) = (link.done_below.max(header.done_below), heard);
        link.processed = link.processed.split_off(&link.done_below);
        if number < link.done_below {
            ALL
        } else {
            link.processed.get(&number).copied().unwrap_or(0)
        }
    }

    /// Call after [`Self::look_up`].
    pub fn record(&mut self, name: BatchName, processed: usize) {
        if let Some(link) = self.links.get_mut(&name.link) {
            link.processed.insert(name.number, processed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header(link: u64, number: u64, done_below: u64) -> BatchHeader {
        BatchHeader { name: BatchName { link, number }, done_below, parts: 0, part_bytes: 0 }
    }

    #[test]
    fn only_what_was_processed_is_skipped() {
        let mut progress = Progress::default();
        for (batch, processed) in [(header(1, 1, 1), ALL), (header(1, 3, 1), 7)] {
            assert_eq!(progress.look_up(&batch), 0);
            progress.record(batch.name, processed);
        }
        let skipped = [1, 2, 3].map(|number| progress.look_up(&header(1, number, 1)));
        assert_eq!(skipped, [ALL, 0, 7]);
        assert_eq!(progress.look_up(&header(2, 1, 1)), 0);
        assert_eq!(progress.look_up(&header(1, 4, 4)), 0);
        assert_eq!(progress.look_up(&header(1, 2, 1)), ALL);
        assert!(progress.links[&1].processed.is_empty());
    }
}
