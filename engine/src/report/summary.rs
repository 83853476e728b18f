//! Accumulates the summary by file.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};

use foldhash::fast::RandomState;
use zerocopy::IntoBytes;

use super::{Cell, Report};
use crate::printable;
use crate::record::{Field, FileKey, Record, unpadded};

const COLUMNS: [&str; 10] = [
    "FILE",
    "FILENAME",
    "CMD",
    "SUM(COMMANDS)",
    "SUM(ADADURA)",
    "AVG(ADADURA)",
    "SUM(IOS)",
    "AVG(IOS)",
    "SUM(CMDRESP)",
    "AVG(CMDRESP)",
];
/// Longer than any FILENAME, so that no real row can pass for it.
const OVERFLOW_LABEL: &str = "(all other keys: row limit reached)";

/// Totals per FILE, FILENAME and CMD.
pub(crate) struct Summary {
    rows: HashMap<Key, Totals, RandomState>,
    overflow: Totals,
}

impl Summary {
    pub const NAME: &str = "summary-by-file";
    /// Records with further keys are counted in one overflow row.
    pub const MAX_ROWS: usize = 50_000;

    /// Reserves room for every row, about 7 MiB, so that adding never allocates.
    /// Pages that no row touches cost no memory.
    pub fn new() -> Self {
        Self {
            rows: HashMap::with_capacity_and_hasher(Self::MAX_ROWS, RandomState::default()),
            overflow: Totals::default(),
        }
    }

    #[inline]
    pub fn add(&mut self, record: &Record<'_>) {
        let key = Key::new(record.file_key());
        match self.rows.get_mut(&key) {
            Some(totals) => totals.add(record),
            None => self.totals_for_new(key).add(record),
        }
    }

    #[cold]
    fn totals_for_new(&mut self, key: Key) -> &mut Totals {
        if self.rows.len() < Self::MAX_ROWS {
            self.rows.entry(key).or_default()
        } else {
            &mut self.overflow
        }
    }

    /// The totals so far, sorted by key, with any overflow row last.
    pub fn report(&self) -> Report {
        let mut sorted: Vec<_> = self.rows.iter().collect();
        sorted.sort_unstable_by_key(|&(key, _)| key.sort_order());
        let mut rows: Vec<_> = sorted.iter().map(|(key, totals)| totals.row(key.cells())).collect();
        if self.overflow.commands > 0 {
            let label = Cell::Text(OVERFLOW_LABEL.to_owned());
            rows.push(self.overflow.row([Cell::Empty, label, Cell::Empty]));
        }
        Report { name: Self::NAME.to_owned(), columns: COLUMNS.map(str::to_owned).into(), rows }
    }
}

/// The key fields as whole words, padding and all, which hash and compare in
/// registers.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Key {
    name: [u64; 4],
    file_and_code: u64,
}

impl Key {
    #[inline]
    fn new(fields: &FileKey) -> Self {
        let code = u16::from_le_bytes(fields.code);
        Self {
            name: zerocopy::transmute!(fields.file_name),
            file_and_code: u64::from(fields.file.get()) << 16 | u64::from(code),
        }
    }

    fn sort_order(&self) -> (u64, &[u8], [u8; 2]) {
        let code = (self.file_and_code as u16).to_le_bytes();
        (self.file_and_code >> 16, unpadded(self.name.as_bytes()), code)
    }

    fn cells(&self) -> [Cell; 3] {
        let (file, name, code) = self.sort_order();
        let text = |bytes| Cell::Text(printable::decode(bytes));
        [Cell::Integer(file.into()), text(name), text(unpadded(&code))]
    }
}

impl Hash for Key {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        // Integers hash inline, where a slice would take a call and a loop.
        for word in self.name {
            state.write_u64(word);
        }
        state.write_u64(self.file_and_code);
    }
}

/// Fewer than 2^64 values of 64 bits cannot overflow 128, and that many records
/// would take centuries.
#[derive(Default)]
struct Totals {
    commands: u64,
    processing_nanos: u128,
    ios: u128,
    response_nanos: u128,
}

impl Totals {
    #[inline]
    fn add(&mut self, record: &Record<'_>) {
        self.commands += 1;
        self.processing_nanos += u128::from(record.integer(Field::ProcessingTime));
        self.ios += u128::from(record.integer(Field::Ios));
        self.response_nanos += u128::from(record.integer(Field::ResponseTime));
    }

    fn row(&self, keys: [Cell; 3]) -> Vec<Cell> {
        let commands = u128::from(self.commands);
        // Rounding an average down here keeps its later rounding to six decimals exact.
        let values = [
            Cell::Integer(commands),
            Cell::Nanoseconds(self.processing_nanos),
            Cell::Nanoseconds(self.processing_nanos / commands),
            Cell::Integer(self.ios),
            Cell::Float(self.ios as f64 / commands as f64),
            Cell::Nanoseconds(self.response_nanos),
            Cell::Nanoseconds(self.response_nanos / commands),
        ];
        keys.into_iter().chain(values).collect()
    }
}
