//! What a user can say of a trace.

use std::str::FromStr;

use crate::printable::quote;
use crate::record::{Field, Kind};
use crate::{Error, Result};

/// Each with its power of ten in nanoseconds.
const UNITS: [(&str, i64); 5] = [("s", 9), ("ms", 6), ("us", 3), ("µs", 3), ("ns", 0)];

/// Where a field comes from. It parses from `FIELD=COLUMN[:UNIT]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub(super) field: Field,
    /// Empty if no column is to give the field.
    pub(super) column: String,
    pub(super) shift: Option<i64>,
}

impl FromStr for Mapping {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, column) = text.split_once('=').ok_or_else(|| {
            Error::invalid("expected FIELD=COLUMN or FIELD=COLUMN:UNIT, such as ADADURA=elapsed:ms")
        })?;
        // STATEMENT is derived from RB, so that is where a statement goes.
        let name = if name.trim().eq_ignore_ascii_case("STATEMENT") { "RB" } else { name.trim() };
        let field: Field = name.parse().map_err(Error::invalid)?;
        let takes_unit = matches!(field.kind(), Kind::Duration | Kind::Time);
        let (column, shift) = match column.rsplit_once(':') {
            Some((bare, unit)) => match UNITS.iter().find(|one| one.0.eq_ignore_ascii_case(unit)) {
                Some(unit) if takes_unit => (bare, Some(unit.1)),
                Some(_) => {
                    return Err(Error::invalid(format!("{field} is no time, and takes no unit")));
                }
                None if field.kind() == Kind::Duration => {
                    return Err(Error::invalid(format!(
                        "{} is no unit; use s, ms, us or ns",
                        quote(unit)
                    )));
                }
                None => (column, None),
            },
            None => (column, None),
        };
        Ok(Self { field, column: column.trim().into(), shift })
    }
}

/// How to read a trace. The default refuses any column that is no field, and ends at a bad row.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct TraceOptions {
    pub(super) mappings: Vec<Mapping>,
    pub(super) ignores_others: bool,
    pub(super) skips_bad_rows: bool,
    pub(super) is_live: bool,
}

impl TraceOptions {
    /// Takes a field from a column of another name, and ignores the columns that are no fields.
    pub fn map(mut self, mapping: Mapping) -> Self {
        self.mappings.retain(|earlier| earlier.field != mapping.field);
        self.mappings.push(mapping);
        self.ignore_other_columns()
    }

    /// Ignores the columns that are no fields, with a notice.
    pub fn ignore_other_columns(self) -> Self {
        Self { ignores_others: true, ..self }
    }

    /// Whether to skip and count a bad row, if it is clear where the next begins.
    pub fn skip_bad_rows(self, skips_bad_rows: bool) -> Self {
        Self { skips_bad_rows, ..self }
    }

    /// For an input that gives `WouldBlock` once when it has been quiet for a moment, and then
    /// waits. The last entry of a PostgreSQL log then need not wait for the next.
    pub fn live(self, is_live: bool) -> Self {
        Self { is_live, ..self }
    }
}
