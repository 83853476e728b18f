//! Finds the start of a trace: its format and, for CSV, its delimiter and columns.

use super::TraceError;
use super::columns::{Column, Columns};
use super::lines::{AnyLines, is_comment};
use super::postgres::{FOREIGN_LINES, Layout};

/// In rising order of preference, for a header that leaves the choice open.
const DELIMITERS: [u8; 4] = [b'|', b'\t', b';', b','];
const MAX_TITLE_LINES: usize = 10;
/// A container's log begins with all that `initdb` says.
const MAX_LINES_BEFORE_LOG: usize = 200;

pub(super) enum Start {
    Empty,
    JsonLines,
    Csv(Header),
    Postgres(Layout),
}

pub(super) struct Header {
    pub delimiter: u8,
    pub line: String,
    /// The fields that each column gives. `None` for one with no name, which the last is not.
    pub columns: Vec<Option<Vec<Column>>>,
}

/// Reads through the header, or up to the first JSON object or entry of a log.
pub(super) fn find(lines: &mut AnyLines<'_>, columns: &mut Columns) -> Result<Start, TraceError> {
    let mut declared = None;
    // For each line taken as a title: its width, its number, its text and its delimiter.
    let mut titles: Vec<(usize, u64, String, u8)> = Vec::new();
    let most = if columns.ignores_others { MAX_LINES_BEFORE_LOG } else { MAX_TITLE_LINES };
    while titles.len() <= most && lines.advance_past_blanks()? {
        let (line, number) = (lines.current(), lines.number());
        if line.contains('\0') {
            return Err(lines.not_text());
        }
        if let Some(layout) = Layout::of(line).filter(|_| !columns.has_mappings()) {
            // A rotated log can begin with the end of an entry.
            if let Some(title) = titles.iter().find(|title| !title.2.starts_with('\t')) {
                lines.notices.once("foreign", title.1, FOREIGN_LINES);
            }
            lines.repeat();
            return Ok(Start::Postgres(layout));
        }
        let may_start = titles.len() <= MAX_TITLE_LINES;
        if may_start && line.trim_start().starts_with('{') {
            if let Some(title) = titles.first() {
                return Err(TraceError::in_line(title.1, "this is not a JSON object"));
            }
            lines.repeat();
            return Ok(Start::JsonLines);
        }
        if may_start && opens_json_array(line) {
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
        let delimiter = declared.unwrap_or_else(|| likeliest_delimiter(line, columns));
        match count_names(line, delimiter, columns) {
            (_, 0) => {}
            (1.., _) if may_start => {
                return parse(line, number, delimiter, columns).map(Start::Csv);
            }
            (_, width) => titles.push((width, number, line.into(), delimiter)),
        }
    }
    // No line named a field. The first of the widest was most likely meant to.
    let meant = titles.into_iter().take(MAX_TITLE_LINES + 1).rev().max_by_key(|title| title.0);
    let Some((_, number, line, delimiter)) = meant else { return Ok(Start::Empty) };
    parse(&line, number, delimiter, columns)?;
    Err(TraceError::in_line(number, columns.none_known()))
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

fn likeliest_delimiter(line: &str, columns: &Columns) -> u8 {
    let likelihood =
        |&delimiter: &u8| (count_names(line, delimiter, columns).0, names(line, delimiter).count());
    DELIMITERS.into_iter().max_by_key(likelihood).unwrap_or(b',')
}

/// A name is on one line, so a stray quote in a title cannot swallow the header.
fn names(line: &str, delimiter: u8) -> impl Iterator<Item = &str> {
    let (has_pairs, mut is_quoted) = (line.matches('"').count().is_multiple_of(2), false);
    let ends_name = move |letter| {
        is_quoted ^= has_pairs && letter == '"';
        letter == char::from(delimiter) && !is_quoted
    };
    line.split(ends_name).map(|name| name.trim().trim_matches('"').trim())
}

/// How many of the line's names give fields, and how many it has in all.
fn count_names(line: &str, delimiter: u8, columns: &Columns) -> (usize, usize) {
    let named = || names(line, delimiter).filter(|name| !name.is_empty());
    (named().filter(|name| columns.of(name).next().is_some()).count(), named().count())
}

fn parse(
    line: &str,
    number: u64,
    delimiter: u8,
    known: &mut Columns,
) -> Result<Header, TraceError> {
    let mut columns: Vec<Option<Vec<Column>>> = Vec::new();
    for (index, name) in names(line, delimiter).enumerate() {
        // The index of a data frame.
        if index == 0 && matches!(name, "" | "Unnamed: 0") {
            columns.push(Some(Vec::new()));
        } else if !name.is_empty() {
            known
                .admit(name)
                .map_err(|unknown| TraceError::in_column(number, index + 1, unknown))?;
            let given = Vec::from_iter(known.of(name));
            let repeats =
                |earlier: &Option<_>| !given.is_empty() && earlier.as_ref() == Some(&given);
            if let Some(earlier) = columns.iter().position(repeats) {
                let cause =
                    format!("{} is repeated; it is also column {}", given[0].field, earlier + 1);
                return Err(TraceError::in_column(number, index + 1, cause));
            }
            columns.resize(index, None);
            columns.push(Some(given));
        }
    }
    match known.missing() {
        Some(cause) => Err(TraceError::in_line(number, cause)),
        None => Ok(Header { delimiter, line: line.trim().into(), columns }),
    }
}
