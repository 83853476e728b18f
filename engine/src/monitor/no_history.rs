//! Stands in for the history's writer in a build without SQLite, and refuses every repository.

use std::path::{Path, PathBuf};

use crate::report::{Change, Definitions, Interval, Memory};
use crate::{Error, Result};

pub fn check(path: &Path, _: &[PathBuf]) -> Result<()> {
    Err(refusal(path))
}

fn refusal(path: &Path) -> Error {
    Error::invalid(format!(
        "repository {path:?} needs the feature `sqlite`, which this build lacks"
    ))
}

pub fn recall(_: &Path, _: &str) -> Option<Memory> {
    None
}

pub enum Writer {}

impl Writer {
    pub fn start(
        path: PathBuf,
        _: Vec<PathBuf>,
        _: String,
        _: &Definitions,
        _: &Option<Memory>,
    ) -> Result<Self> {
        Err(refusal(&path))
    }

    pub fn inlet(&self) -> fn(Interval) {
        match *self {}
    }

    pub fn note(&self, _: Change) {}

    pub fn late_memory(&self) -> Option<Memory> {
        None
    }

    pub fn close(self) -> Result<()> {
        match self {}
    }
}
