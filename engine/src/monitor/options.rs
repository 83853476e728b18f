//! Setting up a monitor.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use crossmem::Svc;

use super::{Monitor, history};
use crate::command_log::CommandLogOptions;
use crate::record::Record;
use crate::report::{Definitions, Report};
use crate::{Error, Result};

type DetailExit = Box<dyn FnMut(&str, &Record<'_>) -> bool + Send>;
type SummaryExit = Box<dyn FnMut(&Report) + Send>;
type LoggingExit = Box<dyn FnMut(&Record<'_>) -> bool + Send>;

#[derive(Default)]
pub(super) struct Exits {
    pub detail: Option<DetailExit>,
    pub summary: Option<SummaryExit>,
    pub logging: Option<LoggingExit>,
}

/// What a monitor does with records. The default is to run the three autostarted reports.
///
/// The exits run on the thread that adds the records, so a slow one holds them up.
#[must_use]
pub struct MonitorOptions {
    pub(super) definitions: Definitions,
    pub(super) repository: Option<PathBuf>,
    pub(super) alternates: Vec<PathBuf>,
    pub(super) interval: Duration,
    pub(super) command_log: Option<CommandLogOptions>,
    pub(super) exits: Exits,
}

impl Default for MonitorOptions {
    fn default() -> Self {
        Self {
            definitions: Definitions::supplied(),
            repository: None,
            alternates: Vec::new(),
            interval: Duration::from_secs(60),
            command_log: None,
            exits: Exits::default(),
        }
    }
}

impl MonitorOptions {
    /// The reports that it knows, and those that start with it.
    pub fn reports(self, definitions: Definitions) -> Self {
        Self { definitions, ..self }
    }

    /// The SQLite file in which to keep the summaries' history. It is created if need be.
    /// Without the `sqlite` feature, a monitor that is given one does not start.
    pub fn repository(self, path: impl Into<PathBuf>) -> Self {
        Self { repository: Some(path.into()), ..self }
    }

    /// Where history goes while the repository cannot be written. The default is the
    /// repository's name with `.alt` added.
    #[doc(alias = "RVUALT")]
    pub fn alternate(self, path: impl Into<PathBuf>) -> Self {
        Self { alternates: vec![path.into()], ..self }
    }

    /// How often summaries are stored, in whole seconds. The default is a minute.
    pub fn interval(self, interval: Duration) -> Self {
        Self { interval, ..self }
    }

    /// Also writes every record to a command log.
    pub fn command_log(self, log: CommandLogOptions) -> Self {
        Self { command_log: Some(log), ..self }
    }

    /// Shows `exit` each record that a detail report accepts, with the report's name.
    /// The report leaves it out if the answer is false.
    pub fn detail_exit(
        mut self,
        exit: impl FnMut(&str, &Record<'_>) -> bool + Send + 'static,
    ) -> Self {
        self.exits.detail = Some(Box::new(exit));
        self
    }

    /// Shows `exit` each interval of each summary report as it ends.
    pub fn summary_exit(mut self, exit: impl FnMut(&Report) + Send + 'static) -> Self {
        self.exits.summary = Some(Box::new(exit));
        self
    }

    /// Shows `exit` each record before it goes into the command log, which leaves it out
    /// if the answer is false.
    pub fn logging_exit(mut self, exit: impl FnMut(&Record<'_>) -> bool + Send + 'static) -> Self {
        self.exits.logging = Some(Box::new(exit));
        self
    }

    /// Starts a monitor that the program feeds itself.
    ///
    /// # Errors
    /// If a file holds something else, or is of a later version. A repository that is
    /// only locked or unwritable is no error.
    pub fn start(self) -> Result<Monitor> {
        Monitor::start(self, 0, None, true)
    }

    /// Finds what would keep a monitor from starting, and takes over nothing. Call it before
    /// forcing another hub or nucleus out.
    ///
    /// # Errors
    /// As [`Self::start`].
    pub fn check(&self) -> Result<()> {
        if self.interval < Duration::from_secs(1) {
            return Err(Error::invalid("the interval must be at least a second"));
        }
        self.command_log.iter().try_for_each(CommandLogOptions::check)?;
        self.repository.iter().try_for_each(|path| history::check(path, &self.alternates))
    }

    /// For the hub or nucleus with this ID, which can fall back on its runtime folder.
    pub(crate) fn start_as(self, id: u16, svc: &Svc, may_wait: bool) -> Result<Monitor> {
        let path = self.repository.as_ref().and_then(|path| std::path::absolute(path).ok());
        let path = crc32fast::hash(path.unwrap_or_default().as_os_str().as_encoded_bytes());
        let last_resort = svc.dir().join(format!("history-{path:08x}.alt"));
        Monitor::start(self, id, Some(last_resort), may_wait)
    }
}

impl fmt::Debug for MonitorOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MonitorOptions")
            .field("repository", &self.repository)
            .finish_non_exhaustive()
    }
}
