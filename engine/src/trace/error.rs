//! Where and why a trace cannot be read.

use std::{fmt, io};

use crate::printable::{decode, quote};

/// A trace that cannot be read. The message names the line and the cause, and
/// the column and value where there is one. It holds no control characters.
#[derive(Debug, thiserror::Error)]
#[error("line {line}{detail}")]
pub struct TraceError {
    line: u64,
    detail: String,
    io_kind: Option<io::ErrorKind>,
    /// Whether it is unclear where the next row begins.
    pub(super) is_fatal: bool,
}

impl TraceError {
    #[cold]
    pub(super) fn in_line(line: u64, cause: impl fmt::Display) -> Self {
        Self { line, detail: format!(": {cause}"), io_kind: None, is_fatal: false }
    }

    #[cold]
    pub(super) fn in_column(
        line: u64,
        column: impl fmt::Display,
        cause: impl fmt::Display,
    ) -> Self {
        Self { line, detail: format!(", column {column}: {cause}"), io_kind: None, is_fatal: false }
    }

    #[cold]
    pub(super) fn in_value(
        line: u64,
        column: impl fmt::Display,
        value: &str,
        cause: impl fmt::Display,
    ) -> Self {
        let value = quote(&decode(&super::stray_bytes::restore(value.as_bytes())));
        Self::in_column(line, format_args!("{column}, value {value}"), cause)
    }

    #[cold]
    pub(super) fn unreadable(line: u64, error: &io::Error) -> Self {
        let cause = format!("cannot read the trace: {error}");
        Self { io_kind: Some(error.kind()), ..Self::in_line(line, cause).fatal() }
    }

    pub(super) fn fatal(self) -> Self {
        Self { is_fatal: true, ..self }
    }

    /// The physical line, counted from 1.
    pub fn line(&self) -> u64 {
        self.line
    }

    /// The kind of I/O error, if reading failed; `None` if the content is bad.
    pub fn io_error_kind(&self) -> Option<io::ErrorKind> {
        self.io_kind
    }
}
