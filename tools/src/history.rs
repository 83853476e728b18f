//! `crossmem history`

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use crossmem::Error;
use crossmem_engine::history::{History, Selection};
use crossmem_engine::record::{Field, Value};

use crate::flags;
use crate::output::OutputFlags;

#[derive(Debug, clap::Subcommand)]
pub enum Action {
    /// Print a report over its stored intervals. Without a report, list what is stored
    View {
        #[command(flatten)]
        scope: Scope,
        /// Keep each interval's rows apart
        #[arg(long, requires = "report")]
        intervals: bool,
        #[command(flatten)]
        output: OutputFlags,
    },
    /// Merge intervals into longer ones. No total changes
    Compress {
        #[command(flatten)]
        scope: Scope,
        /// The length of the new intervals
        #[arg(long, value_name = "SECONDS", default_value_t = 86_400, value_parser = clap::value_parser!(u64).range(1..))]
        into: u64,
    },
    /// Delete intervals
    Delete {
        #[command(flatten)]
        scope: Scope,
        /// Delete everything
        #[arg(long, conflicts_with_all = ["report", "hub", "from", "before"])]
        all: bool,
    },
}

#[derive(Debug, clap::Args)]
pub struct Scope {
    /// The SQLite file
    repository: PathBuf,
    /// Only this report, such as summary-by-file
    report: Option<String>,
    /// Only what this hub or nucleus stored
    #[arg(long, value_name = "ID", value_parser = flags::id())]
    hub: Option<u16>,
    /// Only intervals that began at or after this time, such as 2026-03-31T13:00Z
    #[arg(long, value_name = "TIME", value_parser = time)]
    from: Option<SystemTime>,
    /// Only intervals that began before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    before: Option<SystemTime>,
}

fn time(text: &str) -> Result<SystemTime> {
    if ["GMT+", "GMT-", "UTC+", "UTC-"].iter().any(|zone| text.to_ascii_uppercase().contains(zone))
    {
        crossmem_svcd::say!("crossmem: {text:?} is ambiguous; + is read as east of Greenwich");
    }
    match Field::StartTime.parse_value(text) {
        Ok(Value::Time(time)) => Ok(time),
        _ => bail!("expected a time such as 2026-03-31, or 2026-03-31T13:00Z"),
    }
}

impl Scope {
    fn open(&self) -> Result<(History, Selection)> {
        let selection = self.report.iter().fold(Selection::default(), Selection::report);
        let selection = self.hub.into_iter().fold(selection, Selection::hub);
        let selection = self.from.into_iter().fold(selection, Selection::from);
        let selection = self.before.into_iter().fold(selection, Selection::before);
        Ok((History::open(&self.repository)?, selection))
    }
}

pub fn run(action: &Action) -> Result<()> {
    match action {
        Action::View { scope, intervals, output } => {
            let (mut history, selection) = scope.open()?;
            history.catch_up().unwrap_or_else(|error| crossmem_svcd::say!("crossmem: {error}"));
            let shown = match scope.report {
                None => history.list(),
                Some(_) if *intervals => {
                    return output.print_pages(history.interval_pages(&selection)?);
                }
                Some(_) => history.view(&selection),
            };
            return output.print(&[shown?]);
        }
        Action::Compress { scope, into } => {
            let (mut history, selection) = scope.open()?;
            let (before, after) = history.compress(&selection, Duration::from_secs(*into))?;
            writeln!(std::io::stdout(), "{before} intervals are now {after}")?;
        }
        Action::Delete { scope, all } => {
            if let (Scope { report: None, hub: None, from: None, before: None, .. }, false) =
                (scope, all)
            {
                return Err(Error::Invalid(
                    "say what to delete: a report, --hub, --from, --before or --all".into(),
                )
                .into());
            }
            let (mut history, selection) = scope.open()?;
            writeln!(std::io::stdout(), "{} intervals are deleted", history.delete(&selection)?)?;
        }
    }
    Ok(())
}
