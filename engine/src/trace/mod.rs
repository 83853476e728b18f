//! Reads commands from a trace: CSV with a header of field names, or JSON Lines.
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

mod csv;
mod derived;
mod error;
mod header;
mod json;
mod lines;
mod row;

use std::fmt;
use std::io::Read;

use crate::record::Command;
use csv::CsvRows;
pub use error::TraceError;
use header::Start;
use lines::{AnyLines, Lines};
use row::Row;

/// The longest row, in bytes of UTF-8 and with any line breaks inside quotes.
pub const MAX_ROW_LEN: usize = 1 << 20;

/// A stream of commands from CSV or JSON Lines, told apart by their content.
///
/// It buffers its input, and never waits for more than the next row needs.
/// CSV rows cost no allocation, unless one is longer than all before it.
pub struct TraceReader<R> {
    lines: Lines<R>,
    state: State,
    row: Row,
    command: Command,
}

enum State {
    Unread,
    Csv(Box<CsvRows>),
    JsonLines,
    Ended,
}

impl<R: Read> TraceReader<R> {
    /// Wraps `input`, and reads nothing yet.
    pub fn new(input: R) -> Self {
        Self {
            lines: Lines::new(input),
            state: State::Unread,
            row: Row::default(),
            command: Command::new(),
        }
    }

    /// The next row's command, or `None` at the end. The next call overwrites
    /// it, so the caller is free to change it.
    ///
    /// # Errors
    /// If the input cannot be read, or the header or the row is bad. An error
    /// ends the trace.
    pub fn next_command(&mut self) -> Result<Option<&mut Command>, TraceError> {
        let outcome = self.read_command();
        if !matches!(outcome, Ok(true)) {
            self.state = State::Ended;
        }
        Ok(outcome?.then_some(&mut self.command))
    }

    /// The line on which the latest row starts, counted from 1; 0 before the first.
    pub fn line(&self) -> u64 {
        self.row.line()
    }

    fn read_command(&mut self) -> Result<bool, TraceError> {
        let lines: &mut AnyLines<'_> = &mut self.lines;
        let has_row = match &mut self.state {
            State::Unread => {
                self.state = match header::find(lines)? {
                    Start::Empty => State::Ended,
                    Start::JsonLines => State::JsonLines,
                    Start::Csv(header) => {
                        self.row.expect_delimiter(header.delimiter);
                        State::Csv(Box::new(CsvRows::new(header)))
                    }
                };
                return self.read_command();
            }
            State::Csv(rows) => rows.read(lines, &mut self.row)?,
            State::JsonLines => json::read(lines, &mut self.row)?,
            State::Ended => false,
        };
        if has_row {
            self.command.clear();
            self.row.set_stored_fields(&mut self.command)?;
            derived::reconcile(&mut self.row, &mut self.command)?;
        }
        Ok(has_row)
    }
}

impl<R> fmt::Debug for TraceReader<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TraceReader").field("line", &self.row.line()).finish_non_exhaustive()
    }
}
