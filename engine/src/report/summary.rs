//! Accumulates a summary report.
//!
//! The thread that takes the records keeps a [`Tally`] of the latest. It hands that over in one
//! step, so that another thread can add it to the [`Sums`], and read those for as long as it takes.

use std::hash::{BuildHasher, Hasher};
use std::sync::Arc;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::definition::Definition;
use super::packing::Packer;
use super::totals::{Measure, Totals};
use crate::record::{Field, Record};
use crate::source::Source;

const DEFAULT_ROWS: usize = 50_000;
/// What a report's keys or records may take, and its sums by default.
pub const MEMORY_BYTES: usize = 64 << 20;
/// What its sums may take if ROWS says so.
const MOST_MEMORY_BYTES: usize = 1 << 30;
const NO_SPAN: (u64, u64) = (u64::MAX, 0);

/// What one row's sums take, but for the steps of its histograms.
fn row_bytes(definition: &Definition) -> usize {
    const KEEPING: usize = 64;
    KEEPING + 2 * definition.measures().len() * size_of::<Measure>()
}

pub fn most_rows(definition: &Definition) -> usize {
    MOST_MEMORY_BYTES / row_bytes(definition)
}

#[derive(Debug)]
struct Group {
    key: Arc<[u64]>,
    hash: u64,
    /// The last tally that has a line for it, and that line.
    tally: u64,
    line: usize,
}

#[derive(Debug, Default)]
struct Groups {
    table: HashTable<Group>,
    key_bytes: usize,
}

#[derive(Clone, Debug)]
struct Line {
    /// `None` for the keys that found no room.
    key: Option<Arc<[u64]>>,
    /// Whether the key has a row in the running report, and not only in this interval.
    is_lasting: bool,
    commands: u64,
}

/// The records since the last one was handed over.
#[derive(Clone, Debug)]
pub struct Tally {
    /// The first is for the keys that found no room.
    lines: Vec<Line>,
    /// Those of each line, one line after another.
    measures: Vec<Measure>,
    span: (u64, u64),
    /// At the end of an interval, its own keys. Freeing them takes time too.
    _passed: Option<Arc<Groups>>,
}

impl Tally {
    fn new(blank: &[Measure]) -> Self {
        let lines = vec![Line { key: None, is_lasting: false, commands: 0 }];
        Self { lines, measures: blank.to_vec(), span: NO_SPAN, _passed: None }
    }
}

#[derive(Debug)]
pub struct Summary {
    name: String,
    packer: Packer,
    sources: Vec<Source>,
    blank: Vec<Measure>,
    hasher: RandomState,
    /// The keys of the running report.
    lasting: Groups,
    /// Further keys, for as long as the present interval has room. `None` if nobody takes intervals.
    passing: Option<Groups>,
    max_rows: usize,
    tally: Tally,
    /// The number of that tally, and of the interval's first.
    serial: u64,
    first_serial: u64,
    interval_rows: usize,
    has_news: bool,
    /// Whether the log tells that the report is full, and that an interval was.
    has_warned: [bool; 2],
}

impl Summary {
    pub fn new(definition: &Definition, has_intervals: bool) -> Self {
        let (sources, ranks): (Vec<_>, Vec<_>) = definition.measures().into_iter().unzip();
        let blank = Vec::from_iter(ranks.into_iter().map(Measure::new));
        let default_rows = DEFAULT_ROWS.min(MEMORY_BYTES / row_bytes(definition));
        Self {
            name: definition.name.clone(),
            packer: Packer::new(&definition.shown),
            sources,
            hasher: RandomState::default(),
            lasting: Groups::default(),
            passing: has_intervals.then(Groups::default),
            max_rows: definition.max_rows.unwrap_or(default_rows),
            tally: Tally::new(&blank),
            blank,
            serial: 1,
            first_serial: 1,
            interval_rows: 0,
            has_news: false,
            has_warned: [false; 2],
        }
    }

    #[inline]
    pub fn add(&mut self, record: &Record<'_>) {
        let key = self.packer.pack(record);
        let mut hasher = self.hasher.build_hasher();
        // Pairs of words hash inline, where a slice would take a call.
        let (pairs, last) = key.as_chunks();
        for &[low, high] in pairs {
            hasher.write_u128(u128::from(high) << 64 | u128::from(low));
        }
        hasher.write_u64(last.first().copied().unwrap_or(0));
        let hash = hasher.finish();
        let line = match self.lasting.table.find(hash, |group| group.has(key)) {
            Some(group) if group.tally == self.serial => group.line,
            _ => self.find_line(hash),
        };
        let tally = &mut self.tally;
        tally.lines[line].commands += 1;
        let measures = &mut tally.measures[line * self.sources.len()..];
        for (measure, source) in measures.iter_mut().zip(&self.sources) {
            if source.is_absent(record) {
                measure.absent += 1;
            } else {
                measure.add(source.integer(record));
            }
        }
        let start = record.integer(Field::StartTime);
        if start != 0 {
            let (first, last) = tally.span;
            tally.span = (first.min(start), last.max(record.integer(Field::EndTime)));
        }
        self.has_news = true;
    }

