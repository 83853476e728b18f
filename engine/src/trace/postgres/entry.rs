//! One message of a log, whatever its format.

/// Who wrote it, and when. What the log does not tell is zero or empty.
#[derive(Debug, Default)]
pub struct Origin {
    pub line: u64,
    pub nanos: Option<u64>,
    pub pid: u32,
    pub user: String,
    pub database: String,
    pub application: String,
    pub host: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Log,
    Error,
    /// FATAL or PANIC, which may also come between two statements.
    Fatal,
    /// The statement that the message before it is about.
    Statement,
    Other,
}

impl Severity {
    pub fn named(word: &str) -> Option<Self> {
        Some(match word {
            "LOG" => Self::Log,
            "ERROR" => Self::Error,
            "FATAL" | "PANIC" => Self::Fatal,
            "STATEMENT" => Self::Statement,
            "DEBUG" | "INFO" | "NOTICE" | "WARNING" | "DETAIL" | "HINT" | "QUERY" | "CONTEXT"
            | "LOCATION" | "BACKTRACE" => Self::Other,
            _ => return None,
        })
    }
}

#[derive(Debug)]
pub struct Entry {
    pub origin: Origin,
    pub severity: Severity,
    pub sql_state: String,
    pub text: String,
}
