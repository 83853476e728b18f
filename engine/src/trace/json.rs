//! Cuts JSON Lines objects into values.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::TraceError;
use super::header::is_comment;
use super::lines::AnyLines;
use super::row::Row;
use crate::record::Field;

/// Fills `row` from the next line that is not blank or a comment; false at the end.
pub(super) fn read(lines: &mut AnyLines<'_>, row: &mut Row) -> Result<bool, TraceError> {
    loop {
        if !lines.advance_past_blanks()? {
            return Ok(false);
        }
        if !is_comment(lines.current()) {
            break;
        }
    }
    let (line, number) = (lines.current().trim_end(), lines.number());
    if !line.trim_start().starts_with('{') {
        return Err(TraceError::in_line(number, "this is not a JSON object"));
    }
    let Members(members) = serde_json::from_str(line).map_err(|error| {
        let cause = format!("{} at byte {}", without_position(&error), error.column());
        TraceError::in_line(number, format!("{cause}; each line must be one whole JSON object"))
    })?;

    row.start(number);
    let mut seen = Vec::new();
    for (key, value) in members {
        let field: Field =
            key.trim().parse().map_err(|unknown| TraceError::in_line(number, unknown))?;
        if seen.contains(&field) {
            return Err(TraceError::in_line(number, format!("{field} is repeated")));
        }
        seen.push(field);

        let raw = value.get();
        let bad_value = |cause: &str| TraceError::in_value(number, field, raw, cause);
        match raw.as_bytes() {
            b"null" => {}
            [b'-' | b'0'..=b'9', ..] => row.push(field, raw, number),
            [b'"', ..] => match serde_json::from_str::<String>(raw) {
                Ok(text) => row.push(field, &text, number),
                Err(error) => return Err(bad_value(&without_position(&error))),
            },
            _ => return Err(bad_value("must be a string, a number or null")),
        }
    }
    Ok(true)
}

/// serde_json sees one line at a time, so its own "at line 1" would mislead.
fn without_position(error: &serde_json::Error) -> String {
    let mut message = error.to_string();
    message.truncate(message.rfind(" at line ").unwrap_or(message.len()));
    message
}

/// An object's members as written. A map would hide repeated keys, and a float
/// would lose digits.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
