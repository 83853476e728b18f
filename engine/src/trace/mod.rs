//! Reads commands from a trace: CSV with a header, JSON Lines, or a log of PostgreSQL's.
//!
//! ```
//! use crossmem_engine::record::{Field, Value};
//! use crossmem_engine::trace::TraceReader;
//!
//! let mut trace = TraceReader::new("cmd;file;adadura\nL3;11;0,00025\n".as_bytes());
//! while let Some(command) = trace.next_command()? {
//!     assert_eq!(command.as_record().get(Field::File), Value::Number(11));
//! }
//! # Ok::<(), crossmem_engine::trace::TraceError>(())
//! ```

mod cells;
mod columns;
mod csv;
mod derived;
mod error;
mod header;
mod json;
mod lines;
mod notices;
mod options;
mod postgres;
mod row;
mod stray_bytes;
mod unpack;

use std::fmt;
use std::io::Read;

use crate::record::Command;
use columns::Columns;
use csv::CsvRows;
pub use error::TraceError;
use header::Start;
use lines::{AnyLines, Lines};
pub use options::{Mapping, TraceOptions};
use postgres::Postgres;
use row::Row;
use unpack::Unpacked;

/// The longest row, in bytes of UTF-8 and with any line breaks inside quotes.
pub const MAX_ROW_LEN: usize = 1 << 20;

/// Bad rows that each get a notice.
const MAX_NAMED_ROWS: u64 = 3;

/// A stream of commands from any of the formats, plain or in gzip, told apart by their content.
///
/// It buffers its input, and never waits for more than the next row needs.
/// CSV rows cost no allocation, unless one is longer than all before it.
pub struct TraceReader<R> {
    lines: Lines<Unpacked<R>>,
    parser: Parser,
}

/// All that does not depend on the type of the input.
struct Parser {
    state: State,
    columns: Columns,
    row: Row,
    command: Command,
    skips_bad_rows: bool,
    rows: u64,
    skipped: u64,
}

enum State {
    Unread,
    Csv(Box<CsvRows>),
    JsonLines,
    Postgres(Box<Postgres>),
    Ended,
}

impl<R: Read> TraceReader<R> {
    /// Wraps `input`, and reads nothing yet.
    pub fn new(input: R) -> Self {
        Self::with_options(input, &TraceOptions::default())
    }

    /// Like [`Self::new`], for a trace that needs explaining.
    pub fn with_options(input: R, options: &TraceOptions) -> Self {
        let parser = Parser {
            state: State::Unread,
            columns: Columns::new(options),
            row: Row::default(),
            command: Command::new(),
            skips_bad_rows: options.skips_bad_rows,
            rows: 0,
            skipped: 0,
        };
        Self { lines: Lines::new(Unpacked::Unread(Some(input)), options.is_live), parser }
    }

    /// The next row's command, or `None` at the end. The next call overwrites
    /// it, so the caller is free to change it.
    ///
    /// # Errors
    /// If the input cannot be read, or the header or the row is bad. An error
    /// ends the trace.
    pub fn next_command(&mut self) -> Result<Option<&mut Command>, TraceError> {
        self.parser.next(&mut self.lines)
    }

    /// The line on which the latest row starts, counted from 1; 0 before the first.
    pub fn line(&self) -> u64 {
        self.parser.row.line()
    }

    /// How many bad rows have been skipped.
    pub fn skipped(&self) -> u64 {
        self.parser.skipped
    }

    /// The next thing that a user should be told, such as which columns are ignored. Some come only
    /// at the end. They hold no control characters.
    pub fn take_notice(&mut self) -> Option<String> {
        let untold = &mut self.lines.notices.untold;
        (!untold.is_empty()).then(|| untold.remove(0))
    }
}

impl Parser {
    fn next(&mut self, lines: &mut AnyLines<'_>) -> Result<Option<&mut Command>, TraceError> {
        let outcome = loop {
            match self.read_command(lines) {
                Ok(true) => {
                    self.rows += 1;
                    return Ok(Some(&mut self.command));
                }
                Ok(false) => break self.check_end(),
                Err(error) if error.is_fatal || !self.skips_bad_rows => break Err(error),
                Err(error) => {
                    self.skipped += 1;
                    let notice =
                        (self.skipped <= MAX_NAMED_ROWS).then(|| format!("skipped {error}"));
                    lines.notices.untold.extend(notice);
                }
            }
        };
        // Only now are all of its keys known.
        if matches!(std::mem::replace(&mut self.state, State::Ended), State::JsonLines)
            && self.rows > 0
        {
            lines.notices.untold.extend(self.columns.notice());
        }
        outcome.map(|()| None)
    }

    /// What a header would have shown at the start.
    fn check_end(&self) -> Result<(), TraceError> {
        let has_no_field = self.rows + self.skipped == 0 && self.columns.notice().is_some();
        match self.columns.missing().or_else(|| has_no_field.then(|| self.columns.none_known())) {
            Some(cause) if matches!(self.state, State::JsonLines) => {
                Err(TraceError::in_line(1, cause))
            }
            _ => Ok(()),
        }
    }

    fn read_command(&mut self, lines: &mut AnyLines<'_>) -> Result<bool, TraceError> {
        let has_row = match &mut self.state {
            State::Unread => {
                self.state =
                    match header::find(lines, &mut self.columns).map_err(TraceError::fatal)? {
                        Start::Empty => State::Ended,
                        Start::JsonLines => State::JsonLines,
                        Start::Postgres(layout) => {
                            State::Postgres(Box::new(Postgres::new(layout, lines)))
                        }
                        Start::Csv(header) => {
                            self.row.expect_delimiter(header.delimiter);
                            lines.notices.untold.extend(self.columns.notice());
                            State::Csv(Box::new(CsvRows::new(header)))
                        }
                    };
                return self.read_command(lines);
            }
            State::Csv(rows) => rows.read(lines, &mut self.row)?,
            State::JsonLines => json::read(lines, &mut self.row, &mut self.columns)?,
            State::Postgres(log) => {
                let line = log.read(lines, &mut self.command)?;
                return Ok(line.map(|line| self.row.start(line)).is_some());
            }
            State::Ended => false,
        };
        if has_row {
            self.command.clear();
            self.row.set_stored_fields(&mut self.command)?;
            derived::reconcile(&mut self.row, &mut self.command)?;
            self.row.note_doubts(&mut lines.notices);
        }
        Ok(has_row)
    }
}

impl<R> fmt::Debug for TraceReader<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TraceReader").field("line", &self.parser.row.line()).finish_non_exhaustive()
    }
}
