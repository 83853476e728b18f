//! Definitions from text: supplied, given or stored.

use std::path::Path;
use std::sync::Arc;

use super::definition::{Definition, Definitions};
use super::syntax;
use crate::{Error, Result, parameter_file};

impl Definitions {
    /// The supplied reports, of which `summary-by-file`, `commands-by-hour` and
    /// `exceptional-response-codes` start.
    pub fn supplied() -> Self {
        let mut supplied = Self::none();
        supplied
            .add_text(include_bytes!("supplied.reports"))
            .expect("the supplied reports are sound");
        supplied
    }

    /// Reads statements from a file of up to 1 MiB.
    ///
    /// # Errors
    /// As [`Self::add_text`], with the file's name.
    pub fn add_file(&mut self, path: impl AsRef<Path>) -> Result<()> {
        parameter_file::read(path.as_ref(), |bytes| self.add_text(bytes))
    }

    /// Reads statements in UTF-8, UTF-16 or EBCDIC. A report replaces one of the same name.
    ///
    /// # Errors
    /// At the first fault, whose line the message names. Nothing is added then.
    pub fn add_text(&mut self, bytes: &[u8]) -> Result<()> {
        let mut changed = self.clone();
        syntax::read(&parameter_file::lines(bytes)?, &mut changed)?;
        *self = changed;
        Ok(())
    }
}

impl Definition {
    /// The inverse of `text`.
    pub fn parse(text: &str) -> Result<Self> {
        let mut definitions = Definitions::none();
        definitions.add_text(text.as_bytes())?;
        let only =
            definitions.reports.pop().ok_or_else(|| Error::invalid("no report is defined"))?;
        Ok(Arc::unwrap_or_clone(only.0))
    }
}