    /// For the key that was packed last.
    #[inline(never)]
    fn find_line(&mut self, hash: u64) -> usize {
        let key = self.packer.packed();
        let has_room = self.lasting.table.len() < self.max_rows;
        let lasting = self.lasting.find_or_add(hash, key, has_room);
        let is_lasting = lasting.is_some();
        if !is_lasting && !std::mem::replace(&mut self.has_warned[0], true) {
            let name = &self.name;
            tracing::warn!("report {name} has reached its row limit; further keys share one row");
        }
        let has_room = self.interval_rows < self.max_rows;
        let passing = self.passing.as_mut();
        let Some(group) = lasting.or_else(|| passing?.find_or_add(hash, key, has_room)) else {
            if self.passing.is_some() && !std::mem::replace(&mut self.has_warned[1], true) {
                let name = &self.name;
                tracing::warn!("an interval of report {name} has reached the row limit too");
            }
            return 0;
        };
        if group.tally != self.serial {
            self.interval_rows += usize::from(group.tally < self.first_serial);
            (group.tally, group.line) = (self.serial, self.tally.lines.len());
            let key = Some(Arc::clone(&group.key));
            self.tally.lines.push(Line { key, is_lasting, commands: 0 });
            self.tally.measures.extend_from_slice(&self.blank);
        }
        group.line
    }

    /// Whether the present interval has records, and anyone takes it.
    pub fn has_news(&self) -> bool {
        self.has_news && self.passing.is_some()
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    pub fn hand_over(&mut self) -> Tally {
        self.serial += 1;
        std::mem::replace(&mut self.tally, Tally::new(&self.blank))
    }

    /// Hands over the interval's last tally.
    pub fn end_interval(&mut self) -> Tally {
        let passed = self.passing.as_mut().map(std::mem::take).map(Arc::new);
        let tally = Tally { _passed: passed, ..self.hand_over() };
        (self.first_serial, self.interval_rows, self.has_news) = (self.serial, 0, false);
        tally
    }
}

impl Group {
    /// Word by word, as they have just been stored. A wider load would stall.
    #[inline(always)]
    fn has(&self, key: &[u64]) -> bool {
        self.key.len() == key.len() && self.key.iter().zip(key).all(|(a, b)| a == b)
    }
}

impl Groups {
    fn find_or_add(&mut self, hash: u64, key: &[u64], has_room: bool) -> Option<&mut Group> {
        match self.table.find_entry(hash, |group| group.has(key)) {
            Ok(found) => Some(found.into_mut()),
            Err(absent) if has_room && self.key_bytes < MEMORY_BYTES => {
                self.key_bytes += size_of_val(key);
                let group = Group { key: key.into(), hash, tally: 0, line: 0 };
                Some(absent.into_table().insert_unique(hash, group, |group| group.hash).into_mut())
            }
            Err(_) => None,
        }
    }
}

/// The tallies that have been handed over.
#[derive(Clone, Debug, Default)]
pub struct Sums {
    /// Since the report started or was reset.
    pub running: Totals,
    /// In the present interval. `None` if nobody takes intervals.
    pub interval: Option<Totals>,
}

impl Sums {
    pub fn add(&mut self, tally: &Tally, definition: &Definition) {
        let packer = Packer::new(&definition.shown);
        let width = tally.measures.len() / tally.lines.len();
        for (index, line) in tally.lines.iter().enumerate().filter(|line| line.1.commands > 0) {
            let measures = &tally.measures[index * width..][..width];
            let keys = line.key.as_ref().map(|key| packer.unpack(key));
            if let Some(interval) = &mut self.interval {
                interval.row(keys.clone()).merge(line.commands, measures);
            }
            self.running.row(keys.filter(|_| line.is_lasting)).merge(line.commands, measures);
        }
        let span = (tally.span != NO_SPAN).then_some(tally.span);
        self.interval.iter_mut().chain([&mut self.running]).for_each(|totals| totals.widen(span));
    }
}
