//! Accumulates a summary report.

use std::hash::{BuildHasher, Hasher};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::definition::Definition;
use super::packing::Packer;
use super::totals::{HISTOGRAM_BYTES, Measure, Row, Totals};
use crate::record::{Field, Record};
use crate::rule::Source;

const DEFAULT_ROWS: usize = 50_000;
/// What a report's keys or records may take, and its sums by default.
pub const MEMORY_BYTES: usize = 64 << 20;
/// What its sums may take if ROWS says so.
const MOST_MEMORY_BYTES: usize = 1 << 30;

/// The most that one row's sums grow to. Each is kept twice.
fn row_bytes(definition: &Definition) -> usize {
    let bytes = |(_, ranks)| size_of::<Measure>() + if ranks { HISTOGRAM_BYTES } else { 0 };
    size_of::<Group>() + 2 * definition.measures().into_iter().map(bytes).sum::<usize>()
}

pub fn most_rows(definition: &Definition) -> usize {
    MOST_MEMORY_BYTES / row_bytes(definition)
}

#[derive(Debug)]
struct Group {
    key: Box<[u64]>,
    /// Since the last interval ended, and before that.
    recent: Row,
    earlier: Option<Row>,
}

#[derive(Debug)]
pub struct Summary {
    packer: Packer,
    measures: Vec<Source>,
    blank: Row,
    hasher: RandomState,
    groups: HashTable<Group>,
    /// Takes the records of further keys, once either limit is reached.
    overflow: Group,
    max_rows: usize,
    key_bytes: usize,
    recent_span: (u64, u64),
    earlier_span: Option<(u64, u64)>,
    has_news: bool,
}

const NO_SPAN: (u64, u64) = (u64::MAX, 0);

impl Summary {
    pub fn new(definition: &Definition) -> Self {
        let (measures, ranks): (Vec<_>, Vec<_>) = definition.measures().into_iter().unzip();
        let blank = Row { commands: 0, measures: ranks.into_iter().map(Measure::new).collect() };
        let default_rows = DEFAULT_ROWS.min(MEMORY_BYTES / row_bytes(definition));
        Self {
            packer: Packer::new(&definition.shown),
            measures,
            hasher: RandomState::default(),
            groups: HashTable::new(),
            overflow: Group { key: Box::default(), recent: blank.clone(), earlier: None },
            blank,
            max_rows: definition.max_rows.unwrap_or(default_rows),
            key_bytes: 0,
            recent_span: NO_SPAN,
            earlier_span: None,
            has_news: false,
        }
    }

    #[inline]
    pub fn add(&mut self, record: &Record<'_>) {
        let key = self.packer.pack(record);
        let hash = |key: &[u64]| {
            let mut hasher = self.hasher.build_hasher();
            // Pairs of words hash inline, where a slice would take a call.
            let (pairs, last) = key.as_chunks();
            pairs.iter().for_each(|&[low, high]| {
                hasher.write_u128(u128::from(high) << 64 | u128::from(low))
            });
            hasher.write_u64(last.first().copied().unwrap_or(0));
            hasher.finish()
        };
        let is_same = |group: &Group| {
            group.key.len() == key.len()
                && group.key.iter().zip(key).fold(0, |bits, (a, b)| bits | a ^ b) == 0
        };
        let has_room = self.groups.len() < self.max_rows && self.key_bytes < MEMORY_BYTES;
        let group = match self.groups.find_entry(hash(key), is_same) {
            Ok(found) => found.into_mut(),
            Err(absent) if has_room => {
                self.key_bytes += size_of_val(key);
                let group = Group { key: key.into(), recent: self.blank.clone(), earlier: None };
                absent
                    .into_table()
                    .insert_unique(hash(key), group, |group| hash(&group.key))
                    .into_mut()
            }
            Err(_) => &mut self.overflow,
        };
        group.recent.commands += 1;
        for (measure, source) in group.recent.measures.iter_mut().zip(&self.measures) {
            measure.add(source.integer(record));
        }
        let start = record.integer(Field::StartTime);
        if start != 0 {
            let (first, last) = self.recent_span;
            self.recent_span = (first.min(start), last.max(record.integer(Field::EndTime)));
        }
        self.has_news = true;
    }

    /// Whether the present interval has any records.
    pub fn has_news(&self) -> bool {
        self.has_news
    }

    /// Since the report started or was reset.
    pub fn totals(&self) -> Totals {
        let mut totals =
            self.collect(|group| [&group.recent].into_iter().chain(&group.earlier).collect());
        totals.widen(self.earlier_span);
        totals
    }

    /// Gives the present interval's totals, and begins the next.
    pub fn end_interval(&mut self) -> Totals {
        let recent = self.collect(|group| vec![&group.recent]);
        let groups = self.groups.iter_mut().chain([&mut self.overflow]);
        for group in groups.filter(|group| group.recent.commands > 0) {
            let recent = std::mem::replace(&mut group.recent, self.blank.clone());
            group.earlier.get_or_insert_with(|| self.blank.clone()).merge(&recent);
        }
        let mut spans = Totals { span: self.earlier_span, ..Totals::default() };
        spans.widen(recent.span);
        (self.earlier_span, self.recent_span, self.has_news) = (spans.span, NO_SPAN, false);
        recent
    }

    fn collect(&self, rows: impl Fn(&Group) -> Vec<&Row>) -> Totals {
        let span = (self.recent_span != NO_SPAN).then_some(self.recent_span);
        let mut totals = Totals { span, ..Totals::default() };
        for (group, is_keyed) in
            self.groups.iter().map(|group| (group, true)).chain([(&self.overflow, false)])
        {
            for row in rows(group).into_iter().filter(|row| row.commands > 0) {
                totals.add(is_keyed.then(|| self.packer.unpack(&group.key)), row);
            }
        }
        totals
    }
}
