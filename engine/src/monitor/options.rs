//! Setting up a monitor.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use crossmem::{Address, Svc};

use super::{Monitor, history};
use crate::command_log::CommandLogOptions;
use crate::operator::Operator;
use crate::record::{Buffers, Cut, Record};
use crate::report::{Definitions, Memory, Report};
use crate::{Error, Result};

/// How long a holder of the command log has to show that it is running.
const HOLDER_PATIENCE: Duration = Duration::from_secs(3);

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
    pub(super) cut: Option<Cut>,
    /// Under what the repository notes the reports that an operator has started.
    pub(super) owner: String,
    /// Once it has been tried: `None` inside if the repository could not be read.
    memory: Option<Option<Memory>>,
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
            cut: None,
            owner: String::new(),
            memory: None,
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

    /// Cuts each buffer of what it is given at `buffer` bytes, and each record at `record`, within
    /// the limits that a nucleus has for these. By default only the nuclei cut.
    #[doc(alias = "REVLOGBMAX", alias = "REVLOGMAX")]
    pub fn cut(self, buffer: usize, record: usize) -> Self {
        Self { cut: Some(Cut { buffers: Buffers::ALL, each: buffer, total: record }), ..self }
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
        Monitor::start(self.with_alternates([]), 0, true)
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
        if let Some(fault) = self.cut.and_then(|cut| cut.fault()) {
            return Err(Error::invalid(fault));
        }
        self.command_log.iter().try_for_each(CommandLogOptions::check)?;
        self.repository.iter().try_for_each(|path| history::check(path, &self.alternates))
    }

    /// Call it before registering, for a monitor that may force out the target that `holder`
    /// speaks to. It makes sure that the command log is free, or that this target will let go of it.
    ///
    /// # Errors
    /// As [`Self::check`], and if any other process is writing the log, or a stopped one.
    pub fn take_over_from(mut self, holder: &Operator) -> Result<Self> {
        self.check()?;
        if let Some(log) = &mut self.command_log {
            log.take_over(|| {
                let shown = holder.clone().timeout(HOLDER_PATIENCE).command("DREPORTS").ok()?.json;
                // A released hub tells only that it has a log.
                let has_log = !shown["command_log_lost"].is_null();
                has_log.then(|| shown["command_log"].as_str().map(PathBuf::from))
            })?;
        }
        Ok(self)
    }

    /// For the hub or nucleus at this place. It waits a little for a locked repository, so call it
    /// before any record can be on its way.
    pub(crate) fn prepare(mut self, svc: &Svc, (address, nucid): &(Address, u16)) -> Self {
        self.owner = if *nucid == 0 { address.to_string() } else { format!("{address}-{nucid}") };
        self.memory = Some(self.recall());
        // Only the first outlasts a restart of the machine.
        self.with_alternates(state_folder().into_iter().chain([svc.dir().to_owned()]))
    }

    pub(super) fn recall(&mut self) -> Option<Memory> {
        let read = || history::recall(self.repository.as_ref()?, &self.owner);
        self.memory.take().unwrap_or_else(read)
    }

    /// Completes the alternate files, with one in each of the `last_resorts`.
    fn with_alternates(mut self, last_resorts: impl IntoIterator<Item = PathBuf>) -> Self {
        let Some(repository) = &self.repository else { return self };
        if self.alternates.is_empty() {
            let mut beside = repository.clone().into_os_string();
            beside.push(".alt");
            self.alternates.push(beside.into());
        }
        let path = std::path::absolute(repository).unwrap_or_default();
        let name =
            format!("history-{:08x}.alt", crc32fast::hash(path.as_os_str().as_encoded_bytes()));
        self.alternates.extend(last_resorts.into_iter().map(|folder| folder.join(&name)));
        self
    }

    /// Once it has been [prepared](Self::prepare).
    pub(crate) fn start_as(self, id: u16, may_wait: bool) -> Result<Monitor> {
        Monitor::start(self, id, may_wait)
    }
}

/// A service's own, or else the user's.
fn state_folder() -> Option<PathBuf> {
    let folder = |name| {
        let first = std::env::split_paths(&std::env::var_os(name)?).next();
        first.filter(|path| path.is_absolute())
    };
    let home = || Some(folder("HOME")?.join(".local/state"));
    let ours = |state: PathBuf| state.join("crossmem");
    folder("STATE_DIRECTORY").or_else(|| folder("XDG_STATE_HOME").or_else(home).map(ours))
}

impl fmt::Debug for MonitorOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MonitorOptions")
            .field("repository", &self.repository)
            .finish_non_exhaustive()
    }
}
