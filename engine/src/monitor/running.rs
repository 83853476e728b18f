//! A report that has been started.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::record::{Buffers, Record};
use crate::report::{Definition, Detail, Report, Shape, Summary, Sums, Tally, Totals};

/// What takes the records.
#[derive(Debug)]
pub enum Content {
    Summary(Box<Summary>),
    Detail(Box<Detail>),
}

/// The records that the content has handed over. The thread that takes records never locks it
/// while the worker has jobs.
#[derive(Clone, Debug)]
enum Earlier {
    Summary(Sums),
    Detail(Box<Detail>),
}

enum Latest {
    Summary(Tally),
    Detail(Box<Detail>),
}

#[derive(Debug)]
pub struct Running {
    pub definition: Arc<Definition>,
    pub buffers: Buffers,
    pub content: Content,
    earlier: Arc<Mutex<Earlier>>,
    /// A stopped report keeps what it has.
    pub is_stopped: bool,
    pub records: u64,
    /// When the present interval began and when it ends, in Unix seconds, once it has records.
    pub interval: Option<(u64, u64)>,
}

impl Running {
    pub fn new(definition: Arc<Definition>, has_intervals: bool) -> Self {
        let (content, earlier) = if definition.shape == Shape::Summary {
            let sums = Sums { interval: has_intervals.then(Totals::default), ..Sums::default() };
            let summary = Box::new(Summary::new(&definition, has_intervals));
            (Content::Summary(summary), Earlier::Summary(sums))
        } else {
            let detail = Box::new(Detail::new(&definition));
            (Content::Detail(detail.clone()), Earlier::Detail(detail))
        };
        let (buffers, earlier) = (definition.buffers(), Arc::new(Mutex::new(earlier)));
        Self {
            definition,
            buffers,
            content,
            earlier,
            is_stopped: false,
            records: 0,
            interval: None,
        }
    }

    #[inline(always)]
    pub fn wants(&self, record: &Record<'_>) -> bool {
        !self.is_stopped && crate::rule::all_hold(&self.definition.rules, record)
    }

    /// Whether it runs for database `dbid`, or for any if that is `None`.
    pub fn covers(&self, dbid: Option<u16>) -> bool {
        !self.is_stopped && self.definition.target.zip(dbid).is_none_or(|(own, dbid)| own == dbid)
    }

    /// Whether the present interval has records, and anyone takes it.
    pub fn has_news(&self) -> bool {
        matches!(&self.content, Content::Summary(summary) if summary.has_news())
    }

    /// Takes no time. The job gives the report as it stands now, and must run in its turn.
    pub fn read_later(&mut self) -> impl FnOnce() -> Report + Send + use<> {
        let latest = match &mut self.content {
            Content::Summary(summary) => Latest::Summary(summary.hand_over()),
            Content::Detail(detail) => {
                Latest::Detail(std::mem::replace(detail, Box::new(Detail::new(&self.definition))))
            }
        };
        let (earlier, definition) = (Arc::clone(&self.earlier), Arc::clone(&self.definition));
        move || lock(&earlier).read(latest, &definition)
    }

    /// The same for the totals of the interval, if that has any.
    pub fn end_interval(&mut self) -> Option<impl FnOnce() -> Totals + Send + use<>> {
        let tally = match &mut self.content {
            Content::Summary(summary) if summary.has_news() => summary.end_interval(),
            _ => return None,
        };
        let (earlier, definition) = (Arc::clone(&self.earlier), Arc::clone(&self.definition));
        Some(move || {
            let Earlier::Summary(sums) = &mut *lock(&earlier) else { return Totals::default() };
            sums.add(&tally, &definition);
            sums.interval.as_mut().map(std::mem::take).unwrap_or_default()
        })
    }

    /// For a caller that cannot change it, once all its jobs are done.
    pub fn read_copy(&self) -> Report {
        let latest = match &self.content {
            Content::Summary(summary) => Latest::Summary(summary.tally().clone()),
            Content::Detail(detail) => Latest::Detail(detail.clone()),
        };
        lock(&self.earlier).clone().read(latest, &self.definition)
    }
}

impl Earlier {
    fn read(&mut self, latest: Latest, definition: &Definition) -> Report {
        match (self, latest) {
            (Self::Summary(sums), Latest::Summary(tally)) => {
                sums.add(&tally, definition);
                sums.running.report(definition)
            }
            (Self::Detail(detail), Latest::Detail(later)) => {
                detail.append(*later);
                detail.report(definition)
            }
            _ => unreachable!("a report keeps its type"),
        }
    }
}

fn lock(earlier: &Mutex<Earlier>) -> MutexGuard<'_, Earlier> {
    earlier.lock().unwrap_or_else(PoisonError::into_inner)
}
