//! Cuts CSV rows into values.
//!
//! `csv_core` accepts any input. It is driven one value at a time here, to allow
//! blanks around quotes and to refuse a stray quote that would swallow rows.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::header::Header;
use super::lines::AnyLines;
use super::row::Row;
use super::{MAX_ROW_LEN, TraceError};

pub(super) struct CsvRows {
    header: Header,
    parser: Reader,
    unescaped: Vec<u8>,
    /// How much of the current line has been parsed.
    position: usize,
    /// The length of the current row's earlier lines.
    earlier_len: usize,
}

/// A value whose text lies at the start of `unescaped`.
struct Parsed {
    len: usize,
    is_quoted: bool,
    ends_row: bool,
}

impl CsvRows {
    pub fn new(header: Header) -> Self {
        let parser = ReaderBuilder::new().delimiter(header.delimiter).build();
        Self { header, parser, unescaped: Vec::new(), position: 0, earlier_len: 0 }
    }

    /// Fills `row` from the next row that has data; false at the end.
    pub fn read(&mut self, lines: &mut AnyLines<'_>, row: &mut Row) -> Result<bool, TraceError> {
        while lines.advance_past_blanks()? {
            row.start(lines.number());
            let count = self.read_values(lines, row)?;
            let expected = self.header.columns.len();
            if row.is_empty() || (count >= expected && row.repeats_header()) {
                continue;
            }
            if count < expected {
                let cause =
                    format!("the row ends after {count} of the header's {expected} columns");
                return Err(self.error(row.line(), count, cause));
            }
            return Ok(true);
        }
        Ok(false)
    }

    /// Returns how many values the row has, empty ones included.
    fn read_values(
        &mut self,
        lines: &mut AnyLines<'_>,
        row: &mut Row,
    ) -> Result<usize, TraceError> {
        (self.position, self.earlier_len) = (0, 0);
        let mut count = 0;
        loop {
            let line = lines.number();
            let parsed = self.read_value(lines, count)?;
            let text = str::from_utf8(&self.unescaped[..parsed.len])
                .expect("removing ASCII quotes leaves UTF-8 valid");
            let text = if parsed.is_quoted { text } else { text.trim() };
            count += 1;
            match self.header.columns.get(count - 1) {
                Some(&Some(field)) => row.push(field, text, line),
                _ if text.trim().is_empty() => {}
                _ => {
                    let cause = "the header has no name for this column; name it, or put quotes \
                                 around a value that contains the delimiter";
                    return Err(TraceError::in_value(line, count, text, cause));
                }
            }
            if parsed.ends_row {
                return Ok(count);
            }
        }
    }

    fn read_value(&mut self, lines: &mut AnyLines<'_>, index: usize) -> Result<Parsed, TraceError> {
        let first_line = lines.number();
        let delimiter = self.header.delimiter;
        let is_padding = move |byte: &&u8| matches!(**byte, b' ' | b'\t') && **byte != delimiter;
        let rest = &lines.current().as_bytes()[self.position..];
        let indent = rest.iter().take_while(is_padding).count();
        let is_quoted = rest.get(indent) == Some(&b'"');
        self.position += indent;

        let (mut len, mut raw_quotes) = (0, 0);
        loop {
            let input = &lines.current().as_bytes()[self.position..];
            if self.unescaped.len() <= len + input.len() {
                self.unescaped.resize(len + input.len() + 1, 0);
            }
            let (result, read, written) = self.parser.read_field(input, &mut self.unescaped[len..]);
            self.position += read;
            len += written;
            if is_quoted {
                raw_quotes += count_quotes(&input[..read]);
            }
            let ReadFieldResult::Field { record_end: ends_row } = result else {
                self.continue_on_next_line(lines, first_line, index)?;
                continue;
            };
            if is_quoted {
                let raw = &input[..read.saturating_sub(1)];
                let padding = raw.iter().rev().take_while(is_padding).count();
                len = len.saturating_sub(padding);
                let quotes_pair_up = raw_quotes == 2 + 2 * count_quotes(&self.unescaped[..len]);
                if !quotes_pair_up || !raw[..raw.len() - padding].ends_with(b"\"") {
                    let cause =
                        "text follows the closing quote; write a quote inside a value as \"\"";
                    return Err(self.error(first_line, index, cause));
                }
            }
            return Ok(Parsed { len, is_quoted, ends_row });
        }
    }

    fn continue_on_next_line(
        &mut self,
        lines: &mut AnyLines<'_>,
        first_line: u64,
        index: usize,
    ) -> Result<(), TraceError> {
        self.earlier_len += lines.current().len();
        self.position = 0;
        if !lines.advance()? {
            return Err(self.error(first_line, index, "the quote is never closed"));
        }
        if self.earlier_len + lines.current().len() - 1 > MAX_ROW_LEN {
            let cause =
                format!("the quote is not closed within the row limit of {MAX_ROW_LEN} bytes");
            return Err(self.error(first_line, index, cause));
        }
        Ok(())
    }

    fn error(&self, line: u64, index: usize, cause: impl std::fmt::Display) -> TraceError {
        match self.header.columns.get(index) {
            Some(Some(field)) => TraceError::in_column(line, field, cause),
            _ => TraceError::in_column(line, index + 1, cause),
        }
    }
}

fn count_quotes(bytes: &[u8]) -> usize {
    bytes.iter().filter(|&&byte| byte == b'"').count()
}
