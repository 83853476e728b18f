//! Stands in for the history's writer in a build without SQLite, and refuses every repository.

use std::path::{Path, PathBuf};

use crate::report::{Definition, Definitions, Interval};
use crate::{Error, Result};

pub fn check(path: &Path, _: &[PathBuf]) -> Result<()> {
    Err(refusal(path))
}

fn refusal(path: &Path) -> Error {
    Error::invalid(format!(
        "repository {path:?} needs the feature `sqlite`, which this build lacks"
    ))
}

pub enum Writer {}

impl Writer {
    pub fn start(path: PathBuf, _: Vec<PathBuf>, _: &mut Definitions) -> Result<Self> {
        Err(refusal(&path))
    }

    pub fn store(&mut self, _: Interval) {}

    pub fn remember(&mut self, _: &Definition) {}

    pub fn close(self) -> Result<()> {
        match self {}
    }
}
