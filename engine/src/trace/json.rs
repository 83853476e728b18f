//! Cuts JSON Lines objects into values.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::TraceError;
use super::columns::Columns;
use super::lines::{AnyLines, is_comment};
use super::row::Row;
use crate::record::Field;

/// Fills `row` from the next object that has any field; false at the end.
pub(super) fn read(
    lines: &mut AnyLines<'_>,
    row: &mut Row,
    columns: &mut Columns,
) -> Result<bool, TraceError> {
    while lines.advance_past_blanks()? {
        if !is_comment(lines.current()) {
            let members: Members<'_> = parse(lines)?;
            let (is_empty, mut seen) = (members.0.is_empty(), Vec::new());
            row.start(lines.number());
            read_members(members, "", row, columns, &mut seen)?;
            if is_empty || !seen.is_empty() {
                return Ok(true);
            }
            lines.notices.once("fieldless", row.line(), "objects that give no field are left out");
        }
    }
    Ok(false)
}

/// The current line.
pub(super) fn parse<'a, T: Deserialize<'a>>(lines: &'a AnyLines<'_>) -> Result<T, TraceError> {
    let (line, number) = (lines.current().trim_end(), lines.number());
    if !line.trim_start().starts_with('{') {
        return Err(TraceError::in_line(number, "this is not a JSON object"));
    }
    serde_json::from_str(line).map_err(|error| {
        let cause = format!("{} at byte {}", without_position(&error), error.column());
        TraceError::in_line(number, format!("{cause}; each line must be one whole JSON object"))
    })
}

/// `path` names the objects around them, as in `request.`.
fn read_members(
    Members(members): Members<'_>,
    path: &str,
    row: &mut Row,
    columns: &mut Columns,
    seen: &mut Vec<Field>,
) -> Result<(), TraceError> {
    let number = row.line();
    for (key, value) in members {
        let key = if path.is_empty() { key } else { format!("{path}{key}") };
        let (name, raw) = (key.trim(), value.get());
        if columns.reaches_into(name)
            && let Ok(inner) = serde_json::from_str(raw)
        {
            read_members(inner, &format!("{name}."), row, columns, seen)?;
            continue;
        }
        columns.admit(name).map_err(|unknown| TraceError::in_line(number, unknown))?;
        for column in columns.of(name) {
            let field = column.field;
            if seen.contains(&field) {
                return Err(TraceError::in_line(number, format!("{field} is repeated")));
            }
            seen.push(field);
            let bad_value = |cause: &str| TraceError::in_value(number, field, raw, cause);
            match raw.as_bytes() {
                b"null" => {}
                [b'-' | b'0'..=b'9', ..] => row.push(column, raw, number),
                [b'"', ..] => match serde_json::from_str::<String>(raw) {
                    Ok(text) => row.push(column, &text, number),
                    Err(error) => return Err(bad_value(&without_position(&error))),
                },
                _ => return Err(bad_value("must be a string, a number or null")),
            }
        }
    }
    Ok(())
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
