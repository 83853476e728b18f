//! One row's values as text, whichever format they came in.

use std::fmt;
use std::ops::Range;

use unicode_normalization::UnicodeNormalization;

use super::columns::Column;
use super::notices::Notices;
use super::{TraceError, stray_bytes};
use crate::printable::quote;
use crate::record::text::number::{DecimalMark, parse_nanos};
use crate::record::text::time::{DOUBTFUL_ZONE, has_doubtful_zone, parse_time_of_day};
use crate::record::{Command, DAY_NANOS, Field, Kind, Value};

/// The fields that follow from others, in the order of use:
/// later ones depend on what earlier ones fill in.
pub(super) const DERIVED: [Field; 8] = [
    Field::TotalTime,
    Field::EndTime,
    Field::Date,
    Field::Hour,
    Field::Ios,
    Field::Commands,
    Field::JobId,
    Field::CallerId,
];

/// What exports write for a number or a time that is absent.
const NOTHING: [&str; 8] = ["NULL", "\\N", "NaN", "NaT", "NA", "N/A", "None", "-"];

#[derive(Default)]
pub(super) struct Row {
    line: u64,
    text: String,
    cells: Vec<Cell>,
    /// One bit per field that has a cell.
    present: u64,
    /// Whether it has any text, used or not.
    has_text: bool,
    /// Carried from row to row.
    decimal_mark: DecimalMark,
}

const _: () = assert!(Field::ALL.len() <= u64::BITS as usize);

struct Cell {
    field: Field,
    shift: Option<i64>,
    text: Range<usize>,
    line: u64,
}

impl Row {
    pub fn expect_delimiter(&mut self, delimiter: u8) {
        if delimiter == b';' {
            self.decimal_mark = DecimalMark::Either;
        }
    }

    pub fn start(&mut self, line: u64) {
        self.line = line;
        self.text.clear();
        self.cells.clear();
        (self.present, self.has_text) = (0, false);
    }

    /// Adds a value. A buffer stays as it is. Other text loses its padding, and
    /// its accents are composed so that names that look alike are one key.
    pub fn push(&mut self, Column { field, shift }: Column, text: &str, line: u64) {
        self.ignore(text);
        if field.kind() != Kind::Text && NOTHING.iter().any(|word| word.eq_ignore_ascii_case(text))
        {
            return;
        }
        let start = self.text.len();
        let unpadded = || text.trim_matches(|c: char| c.is_whitespace() || c == '\0');
        if field.buffer().is_some() {
            self.text.push_str(text);
        } else if text.is_ascii() {
            self.text.push_str(unpadded());
        } else {
            self.text.extend(unpadded().nfc());
        }
        if self.text.len() > start {
            self.cells.push(Cell { field, shift, text: start..self.text.len(), line });
            self.present |= 1 << field as u32;
        }
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    /// Takes note of a value that gives no field.
    pub fn ignore(&mut self, text: &str) {
        self.has_text |= text.contains(|letter: char| !letter.is_whitespace() && letter != '\0');
    }

    pub fn is_blank(&self) -> bool {
        self.cells.is_empty() && !self.has_text
    }

    pub fn note_doubts(&self, notices: &mut Notices) {
        let is_time = |cell: &&Cell| matches!(cell.field.kind(), Kind::Time | Kind::Date);
        for cell in self.cells.iter().filter(is_time) {
            let text = self.text_of(cell);
            if has_doubtful_zone(text) {
                notices.once("zone", cell.line, format_args!("{} {DOUBTFUL_ZONE}", quote(text)));
            }
        }
    }

    pub fn has(&self, field: Field) -> bool {
        self.present & (1 << field as u32) != 0
    }

    /// Whether each value is its column's name, as where two files were joined.
    /// One value alone is too little to tell from data.
    pub fn repeats_header(&self) -> bool {
        let is_name = |cell: &Cell| self.text_of(cell).eq_ignore_ascii_case(cell.field.name());
        self.cells.len() > 1 && self.cells.iter().all(is_name)
    }

    /// The field's text; empty if it is absent.
    pub fn text(&self, field: Field) -> &str {
        self.cell(field).map_or("", |cell| self.text_of(cell))
    }

    pub fn set_stored_fields(&mut self, command: &mut Command) -> Result<(), TraceError> {
        for index in 0..self.cells.len() {
            let Cell { field, ref text, .. } = self.cells[index];
            if !DERIVED.contains(&field) {
                self.set_from(field, text.clone(), command)?;
            }
        }
        Ok(())
    }

    /// Sets one field that is present.
    pub fn set(&mut self, field: Field, command: &mut Command) -> Result<(), TraceError> {
        self.set_from(field, self.range(field), command)
    }

    /// A present field's number, or its time or duration in nanoseconds.
    pub fn integer(&mut self, field: Field) -> Result<u64, TraceError> {
        let integer = self.parse(field, self.range(field))?.to_integer();
        Ok(integer.expect("only text has no integer once parsed"))
    }

    #[cold]
    pub fn error(&self, field: Field, cause: impl fmt::Display) -> TraceError {
        let line = self.cell(field).map_or(self.line, |cell| cell.line);
        TraceError::in_value(line, field, self.text(field), cause)
    }

    fn set_from(
        &mut self,
        field: Field,
        text: Range<usize>,
        command: &mut Command,
    ) -> Result<(), TraceError> {
        let outcome = match self.parse(field, text)? {
            Value::Text(text) => command.set(field, Value::Text(&stray_bytes::restore(text))),
            value => command.set(field, value),
        };
        let outcome = outcome.map(drop);
        outcome.map_err(|error| self.error(field, error.cause))
    }

    fn parse(&mut self, field: Field, text: Range<usize>) -> Result<Value<'_>, TraceError> {
        if field.kind() != Kind::Text
            && let Some(shift) = self.cell(field).and_then(|cell| cell.shift)
        {
            let nanos = parse_nanos(&self.text[text], shift, &mut self.decimal_mark);
            return nanos
                .map(|nanos| field.kind().value_of(nanos))
                .map_err(|why| self.error(field, why));
        }
        if field.kind() == Kind::Time
            && self.has(Field::Date)
            && let Some(time_of_day) = parse_time_of_day(&self.text[text.clone()])
        {
            return self.on_own_date(field, time_of_day).map(|nanos| Kind::Time.value_of(nanos));
        }
        let value = field.parse_with(&self.text[text], &mut self.decimal_mark);
        value.map_err(|error| self.error(field, error.cause))
    }

    /// Joins a time of day to the row's DATE.
    fn on_own_date(&mut self, field: Field, time_of_day: i64) -> Result<u64, TraceError> {
        let nanos = self.integer(Field::Date)?.checked_add_signed(time_of_day);
        let nanos = nanos.ok_or_else(|| self.error(field, "is not between 1970 and July 2554"))?;
        // DATE is the day of the start, so an end far before it lies past midnight.
        let is_next_day = field == Field::EndTime
            && self.has(Field::StartTime)
            && self.integer(Field::StartTime)?.saturating_sub(nanos) > DAY_NANOS / 2;
        Ok(if is_next_day { nanos.saturating_add(DAY_NANOS) } else { nanos })
    }

    fn cell(&self, field: Field) -> Option<&Cell> {
        self.cells.iter().find(|cell| cell.field == field)
    }

    fn range(&self, field: Field) -> Range<usize> {
        self.cell(field).map_or(0..0, |cell| cell.text.clone())
    }

    fn text_of(&self, cell: &Cell) -> &str {
        &self.text[cell.text.clone()]
    }
}
