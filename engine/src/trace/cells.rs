//! Cuts CSV rows into values.
//!
//! `csv_core` accepts any input. It is driven one value at a time here, to allow
//! blanks around quotes and to refuse a stray quote that would swallow rows.

use std::fmt::Display;

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::TraceError;
use super::lines::AnyLines;

pub(super) struct Cells {
    delimiter: u8,
    parser: Reader,
    unescaped: Vec<u8>,
    /// How much of the current line has been parsed.
    position: usize,
    /// The length of the current row's earlier lines.
    earlier_len: usize,
}

pub(super) struct Cell<'a> {
    pub text: &'a str,
    pub is_quoted: bool,
    pub ends_row: bool,
}

impl Cells {
    pub fn new(delimiter: u8) -> Self {
        let parser = ReaderBuilder::new().delimiter(delimiter).build();
        Self { delimiter, parser, unescaped: Vec::new(), position: 0, earlier_len: 0 }
    }

    /// At the start of the current line.
    pub fn start_row(&mut self) {
        self.parser.reset();
        (self.position, self.earlier_len) = (0, 0);
    }

    /// `column` names it in an error.
    pub fn next(
        &mut self,
        lines: &mut AnyLines<'_>,
        column: &dyn Display,
    ) -> Result<Cell<'_>, TraceError> {
        let first_line = lines.number();
        let delimiter = self.delimiter;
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
                self.continue_on_next_line(lines, first_line, column)?;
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
                    let error = TraceError::in_column(first_line, column, cause);
                    // Or else the quote has swallowed rows.
                    return Err(if lines.number() == first_line { error } else { error.fatal() });
                }
            }
            let text = str::from_utf8(&self.unescaped[..len])
                .expect("removing ASCII quotes leaves UTF-8 valid");
            return Ok(Cell {
                text: if is_quoted { text } else { text.trim() },
                is_quoted,
                ends_row,
            });
        }
    }

    fn continue_on_next_line(
        &mut self,
        lines: &mut AnyLines<'_>,
        first_line: u64,
        column: &dyn Display,
    ) -> Result<(), TraceError> {
        self.earlier_len += lines.current().len();
        self.position = 0;
        if !lines.advance()? {
            return Err(
                TraceError::in_column(first_line, column, "the quote is never closed").fatal()
            );
        }
        let limit = lines.limits.max_len;
        if self.earlier_len + lines.current().len() - 1 > limit {
            let cause = format!("the quote is not closed within the row limit of {limit} bytes");
            return Err(TraceError::in_column(first_line, column, cause).fatal());
        }
        Ok(())
    }
}

fn count_quotes(bytes: &[u8]) -> usize {
    bytes.iter().filter(|&&byte| byte == b'"').count()
}
