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
mod metrics;
mod options;
mod restoring;
mod running;
mod worker;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use options::Exits;
pub use options::MonitorOptions;
use running::{Content, Running};
pub(crate) use worker::{Answer, Worker};

use crate::command_log::Writer as LogWriter;
#[cfg(feature = "sqlite")]
use crate::history;
use crate::record::{Buffers, Cut, FIXED_LEN, Record};
use crate::report::{Definition, Definitions, Interval, Report};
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
    pub(crate) worker: Worker,
    cut: Cut,
    /// The longest record that the cut is sure to leave whole.
    uncut_len: usize,
    scratch: Vec<u8>,
    has_asked_for_tick: bool,
    /// Whether the nuclei must be given new orders.
    has_changed: bool,
    /// The buffers that a command log has cut, of those that a report needs.
    cut_by_log: Buffers,
}

impl Monitor {
    fn start(mut options: MonitorOptions, id: u16, may_wait: bool) -> Result<Self> {
        options.check()?;
        let memory = options.recall();
        let MonitorOptions { definitions, owner, cut, .. } = options;
        let log = options.command_log.map(|log| LogWriter::start(log, may_wait)).transpose()?;
        let history = options.repository.map(|repository| {
            history::Writer::start(repository, options.alternates, owner, &definitions, &memory)
        });
        let mut monitor = Self {
            id,
            reports: Vec::new(),
            history: history.transpose()?,
            definitions,
            interval_seconds: options.interval.as_secs().min(u32::MAX.into()),
            log,
            exits: options.exits,
            worker: Worker::default(),
            cut: cut.unwrap_or(Cut { buffers: Buffers::ALL, each: usize::MAX, total: usize::MAX }),
            uncut_len: cut.map_or(usize::MAX, |cut| FIXED_LEN + cut.each),
            scratch: Vec::new(),
            has_asked_for_tick: false,
            has_changed: false,
            cut_by_log: Buffers::default(),
        };
        let starting = monitor.definitions.reports.iter().filter(|report| report.1);
        monitor.reports = starting.map(|report| monitor.begin(&report.0)).collect();
        memory.into_iter().for_each(|memory| monitor.restore(memory));
        Ok(monitor)
    }

    fn begin(&self, definition: &Arc<Definition>) -> Running {
        let is_stored = self.history.is_some() && definition.has_history;
        Running::new(Arc::clone(definition), is_stored || self.exits.summary.is_some())
    }

    /// Gives a record to each running report, and to the command log.
    pub fn add(&mut self, record: &Record<'_>) {
        if record.encoded_len() <= self.uncut_len {
            self.add_whole(record);
        } else {
            self.add_cut(record);
        }
    }

    #[inline(never)]
    fn add_cut(&mut self, record: &Record<'_>) {
        let (excerpt, mut copy) = (self.cut.apply(*record), std::mem::take(&mut self.scratch));
        copy.resize(excerpt.len, 0);
        excerpt.write_to(&mut copy);
        // It fails only if the sender has changed the record meanwhile.
        Record::parse(&copy).iter().for_each(|record| self.add_whole(record));
        self.scratch = copy;
    }

    #[inline(always)]
    fn add_whole(&mut self, record: &Record<'_>) {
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
            let cut = log.add(record);
            self.note_cut(cut, "a batch run on it will differ from the running reports");
        }
    }

    /// Like [`Self::add`], for a record from a command log. It logs a warning the first time that
    /// a report needs a buffer which that log has cut.
    pub fn add_logged(&mut self, record: &Record<'_>) {
        self.add(record);
        self.note_cut(record.cut_by_log(), "these reports can differ from the running ones");
    }

    fn note_cut(&mut self, cut: Buffers, outcome: &str) {
        if self.cut_by_log.union(cut) == self.cut_by_log {
            return;
        }
        let needed = cut.common(self.buffers_of_reports(None));
        if self.cut_by_log.union(needed) != self.cut_by_log {
            self.cut_by_log = self.cut_by_log.union(needed);
            tracing::warn!(
                "the command log has cut or left out {}, so {outcome}; to keep more, see \
                 CLOGBMAX, CLOGMAX and --clog-buffers, or LOGRB and its like in a deck",
                needed.names()
            );
        }
    }

    /// Passes on the command log's records, and ends the intervals that are over. Call it
    /// soon after adding records, and again at the time that it gives.
    pub fn tick(&mut self) -> Option<Instant> {
        self.has_asked_for_tick = false;
        self.log.iter_mut().for_each(LogWriter::pass_on);
        self.restore_late();
        let now = unix_time();
        for index in 0..self.reports.len() {
            let report = &mut self.reports[index];
            if report.has_news() {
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
        let report = &mut self.reports[index];
        let Some(totals) = report.end_interval() else { return };
        let (definition, hub, now) =
            (Arc::clone(&report.definition), self.id, unix_time().as_secs());
        let (began, ends) = report.interval.take().unwrap_or((now, now + 1));
        let ended = ends.min(now + 1).max(began + 1);
        let history = self.history.as_ref().filter(|_| definition.has_history).map(|h| h.inlet());
        let text = definition.text.clone();
        let store = move |totals| {
            if let Some(store) = history {
                store(Interval { definition: text, hub, began, ended, totals });
            }
        };
        if let Some(exit) = &mut self.exits.summary {
            self.worker.catch_up();
            let totals = totals();
            exit(&totals.report(&definition));
            store(totals);
        } else {
            self.worker.run(move || store(totals()));
        }
    }

    /// A report that has been started, as it stands.
    ///
    /// # Errors
    /// If there is no such report, or it has not been started.
    pub fn report(&self, name: &str) -> Result<Report> {
        self.worker.catch_up();
        self.find(name).map(|index| self.reports[index].read_copy())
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
        logged.union(self.buffers_of_reports(dbid))
    }

    fn buffers_of_reports(&self, dbid: Option<u16>) -> Buffers {
        let covering = self.reports.iter().filter(|report| report.covers(dbid));
        covering.fold(Buffers::default(), |buffers, report| buffers.union(report.buffers))
    }

    /// The rules of each running report, or `None` if every record is needed. Leaving one out
    /// only lets more records through.
    pub(crate) fn filter(&self) -> Option<Vec<Vec<Rule>>> {
        let rules = |report: &Running| {
            let rules = report.definition.rules.iter();
            Vec::from_iter(rules.filter(|rule| rule.suits_every_nucleus()).cloned())
        };
        let rules = Vec::from_iter(self.reports.iter().filter(|one| !one.is_stopped).map(rules));
        (self.log.is_none() && !rules.iter().any(Vec::is_empty)).then_some(rules)
    }

    /// Whether reports have started or stopped since the last call.
    pub(crate) fn take_change(&mut self) -> bool {
        self.restore_late();
        std::mem::take(&mut self.has_changed)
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
        self.worker.catch_up();
        self.history.take().into_iter().try_for_each(history::Writer::close)?;
        Ok(self.reports.iter_mut().map(|report| report.read_later()()).collect())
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
