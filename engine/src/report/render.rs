//! Shows a report to people, spreadsheets and scripts.

use std::io::{self, Write};
use std::str::FromStr;

use serde::{Serialize, Serializer};
use unicode_width::UnicodeWidthStr;

use super::{Cell, Report};
use crate::printable;
use crate::record::Value;
use crate::record::text::number::Seconds;

pub(super) const GAP: &str = "  ";
/// Longer text pushes its own row out of line, so that it does not make all rows as long.
const MOST_PADDED: usize = 300;

/// A way to show a [`Report`]. It parses from `table`, `csv` or `json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Aligned columns, with control characters escaped.
    #[default]
    Table,
    /// A header and rows. Text that a spreadsheet would run as a formula gets a leading `'`.
    Csv,
    /// An array of objects keyed by column name.
    Json,
}

/// A name that no [`Format`] has.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} is not a report format; use table, csv or json")]
pub struct UnknownFormat(String);

impl FromStr for Format {
    type Err = UnknownFormat;

    fn from_str(name: &str) -> Result<Self, UnknownFormat> {
        match name.to_ascii_lowercase().as_str() {
            "table" => Ok(Self::Table),
            "csv" => Ok(Self::Csv),
            "json" => Ok(Self::Json),
            _ => Err(UnknownFormat(printable::quote(name))),
        }
    }
}

impl Report {
    /// Writes the report, ending in a line break. Durations are seconds: to six
    /// decimals in a table or CSV, and to the nanosecond in JSON.
    ///
    /// # Errors
    /// If `out` fails.
    pub fn write_to(&self, mut out: impl Write, format: Format) -> io::Result<()> {
        // One write to `out`, so that its error, such as a broken pipe, arrives unwrapped.
        let mut rendered = Vec::new();
        match format {
            Format::Table => self.write_table(&mut rendered)?,
            Format::Csv => self.write_csv(&mut rendered)?,
            Format::Json => self.write_json(&mut rendered)?,
        }
        out.write_all(&rendered)
    }

    /// The header and the rows as text, with `guard` applied to all but numbers.
    pub(super) fn text_rows(&self, guard: fn(&str) -> String) -> impl Iterator<Item = Vec<String>> {
        let show = move |cell: &Cell| match cell {
            Cell::Empty => String::new(),
            Cell::Text(text) => guard(text),
            Cell::Integer(integer) => integer.to_string(),
            Cell::Nanoseconds(nanos) => Seconds(*nanos).to_string(),
            Cell::Float(float) => format!("{float:.6}"),
            Cell::Time(time) => Value::Time(*time).to_string(),
            Cell::Date(day) => Value::Date(*day).to_string(),
        };
        let rows = self.rows().map(move |row| row.iter().map(show).collect());
        std::iter::once(self.columns().map(guard).collect()).chain(rows)
    }

    fn write_table(&self, out: &mut Vec<u8>) -> io::Result<()> {
        let rows: Vec<_> = self.text_rows(printable::escape).collect();
        let layout = self.measure(&rows);
        for row in &rows {
            let pad = |(text, &(width, is_text)): (&String, &(usize, bool))| {
                let padding = " ".repeat(width.min(MOST_PADDED).saturating_sub(text.width()));
                if is_text { format!("{text}{padding}") } else { format!("{padding}{text}") }
            };
            let cells: Vec<_> = row.iter().zip(&layout).map(pad).collect();
            writeln!(out, "{}", cells.join(GAP).trim_end())?;
        }
        Ok(())
    }

    /// The width of each column of `rows`, and whether it holds text.
    pub(super) fn measure(&self, rows: &[Vec<String>]) -> Vec<(usize, bool)> {
        let measure = |column: usize| {
            let width = rows.iter().map(|row| row[column].width()).max().unwrap_or(0);
            (width, self.rows().any(|row| matches!(row[column], Cell::Text(_))))
        };
        (0..self.columns.len()).map(measure).collect()
    }

    fn write_csv(&self, out: &mut Vec<u8>) -> io::Result<()> {
        let mut writer = csv::Writer::from_writer(out);
        for row in self.text_rows(disarm_formula) {
            writer.write_record(row)?;
        }
        writer.flush()
    }

    fn write_json(&self, out: &mut Vec<u8>) -> io::Result<()> {
        serde_json::to_writer_pretty(&mut *out, &self.json_rows())?;
        writeln!(out)
    }

    pub(crate) fn json_rows(&self) -> impl Serialize {
        self.rows().map(|cells| JsonRow { report: self, cells }).collect::<Vec<_>>()
    }

    pub(crate) fn to_table(&self) -> String {
        let mut table = Vec::new();
        self.write_table(&mut table).expect("memory takes any write");
        String::from_utf8_lossy(&table).into_owned()
    }

    /// Writes several reports: in JSON as an object keyed by name, and otherwise one after
    /// another, each under its name.
    ///
    /// # Errors
    /// If `out` fails.
    pub fn write_all_to(reports: &[Self], mut out: impl Write, format: Format) -> io::Result<()> {
        if format == Format::Json {
            let mut rendered = serde_json::Serializer::pretty(Vec::new());
            rendered
                .collect_map(reports.iter().map(|report| (&report.name, report.json_rows())))?;
            return out.write_all(&[&rendered.into_inner()[..], b"\n"].concat());
        }
        for (index, report) in reports.iter().enumerate() {
            let has_title = format == Format::Table && !report.title.is_empty();
            let title = if has_title { format!(": {}", report.title) } else { String::new() };
            let gap = if index == 0 { "" } else { "\n" };
            writeln!(out, "{gap}{}", printable::escape(&format!("{}{title}", report.name)))?;
            report.write_to(&mut out, format)?;
        }
        Ok(())
    }
}

fn disarm_formula(text: &str) -> String {
    let is_formula =
        text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']);
    if is_formula { format!("'{text}") } else { text.to_owned() }
}

struct JsonRow<'a> {
    report: &'a Report,
    cells: &'a [Cell],
}

impl Serialize for JsonRow<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.report.columns().zip(self.cells.iter().map(JsonCell)))
    }
}

struct JsonCell<'a>(&'a Cell);

impl Serialize for JsonCell<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Cell::Empty => serializer.serialize_none(),
            Cell::Text(text) => serializer.serialize_str(text),
            Cell::Integer(integer) => serializer.serialize_u128(*integer),
            Cell::Nanoseconds(nanos) => serializer.serialize_f64(*nanos as f64 / 1e9),
            Cell::Float(float) => serializer.serialize_f64(*float),
            Cell::Time(time) => serializer.collect_str(&Value::Time(*time)),
            Cell::Date(day) => serializer.collect_str(&Value::Date(*day)),
        }
    }
}
