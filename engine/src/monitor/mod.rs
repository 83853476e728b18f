//! What becomes of records: reports, their history, and a command log. A hub has a monitor,
//! a nucleus can have one, and a program can feed one itself.
//!
//! ```
//! use crossmem_engine::{monitor::MonitorOptions, record::Command};
//!
//! let mut monitor = MonitorOptions::default().start()?;
//! monitor.add(&Command::new().set_code(*b"L3").set_file(12).as_record());
//! assert_eq!(monitor.report("summary-by-file")?.rows().len(), 1);
//! # Ok::<(), crossmem_engine::Error>(())
//! ```

mod commands;
#[cfg(not(feature = "sqlite"))]
#[path = "no_history.rs"]
mod history;
mod options;
mod running;

use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use options::Exits;
pub use options::MonitorOptions;
use running::{Content, Running};

use crate::command_log::Writer as LogWriter;
#[cfg(feature = "sqlite")]
use crate::history;
use crate::record::{Buffers, Record};
use crate::report::{Definitions, Interval, Report};
use crate::rule::Rule;
use crate::{Error, Result};

/// The most time for which a record waits for its first tick.
pub(crate) const TICK_DELAY: Duration = Duration::from_millis(50);

/// Runs reports over records.
pub struct Monitor {
    id: u16,
    definitions: Definitions,
    reports: Vec<Running>,
    interval_seconds: u64,
    history: Option<history::Writer>,
    log: Option<LogWriter>,
    exits: Exits,
    has_asked_for_tick: bool,
}

impl Monitor {
    fn start(
        mut options: MonitorOptions,
        id: u16,
        last_resort: Option<PathBuf>,
        may_wait: bool,
    ) -> Result<Self> {
        options.check()?;
        let history = options.repository.map(|repository| {
            if options.alternates.is_empty() {
                let mut beside = repository.clone().into_os_string();
                beside.push(".alt");
                options.alternates.push(beside.into());
            }
            options.alternates.extend(last_resort);
            history::Writer::start(repository, options.alternates, &mut options.definitions)
        });
        let starting = options.definitions.reports.iter().filter(|report| report.1);
        Ok(Self {
            id,
            reports: starting.map(|report| Running::new(report.0.clone())).collect(),
            history: history.transpose()?,
            definitions: options.definitions,
            interval_seconds: options.interval.as_secs().min(u32::MAX.into()),
            log: options.command_log.map(|log| LogWriter::start(log, may_wait)).transpose()?,
            exits: options.exits,
            has_asked_for_tick: false,
        })
    }

    /// Gives a record to each running report, and to the command log.
    pub fn add(&mut self, record: &Record<'_>) {
        for report in self.reports.iter_mut().filter(|report| report.wants(record)) {
            report.records += 1;
            match &mut report.content {
                Content::Summary(summary) => summary.add(record),
                Content::Detail(detail) => {
                    let name = &report.definition.name;
                    if self.exits.detail.as_mut().is_none_or(|exit| exit(name, record)) {
                        detail.add(record);
                    }
                }
            }
        }
        if let Some(log) = &mut self.log
            && self.exits.logging.as_mut().is_none_or(|exit| exit(record))
        {
            log.add(record);
        }
    }

    /// Passes on the command log's records, and ends the intervals that are over. Call it
    /// soon after adding records, and again at the time that it gives.
    pub fn tick(&mut self) -> Option<Instant> {
        self.has_asked_for_tick = false;
        self.log.iter_mut().for_each(LogWriter::pass_on);
        let now = unix_time();
        for index in 0..self.reports.len() {
            let report = &mut self.reports[index];
            let has_news =
                matches!(&report.content, Content::Summary(summary) if summary.has_news());
            if has_news && (self.history.is_some() || self.exits.summary.is_some()) {
                let length = report.definition.interval.map_or(self.interval_seconds, u64::from);
                let start = now.as_secs() / length * length;
                let (began, ends) = *report.interval.get_or_insert((start, start + length));
                // The clock may also have been put back.
                if !(began..ends).contains(&now.as_secs()) {
                    self.end_interval(index);
                }
            }
        }
        let next = self
            .reports
            .iter()
            .filter_map(|report| report.interval)
            .map(|interval| interval.1)
            .min();
        next.map(|ends| Instant::now() + Duration::from_secs(ends).saturating_sub(now))
    }

