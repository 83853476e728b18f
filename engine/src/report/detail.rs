//! Keeps the records of a detail report: the latest, or the worst.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::Report;
use super::definition::Definition;
use super::packing::Packer;
use super::summary::MEMORY_BYTES;
use crate::record::Record;
use crate::source::Source;

const DEFAULT_ROWS: usize = 10_000;

#[derive(Clone, Debug)]
enum Kept {
    Latest(VecDeque<Vec<u64>>),
    /// The least bad comes out first. Of two that are equally bad, that is the later.
    Worst(Source, BinaryHeap<(Reverse<u64>, u64, Vec<u64>)>),
}

#[derive(Clone, Debug)]
pub struct Detail {
    packer: Packer,
    kept: Kept,
    max_rows: usize,
    rows: usize,
    bytes: usize,
    accepted: u64,
}

impl Detail {
    pub fn new(definition: &Definition) -> Self {
        let worst = definition.worst();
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
        let badness = if let Kept::Worst(by, _) = &self.kept { by.integer(record) } else { 0 };
        let Some(mut row) = self.make_room(badness) else { return };
        let words = self.packer.pack(record);
        row.clear();
        row.shrink_to(words.len());
        row.reserve_exact(words.len());
        row.extend_from_slice(words);
        self.keep(row, badness, self.accepted);
    }

    /// Takes in the records of a report that began where this one ends.
    pub fn append(&mut self, later: Self) {
        let rows = match later.kept {
            Kept::Latest(rows) => Vec::from_iter(rows.into_iter().map(|row| (Reverse(0), 0, row))),
            Kept::Worst(_, heap) => heap.into_sorted_vec(),
        };
        for (Reverse(badness), number, row) in rows {
            if self.make_room(badness).is_some() {
                self.keep(row, badness, self.accepted + number);
            }
        }
        self.accepted += later.accepted;
    }

    /// Gives the memory of a row that has made way, or `None` if a record is not bad enough.
    fn make_room(&mut self, badness: u64) -> Option<Vec<u64>> {
        if let Kept::Worst(_, heap) = &self.kept
            && self.is_full()
            && heap.peek().is_some_and(|least| badness <= least.0.0)
        {
            return None;
        }
        let mut row = Vec::new();
        while self.is_full() {
            let gone = match &mut self.kept {
                Kept::Latest(rows) => rows.pop_front(),
                Kept::Worst(_, heap) => heap.pop().map(|least| least.2),
            };
            row = gone.unwrap_or_default();
            (self.rows, self.bytes) = (self.rows - 1, self.bytes - 8 * row.len());
        }
        Some(row)
    }

    fn keep(&mut self, row: Vec<u64>, badness: u64, number: u64) {
        (self.rows, self.bytes) = (self.rows + 1, self.bytes + 8 * row.len());
        match &mut self.kept {
            Kept::Latest(rows) => rows.push_back(row),
            Kept::Worst(_, heap) => heap.push((Reverse(badness), number, row)),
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
            columns: definition.columns(),
            rows: rows.into_iter().map(cells).collect(),
            omitted: self.accepted - self.rows as u64,
        }
    }
}
