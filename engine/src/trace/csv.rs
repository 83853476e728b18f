//! Reads the rows of a CSV trace.

use std::fmt::Display;

use super::TraceError;
use super::cells::Cells;
use super::header::Header;
use super::lines::AnyLines;
use super::row::Row;

pub(super) struct CsvRows {
    header: Header,
    cells: Cells,
    /// Since the last footer.
    rows: u64,
}

impl CsvRows {
    pub fn new(header: Header) -> Self {
        Self { cells: Cells::new(header.delimiter), header, rows: 0 }
    }

    /// Fills `row` from the next row that has data; false at the end.
    pub fn read(&mut self, lines: &mut AnyLines<'_>, row: &mut Row) -> Result<bool, TraceError> {
        while lines.advance_past_blanks()? {
            if self.skips(lines.current().trim()) {
                continue;
            }
            row.start(lines.number());
            self.rows += 1;
            let count = self.read_values(lines, row)?;
            let expected = self.header.columns.len();
            if row.is_blank() || (count >= expected && row.repeats_header()) {
                continue;
            }
            if count < expected {
                let cause =
                    format!("the row ends after {count} of the header's {expected} columns");
                return Err(TraceError::in_column(
                    row.line(),
                    self.header.name(count, &(count + 1)),
                    cause,
                ));
            }
            return Ok(true);
        }
        Ok(false)
    }

    /// The header again, or psql's rule under it or its footer. With one column these could be data.
    fn skips(&mut self, line: &str) -> bool {
        let has_several = self.header.columns.len() > 1;
        let footer = || {
            let (count, word) = line.strip_prefix('(')?.strip_suffix(')')?.split_once(' ')?;
            count.parse::<u64>().ok().filter(|_| word.chars().all(char::is_alphabetic))
        };
        if footer().is_some_and(|count| has_several || count == self.rows) {
            self.rows = 0;
            return true;
        }
        let is_rule = || line.contains("-+-") && line.bytes().all(|byte| b"-+".contains(&byte));
        has_several && (line == self.header.line || (line.starts_with('-') && is_rule()))
    }

    /// Returns how many values the row has, empty ones included.
    fn read_values(
        &mut self,
        lines: &mut AnyLines<'_>,
        row: &mut Row,
    ) -> Result<usize, TraceError> {
        self.cells.start_row();
        let mut surplus = None;
        for count in 1.. {
            let line = lines.number();
            let cell = self.cells.next(lines, self.header.name(count - 1, &count))?;
            let is_null = !cell.is_quoted && matches!(cell.text, "NULL" | "\\N");
            match self.header.columns.get(count - 1) {
                Some(Some(columns)) if is_null || columns.is_empty() => row.ignore(cell.text),
                Some(Some(columns)) => {
                    columns.iter().for_each(|&one| row.push(one, cell.text, line))
                }
                _ if cell.text.trim().is_empty() || surplus.is_some() => {}
                _ => {
                    let cause = "the header has no name for this column; name it, or put quotes \
                                 around a value that contains the delimiter";
                    surplus = Some(TraceError::in_value(line, count, cell.text, cause));
                }
            }
            if cell.ends_row {
                return surplus.map_or(Ok(count), Err);
            }
        }
        unreachable!("a row has a limit")
    }
}

impl Header {
    /// A column's field, or else its `number`.
    fn name<'a>(&'a self, index: usize, number: &'a usize) -> &'a dyn Display {
        let first = self.columns.get(index).and_then(|columns| columns.as_ref()?.first());
        first.map_or(number, |column| &column.field)
    }
}
