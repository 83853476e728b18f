//! A line of progress on standard error, if that is a terminal.

use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

const REFRESH: Duration = Duration::from_millis(100);

pub struct Progress {
    /// `None` without a terminal.
    next_refresh: Option<Instant>,
    is_shown: bool,
}

impl Progress {
    pub fn new() -> Self {
        Self { next_refresh: std::io::stderr().is_terminal().then(Instant::now), is_shown: false }
    }

    /// `bytes` are those that have been read, and all, if that is known.
    pub fn show(&mut self, records: u64, bytes: Option<(u64, u64)>) {
        if self.next_refresh.take_if(|due| *due <= Instant::now()).is_some() {
            (self.next_refresh, self.is_shown) = (Some(Instant::now() + REFRESH), true);
            let share =
                bytes.map(|(done, all)| format!(", {}%", (100 * done / all.max(1)).min(100)));
            let _ =
                write!(std::io::stderr(), "\r\x1b[K{records} records{}", share.unwrap_or_default());
        }
    }

    pub fn clear(&mut self) {
        if std::mem::take(&mut self.is_shown) {
            let _ = write!(std::io::stderr(), "\r\x1b[K");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.clear();
    }
}
