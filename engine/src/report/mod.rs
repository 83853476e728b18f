//! Reports: rows of typed cells that render as a table, CSV or JSON.

mod render;
mod summary;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

pub use render::{Format, UnknownFormat};
pub(crate) use summary::Summary;

/// A report's content at one moment.
///
/// Its serde form carries it between programs without loss. For users, and for
/// the JSON that scripts rely on, see [`write_to`](Self::write_to).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Report {
    name: String,
    columns: Vec<String>,
    rows: Vec<Vec<Cell>>,
}

impl Report {
    /// The report's name, such as `summary-by-file`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The columns' names, such as `FILE` and `SUM(COMMANDS)`.
    pub fn columns(&self) -> impl ExactSizeIterator<Item = &str> {
        self.columns.iter().map(String::as_str)
    }

    /// The rows, sorted by key. Each has one cell per column.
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
    /// An average of whole numbers.
    Float(f64),
}

/// A report as received, before its shape has been checked.
#[derive(Deserialize)]
#[serde(rename = "Report")]
struct Unchecked {
    name: String,
    columns: Vec<String>,
    rows: Vec<Vec<Cell>>,
}

impl TryFrom<Unchecked> for Report {
    type Error = &'static str;

    fn try_from(Unchecked { name, columns, rows }: Unchecked) -> Result<Self, Self::Error> {
        if rows.iter().any(|row| row.len() != columns.len()) {
            return Err("a report row does not have one cell per column");
        }
        Ok(Self { name, columns, rows })
    }
}
