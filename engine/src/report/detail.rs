//! Keeps the records of a detail report: the latest, or the worst.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::Report;
use super::definition::Definition;
use super::packing::Packer;
use super::summary::MEMORY_BYTES;
use crate::record::Record;
use crate::rule::Source;

const DEFAULT_ROWS: usize = 10_000;

#[derive(Debug)]
enum Kept {
    Latest(VecDeque<Vec<u64>>),
    /// The least bad comes out first. Of two that are equally bad, that is the later.
    Worst(Source, BinaryHeap<(Reverse<u64>, u64, Vec<u64>)>),
}

#[derive(Debug)]
pub struct Detail {
    packer: Packer,
    kept: Kept,
    max_rows: usize,
    rows: usize,
    bytes: usize,
    accepted: u64,
}

impl Detail {
    pub fn new(definition: &Definition, worst: Option<&Source>) -> Self {
        Self {
            packer: Packer::new(&definition.shown),
            kept: worst.map_or(Kept::Latest(VecDeque::new()), |by| {
                Kept::Worst(by.clone(), BinaryHeap::new())
            }),
            max_rows: definition.max_rows.unwrap_or(DEFAULT_ROWS),
            rows: 0,
            bytes: 0,
            accepted: 0,
        }
    }

    #[inline(never)]
    pub fn add(&mut self, record: &Record<'_>) {
        self.accepted += 1;
        let mut badness = 0;
        if let Kept::Worst(by, heap) = &self.kept {
            badness = by.integer(record);
            if self.is_full() && heap.peek().is_some_and(|least| badness <= least.0.0) {
                return;
            }
        }
        // The memory of a row that makes way is used again.
        let mut row = Vec::new();
        while self.is_full() {
            let gone = match &mut self.kept {
                Kept::Latest(rows) => rows.pop_front(),
                Kept::Worst(_, heap) => heap.pop().map(|least| least.2),
            };
            row = gone.unwrap_or_default();
            (self.rows, self.bytes) = (self.rows - 1, self.bytes - 8 * row.capacity());
        }
        let words = self.packer.pack(record);
        row.clear();
        row.shrink_to(words.len());
        row.reserve_exact(words.len());
        row.extend_from_slice(words);
        (self.rows, self.bytes) = (self.rows + 1, self.bytes + 8 * row.capacity());
        match &mut self.kept {
            Kept::Latest(rows) => rows.push_back(row),
            Kept::Worst(_, heap) => heap.push((Reverse(badness), self.accepted, row)),
        }
    }

    fn is_full(&self) -> bool {
        self.rows >= self.max_rows || self.bytes >= MEMORY_BYTES
    }

    pub fn report(&self, definition: &Definition) -> Report {
        let rows: Vec<&Vec<u64>> = match &self.kept {
            Kept::Latest(rows) => rows.iter().collect(),
            Kept::Worst(_, heap) => {
                let mut sorted = Vec::from_iter(heap);
                sorted.sort_unstable();
                sorted.into_iter().map(|row| &row.2).collect()
            }
        };
        let cells = |row: &Vec<u64>| {
            let keys = self.packer.unpack(row);
            keys.iter().zip(&definition.shown).map(|(key, source)| key.cell(source)).collect()
        };
        Report {
            name: definition.name.clone(),
            title: definition.title.clone(),
            columns: definition.shown.iter().map(|source| source.name().to_owned()).collect(),
            rows: rows.into_iter().map(cells).collect(),
            omitted: self.accepted - self.rows as u64,
        }
    }
}
