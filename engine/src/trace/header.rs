//! Finds the start of a trace: its format and, for CSV, its delimiter and columns.

use super::TraceError;
use super::lines::AnyLines;
use crate::record::Field;

/// In rising order of preference, for a header that leaves the choice open.
const DELIMITERS: [u8; 4] = [b'|', b'\t', b';', b','];
const MAX_TITLE_LINES: usize = 10;

pub(super) enum Start {
    Empty,
    JsonLines,
    Csv(Header),
}

pub(super) struct Header {
    pub delimiter: u8,
    /// `None` for a column with no name. The last one has a name.
    pub columns: Vec<Option<Field>>,
}

/// Reads through the header, or up to the first JSON object.
pub(super) fn find(lines: &mut AnyLines<'_>) -> Result<Start, TraceError> {
    let mut declared = None;
    // For each line taken as a title: its width, and its fault as a header.
    let mut titles: Vec<(usize, TraceError)> = Vec::new();
    while titles.len() <= MAX_TITLE_LINES && lines.advance_past_blanks()? {
        let (line, number) = (lines.current(), lines.number());
        if line.contains('\0') {
            return Err(lines.not_text());
        }
        if line.trim_start().starts_with('{') {
            if let Some((_, title)) = titles.first() {
                return Err(TraceError::in_line(title.line(), "this is not a JSON object"));
            }
            lines.repeat();
            return Ok(Start::JsonLines);
        }
        if opens_json_array(line) {
            let cause = "this is a JSON array; write one object per line, as `jq -c '.[]'` does";
            return Err(TraceError::in_line(number, cause));
        }
        if is_comment(line) {
            continue;
        }
        if let Some(delimiter) = declared_delimiter(line) {
            declared = Some(delimiter);
            continue;
        }
        let delimiter = declared.unwrap_or_else(|| likeliest_delimiter(line));
        match (count_names(line, delimiter), parse_columns(line, number, delimiter)) {
            ((_, 0), _) => {}
            ((0, width), Err(error)) => titles.push((width, error)),
            (_, columns) => {
                return Ok(Start::Csv(Header { delimiter, columns: columns? }));
            }
        }
    }
    // No line named a field. The first of the widest was most likely meant to.
    match titles.into_iter().rev().max_by_key(|&(width, _)| width) {
        Some((_, error)) => Err(error),
        None => Ok(Start::Empty),
    }
}

/// Among CSV rows such a line is data, so it is skipped only elsewhere.
pub(super) fn is_comment(line: &str) -> bool {
    line.starts_with('#') || line.starts_with("//")
}

fn opens_json_array(line: &str) -> bool {
    let inside = line.trim().strip_prefix('[').map(str::trim_start);
    inside.is_some_and(|inside| inside.is_empty() || inside.starts_with(['{', ']']))
}

/// Reads the `sep=;` line that spreadsheets understand.
fn declared_delimiter(line: &str) -> Option<u8> {
    let (keyword, value) = line.trim_start_matches('"').split_once('=')?;
    let delimiter = *value.as_bytes().first()?;
    let is_usable = delimiter == b'\t' || (delimiter.is_ascii_punctuation() && delimiter != b'"');
    (keyword.eq_ignore_ascii_case("sep") && is_usable).then_some(delimiter)
}

fn likeliest_delimiter(line: &str) -> u8 {
    let likelihood = |&delimiter: &u8| {
        (count_names(line, delimiter).0, line.matches(char::from(delimiter)).count())
    };
    DELIMITERS.into_iter().max_by_key(likelihood).unwrap_or(b',')
}

/// No field name holds a delimiter or a quote, so this needs no CSV parser,
/// and a stray quote in a title cannot swallow the header.
fn names(line: &str, delimiter: u8) -> impl Iterator<Item = &str> {
    line.split(char::from(delimiter)).map(|name| name.trim().trim_matches('"').trim())
}

/// How many of the line's names are fields, and how many it has in all.
fn count_names(line: &str, delimiter: u8) -> (usize, usize) {
    let named = || names(line, delimiter).filter(|name| !name.is_empty());
    (named().filter_map(Field::from_name).count(), named().count())
}

fn parse_columns(line: &str, number: u64, delimiter: u8) -> Result<Vec<Option<Field>>, TraceError> {
    let mut columns = Vec::new();
    for (index, name) in names(line, delimiter).enumerate().filter(|(_, name)| !name.is_empty()) {
        let field: Field =
            name.parse().map_err(|unknown| TraceError::in_column(number, index + 1, unknown))?;
        if let Some(earlier) = columns.iter().position(|&column| column == Some(field)) {
            let cause = format!("{field} is repeated; it is also column {}", earlier + 1);
            return Err(TraceError::in_column(number, index + 1, cause));
        }
        columns.resize(index, None);
        columns.push(Some(field));
    }
    Ok(columns)
}
