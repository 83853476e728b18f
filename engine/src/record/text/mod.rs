//! Field names and values, to and from text.

pub(crate) mod number;
pub(crate) mod time;

use std::fmt;
use std::str::FromStr;

use super::field::Kind;
use super::layout::{COMMAND_TYPES, command_type_index};
use super::value::DAY_NANOS;
use super::{Command, Field, Value, ValueError};
use crate::printable;
use number::{DecimalMark, Seconds};

/// These are read in any letter case. Other codes are the user's own, and stay as typed.
const COMMAND_CODES: [&str; 19] = [
    "OP", "CL", "S1", "S2", "S4", "L1", "L2", "L3", "L4", "L5", "L6", "L9", "N1", "N2", "A1", "E1",
    "ET", "BT", "C1",
];

impl Field {
    /// Reads text as a value of this field's kind, for setting or comparing.
    /// Blanks around it are dropped, except in a buffer. Durations are seconds,
    /// and a time without an offset is UTC. Needs the `text` feature.
    ///
    /// # Errors
    /// If the text is not such a value, or could mean two.
    pub fn parse_value(self, text: &str) -> Result<Value<'_>, ValueError> {
        self.parse_with(text, &mut DecimalMark::default())
    }

    pub(crate) fn parse_with<'a>(
        self,
        text: &'a str,
        mark: &mut DecimalMark,
    ) -> Result<Value<'a>, ValueError> {
        let trimmed = text.trim();
        let integer = match self.kind() {
            Kind::Text if self.buffer().is_some() => return Ok(Value::Text(text.as_bytes())),
            Kind::Text if self == Self::CommandType => {
                // The stored spelling, so that the value compares equal to a record's.
                return command_type_index(trimmed.as_bytes())
                    .map(|index| Value::Text(COMMAND_TYPES[usize::from(index)].as_bytes()))
                    .map_err(|cause| ValueError::new(self, cause));
            }
            Kind::Text if self == Self::Code => {
                let known = COMMAND_CODES.iter().find(|code| code.eq_ignore_ascii_case(trimmed));
                return Ok(Value::Text(known.unwrap_or(&trimmed).as_bytes()));
            }
            Kind::Text => return Ok(Value::Text(trimmed.as_bytes())),
            Kind::Number => number::parse_whole(trimmed),
            Kind::Duration => number::parse_nanos(trimmed, 9, mark),
            Kind::Time => time::parse_instant(trimmed),
            Kind::Date => time::parse_instant(trimmed).map(|nanos| nanos - nanos % DAY_NANOS),
        };
        integer
            .map(|integer| self.kind().value_of(integer))
            .map_err(|cause| ValueError::new(self, cause))
    }
}

impl Command {
    /// [`Field::parse_value`], then [`set`](Self::set). Needs the `text` feature.
    ///
    /// # Errors
    /// If either fails.
    pub fn set_from_text(&mut self, field: Field, text: &str) -> Result<&mut Self, ValueError> {
        self.set(field, field.parse_value(text)?)
    }
}

/// Shows durations as seconds to six decimals, times as RFC 3339 in UTC, and
/// text with its control characters and invalid bytes escaped.
impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Number(number) => number.fmt(f),
            Self::Duration(duration) => Seconds(duration.as_nanos()).fmt(f),
            Self::Time(time) | Self::Date(time) => match jiff::Timestamp::try_from(time) {
                Ok(day) if matches!(self, Self::Date(_)) => day.strftime("%Y-%m-%d").fmt(f),
                Ok(instant) => instant.fmt(f),
                Err(_) => write!(f, "{time:?}"),
            },
            Self::Text(text) => f.pad(&printable::escape(&printable::decode(text))),
        }
    }
}

/// A name that no field has. The message suggests the nearest one that does.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct UnknownField {
    quoted_name: String,
    nearest: Option<Field>,
}

impl fmt::Display for UnknownField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is not a field name; ", self.quoted_name)?;
        match self.nearest {
            Some(field) => write!(f, "did you mean {field}?"),
            None => {
                let names: Vec<_> = Field::ALL.iter().map(|field| field.name()).collect();
                write!(f, "the fields are {}", names.join(", "))
            }
        }
    }
}

/// As [`Field::from_name`], with an error for users. Needs the `text` feature.
impl FromStr for Field {
    type Err = UnknownField;

    fn from_str(name: &str) -> Result<Self, UnknownField> {
        Self::from_name(name).ok_or_else(|| UnknownField {
            quoted_name: printable::quote(name),
            nearest: nearest(name, Field::ALL.iter().map(|field| field.name()))
                .and_then(Self::from_name),
        })
    }
}

/// The upper-case name that was most likely meant.
pub(crate) fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const MIN_SIMILARITY: f64 = 0.8;
    const MAX_COMPARED_CHARS: usize = 32;
    let name = name.chars().take(MAX_COMPARED_CHARS).collect::<String>().to_uppercase();
    known
        .into_iter()
        .map(|known| (strsim::jaro_winkler(&name, known), known))
        .filter(|&(similarity, _)| similarity >= MIN_SIMILARITY)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, known)| known)
}
