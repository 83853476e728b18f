//! Reports: their definitions, and their rows as a table, CSV or JSON.

mod columns;
mod definition;
mod detail;
mod fitting;
mod loading;
mod memory;
mod operands;
mod packing;
mod render;
mod rule_syntax;
mod spread;
mod summary;
mod syntax;
mod totals;

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::record::{Kind, Value};

pub use definition::Definitions;
pub(crate) use definition::{Definition, Shape};
pub(crate) use detail::Detail;
pub(crate) use memory::{Change, Memory};
pub(crate) use operands::unknown;
pub(crate) use packing::Key;
pub use render::{Format, UnknownFormat};
pub(crate) use summary::{Summary, Sums, Tally};
pub(crate) use totals::{Interval, Totals};
#[cfg(feature = "sqlite")]
pub(crate) use totals::{Measure, Row};

/// A report's content at one moment.
///
/// Its serde form carries it between programs without loss. For users, and for
/// the JSON that scripts rely on, see [`write_to`](Self::write_to).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Report {
    name: String,
    title: String,
    columns: Vec<String>,
    rows: Vec<Vec<Cell>>,
    omitted: u64,
}

impl Report {
    /// A table that is no report of a hub's.
    pub(crate) fn table(columns: &[&str], rows: Vec<Vec<Cell>>) -> Self {
        let columns = columns.iter().map(|&column| column.into()).collect();
        Self { name: String::new(), title: String::new(), columns, rows, omitted: 0 }
    }

    /// Puts the same cells before each row.
    #[cfg(feature = "sqlite")]
    pub(crate) fn labelled<const N: usize>(mut self, labels: [(&str, Cell); N]) -> Self {
        self.columns.splice(..0, labels.iter().map(|label| label.0.to_owned()));
        for row in &mut self.rows {
            row.splice(..0, labels.iter().map(|label| label.1.clone()));
        }
        self
    }

    #[cfg(feature = "sqlite")]
    pub(crate) fn append(&mut self, more: Self) {
        self.rows.extend(more.rows);
        self.omitted = self.omitted.saturating_add(more.omitted);
    }

    /// A copy with at most `count` of its rows, from the `first` on.
    #[must_use]
    pub fn excerpt(&self, first: usize, count: usize) -> Self {
        self.with(self.columns.clone(), self.rows.iter().skip(first).take(count).cloned().collect())
    }

    fn with(&self, columns: Vec<String>, rows: Vec<Vec<Cell>>) -> Self {
        let (name, title) = (self.name.clone(), self.title.clone());
        Self { name, title, columns, rows, omitted: self.omitted }
    }

    /// Its title, or nothing.
    pub fn title(&self) -> &str {
        &self.title
    }

    /// How many records a detail report accepted but had no room for, or how many lie below a
    /// summary's TOP. A summary counts those that it has no room for in its last row.
    pub fn omitted(&self) -> u64 {
        self.omitted
    }

    /// The report's name, such as `summary-by-file`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The columns' names, such as `FILE` and `SUM(COMMANDS)`.
    pub fn columns(&self) -> impl ExactSizeIterator<Item = &str> {
        self.columns.iter().map(String::as_str)
    }

    /// The rows. Each has one cell per column.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[Cell]> {
        self.rows.iter().map(Vec::as_slice)
    }
}

/// One value in a report.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Cell {
    /// No value, as in the keys of the overflow row.
    Empty,
    /// Text as the sender gave it, with bytes that are not UTF-8 as `\xNN`.
    Text(String),
    /// A whole number or an exact sum.
    Integer(u128),
    /// A duration. Sums are exact, and averages are rounded down.
    Nanoseconds(u128),
    /// An average of whole numbers, a percentage or a rate.
    Float(f64),
    /// An instant.
    Time(SystemTime),
    /// A day, as its first instant in UTC.
    Date(SystemTime),
}

impl Cell {
    fn of_integer(kind: Kind, integer: u128) -> Self {
        match kind.value_of(integer as u64) {
            Value::Duration(_) => Self::Nanoseconds(integer),
            Value::Time(time) => Self::Time(time),
            Value::Date(day) => Self::Date(day),
            Value::Number(_) | Value::Text(_) => Self::Integer(integer),
        }
    }
}

impl From<u64> for Cell {
    fn from(integer: u64) -> Self {
        Self::Integer(integer.into())
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

/// A report as received, before its shape has been checked.
#[derive(Deserialize)]
#[serde(rename = "Report")]
struct Unchecked {
    name: String,
    title: String,
    columns: Vec<String>,
    rows: Vec<Vec<Cell>>,
    omitted: u64,
}

impl TryFrom<Unchecked> for Report {
    type Error = &'static str;

    fn try_from(
        Unchecked { name, title, columns, rows, omitted }: Unchecked,
    ) -> Result<Self, Self::Error> {
        if rows.iter().any(|row| row.len() != columns.len()) {
            return Err("a report row does not have one cell per column");
        }
        Ok(Self { name, title, columns, rows, omitted })
    }
}
