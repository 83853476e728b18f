//! What a reader should be told of a trace that can be read all the same.

use std::fmt::Display;

#[derive(Debug, Default)]
pub(super) struct Notices {
    kinds: Vec<&'static str>,
    pub untold: Vec<String>,
}

impl Notices {
    /// Only the first of each `kind` counts.
    pub fn once(&mut self, kind: &'static str, line: u64, text: impl Display) {
        if !self.kinds.contains(&kind) {
            self.kinds.push(kind);
            self.untold.push(format!("line {line}: {text}"));
        }
    }
}