    /// True once between two ticks, if records need any.
    pub(crate) fn asks_for_tick(&mut self) -> bool {
        let needs_ticks =
            self.log.is_some() || self.history.is_some() || self.exits.summary.is_some();
        needs_ticks && !std::mem::replace(&mut self.has_asked_for_tick, true)
    }

    fn end_interval(&mut self, index: usize) {
        let Running { content: Content::Summary(summary), definition, interval, .. } =
            &mut self.reports[index]
        else {
            return;
        };
        if !summary.has_news() {
            return;
        }
        let (totals, now) = (summary.end_interval(), unix_time().as_secs());
        let (began, ends) = interval.take().unwrap_or((now, now + 1));
        self.exits.summary.iter_mut().for_each(|exit| exit(&totals.report(definition)));
        if let Some(history) = self.history.as_mut().filter(|_| definition.has_history) {
            let ended = ends.min(now + 1).max(began + 1);
            history.store(Interval {
                definition: definition.text.clone(),
                hub: self.id,
                began,
                ended,
                totals,
            });
        }
    }

    /// A report that has been started, as it stands.
    ///
    /// # Errors
    /// If there is no such report, or it has not been started.
    pub fn report(&self, name: &str) -> Result<Report> {
        self.find(name).map(|index| self.reports[index].report())
    }

    fn find(&self, name: &str) -> Result<usize> {
        let known = &self.definitions.reports[self.definitions.position(name)?].0.name;
        let index = self.reports.iter().position(|report| report.definition.name == *known);
        index.ok_or_else(|| {
            Error::invalid(format!("{known} has not been started; use START={known}"))
        })
    }

    /// The buffers that are needed of database `dbid`'s records, or of any's if that is `None`.
    pub(crate) fn buffers(&self, dbid: Option<u16>) -> Buffers {
        let logged = self.log.as_ref().map(LogWriter::buffers).unwrap_or_default();
        let covering = self.reports.iter().filter(|report| report.covers(dbid));
        covering.fold(logged, |buffers, report| buffers.union(report.buffers))
    }

    /// The rules of each running report, or `None` if every record is needed.
    pub(crate) fn filter(&self) -> Option<Vec<Vec<Rule>>> {
        let rules = self
            .reports
            .iter()
            .filter(|report| !report.is_stopped)
            .map(|report| &report.definition.rules);
        let wants_all = self.log.is_some() || rules.clone().any(Vec::is_empty);
        (!wants_all).then(|| rules.cloned().collect())
    }

    /// How many reports run for all databases, and how many for this one alone.
    pub(crate) fn count_reports(&self, dbid: u16) -> [usize; 2] {
        let running = || self.reports.iter().filter(|report| !report.is_stopped);
        [None, Some(dbid)]
            .map(|target| running().filter(|report| report.definition.target == target).count())
    }

    /// Saves the history, closes the command log, and gives the reports. Dropping a monitor
    /// instead loses the present interval.
    ///
    /// # Errors
    /// If some history could be saved nowhere.
    pub fn close(mut self) -> Result<Vec<Report>> {
        (0..self.reports.len()).for_each(|index| self.end_interval(index));
        self.log.take().into_iter().for_each(LogWriter::close);
        self.history.take().into_iter().try_for_each(history::Writer::close)?;
        Ok(self.reports.iter().map(Running::report).collect())
    }
}

fn unix_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

impl std::fmt::Debug for Monitor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Monitor").field("id", &self.id).finish_non_exhaustive()
    }
}
