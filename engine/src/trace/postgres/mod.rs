//! Reads PostgreSQL's logs: stderr, csvlog and jsonlog.

mod entry;
mod sessions;
mod statement;
mod stderr;
mod structured;
mod time;

use entry::Entry;
use sessions::Sessions;
use stderr::Stderr;

use super::TraceError;
use super::cells::Cells;
use super::lines::{AnyLines, Limits};
use crate::record::Command;

/// The longest entry of csvlog and jsonlog. One of stderr is cut.
const MAX_ENTRY_LEN: usize = 256 << 20;
pub(super) const FOREIGN_LINES: &str = "lines that are no entry of PostgreSQL's are ignored";
const NO_TEXT: &str = "this duration has no statement, and counts under an empty one. Parse and bind \
    then count too; log_statement = all, or log_duration = off, prevents that";
const NO_STATEMENTS: &str = "this PostgreSQL log has no statements; set log_min_duration_statement, \
    and lc_messages to C or English";

pub(super) enum Layout {
    Stderr(Box<Stderr>),
    Csv(Box<Cells>),
    Json,
}

impl Layout {
    /// If the line begins an entry.
    pub fn of(line: &str) -> Option<Self> {
        if structured::is_json(line) {
            Some(Self::Json)
        } else if let Some(delimiter) = structured::csv_delimiter(line) {
            Some(Self::Csv(Box::new(Cells::new(delimiter))))
        } else {
            stderr::is_entry(line).then(|| Self::Stderr(Box::default()))
        }
    }
}

pub(super) struct Postgres {
    layout: Layout,
    sessions: Sessions,
    /// How the input has ended. What was held until then comes first.
    end: Option<Result<(), TraceError>>,
    has_statements: bool,
}

impl Postgres {
    pub fn new(layout: Layout, lines: &mut AnyLines<'_>) -> Self {
        lines.limits = match layout {
            Layout::Stderr(_) => Limits { cuts: true, ends_at_cr: lines.after_cr, ..lines.limits },
            _ => Limits { max_len: MAX_ENTRY_LEN, ..lines.limits },
        };
        Self { layout, sessions: Sessions::default(), end: None, has_statements: false }
    }

    /// Fills `command` from the next statement, and gives its line; `None` at the end.
    pub fn read(
        &mut self,
        lines: &mut AnyLines<'_>,
        command: &mut Command,
    ) -> Result<Option<u64>, TraceError> {
        loop {
            if let Some(statement) = self.sessions.next_finished() {
                statement.describe(command, &mut lines.notices);
                if statement.is_bare {
                    lines.notices.once("bare", statement.origin.line, NO_TEXT);
                }
                self.has_statements = true;
                return Ok(Some(statement.origin.line));
            }
            if let Some(end) = self.end.take() {
                lines.notices.untold.extend((!self.has_statements).then(|| NO_STATEMENTS.into()));
                lines.notices.untold.extend(self.sessions.notice());
                return end.map(|()| None);
            }
            match self.read_on(lines) {
                Ok(true) => {}
                Err(error) if !error.is_fatal => return Err(error),
                end => {
                    self.finish_entry();
                    self.sessions.finish();
                    self.end = Some(end.map(drop));
                }
            }
        }
    }

    /// False at the end.
    fn read_on(&mut self, lines: &mut AnyLines<'_>) -> Result<bool, TraceError> {
        if lines.is_quiet()? {
            self.finish_entry();
            self.sessions.pause();
            return Ok(true);
        }
        if !lines.advance()? {
            return Ok(false);
        }
        let take = |entry: Entry| self.sessions.take(entry);
        match &mut self.layout {
            Layout::Stderr(log) => log.read(lines).into_iter().for_each(take),
            _ if lines.current().trim().is_empty() => {}
            Layout::Csv(cells) => structured::read_csv(cells, lines)?.for_each(take),
            Layout::Json => structured::read_json(lines)?.for_each(take),
        }
        Ok(true)
    }

    fn finish_entry(&mut self) {
        if let Layout::Stderr(log) = &mut self.layout {
            log.finish().into_iter().for_each(|entry| self.sessions.take(entry));
        }
    }
}
