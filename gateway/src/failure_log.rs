//! Warnings about what is tried again and again.

use std::collections::VecDeque;

/// Attempts can fail in several ways by turns, as with one server after another.
const REMEMBERED: usize = 8;

/// Logs each failure once, until it is cleared.
#[derive(Debug, Default)]
pub struct FailureLog(VecDeque<String>);

impl FailureLog {
    pub fn warn(&mut self, text: String) {
        if !self.0.contains(&text) {
            tracing::warn!("{text}");
            self.0.truncate(REMEMBERED - 1);
            self.0.push_front(text);
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
