//! The hub: a target that reads log records in place, and keeps reports on them.

mod query;

use std::time::Duration;

use crossmem::{Error, Request, Result, Stopper, Target, TargetOptions};
pub use query::fetch_report;
use query::{Answer, Desk, Question};

use crate::record::Record;
use crate::report::Summary;

/// Short enough that the default pool outlasts it at 80,000 records a second.
const WAKE_INTERVAL: Duration = Duration::from_millis(1);

/// Serves any number of nuclei.
pub struct Hub {
    target: Target,
    summary: Summary,
    totals: Totals,
    desk: Desk,
}

/// What a hub has received.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Totals {
    /// Log records.
    pub records: u64,
    /// Posts that were not log records of this version.
    pub rejected: u64,
}

impl Hub {
    /// Registers the hub. It batches its wake-ups, so that nuclei make no system calls.
    pub fn register(options: TargetOptions) -> Result<Self> {
        let target = options.batch_wakeups(WAKE_INTERVAL).register()?;
        Ok(Self {
            target,
            summary: Summary::new(),
            totals: Totals::default(),
            desk: Desk::default(),
        })
    }

    /// Makes [`Self::run`] process what is queued, and return.
    pub fn stopper(&self) -> Stopper {
        self.target.stopper()
    }

    /// Serves until it is stopped or forced out.
    pub fn run(self) -> Result<Totals> {
        let Self { target, mut summary, mut totals, mut desk } = self;
        loop {
            let request = match target.receive() {
                Ok(request) => request,
                Err(Error::Stopped) => return Ok(totals),
                Err(error) => return Err(error),
            };
            if request.is_call() {
                desk.serve(request, |question| answer(question, &summary));
                continue;
            }
            match Record::parse(&request) {
                Ok(record) => {
                    summary.add(&record);
                    totals.records += 1;
                }
                Err(error) => {
                    totals.rejected += 1;
                    warn_of_rejection(&request, &error, totals.rejected);
                }
            }
        }
    }
}

impl std::fmt::Debug for Hub {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Hub").field("target", &self.target).finish_non_exhaustive()
    }
}

fn answer(question: &Question, summary: &Summary) -> Answer {
    match question {
        Question::Report(name) if name.eq_ignore_ascii_case(Summary::NAME) => {
            Answer::Report(summary.report())
        }
        Question::Report(_) => Answer::NoSuchReport { running: vec![Summary::NAME.into()] },
    }
}

/// Ever more rarely, so that a faulty client cannot flood the log.
#[cold]
fn warn_of_rejection(request: &Request<'_>, cause: &dyn std::fmt::Display, count: u64) {
    if count.is_power_of_two() {
        let sender = request.sender();
        tracing::warn!(
            "rejected a post from job {}, pid {} ({count} so far): {cause}",
            sender.job(),
            sender.pid()
        );
    }
}
