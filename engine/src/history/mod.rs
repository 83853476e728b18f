//! Summaries that a monitor has stored in an SQLite repository, an interval at a time.

mod alternate;
mod operated;
mod repository;
mod saving;
mod writer;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use alternate::Alternate;
use repository::{Failure, Outcome, timestamp};
use rusqlite::{Connection, ErrorCode, OptionalExtension, TransactionBehavior, params};
pub(crate) use writer::{Writer, check, recall};

use crate::report::{Cell, Definition, Interval, Report, Totals};
use crate::{Error, Result, printable};

const LOCK_PATIENCE: Duration = Duration::from_secs(10);

/// Which intervals are meant. The default is all.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Selection {
    report: Option<String>,
    hub: Option<u16>,
    from: Option<SystemTime>,
    before: Option<SystemTime>,
}

impl Selection {
    /// Those of one report. `NAME@ID` picks one of its definitions, as [`History::list`] numbers them.
    pub fn report(self, name: impl Into<String>) -> Self {
        Self { report: Some(name.into()), ..self }
    }

    /// Those of one hub or local nucleus.
    pub fn hub(self, id: u16) -> Self {
        Self { hub: Some(id), ..self }
    }

    /// Those that began at or after `time`.
    pub fn from(self, time: SystemTime) -> Self {
        Self { from: Some(time), ..self }
    }

    /// Those that began before `time`.
    pub fn before(self, time: SystemTime) -> Self {
        Self { before: Some(time), ..self }
    }
}

/// An interval's ID, hub, beginning and end.
type Stored = (i64, u16, i64, i64);

/// A repository, open for viewing and tidying. A monitor can go on writing to it meanwhile.
#[derive(Debug)]
pub struct History {
    connection: Connection,
    path: PathBuf,
}

impl History {
    /// Opens a repository that exists.
    ///
    /// # Errors
    /// If it does not, or is of another version. These and all other errors name the file.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref().to_owned();
        let connection =
            repository::open(&path, false, LOCK_PATIENCE).map_err(|failure| failure.at(&path))?;
        Ok(Self { connection, path })
    }

    /// Moves in the intervals that a monitor has left in the default alternate file.
    ///
    /// # Errors
    /// If there are some, and the repository cannot be written now.
    pub fn catch_up(&mut self) -> Result<()> {
        let beside = [alternate::with_ending(&self.path, ".alt")];
        if !Alternate::waits(&beside[0]) {
            return Ok(());
        }
        let saved = saving::Batch::default().save(&self.path, &beside, "");
        let lack = format!("the intervals in {:?} are left out", beside[0]);
        saved.map(drop).map_err(|failure| failure.at(&self.path).within(lack))
    }

    /// A row for each definition, with the time that its intervals cover.
    pub fn list(&mut self) -> Result<Report> {
        let query = "SELECT reports.id, name, count(began), min(began), max(ended) FROM reports
                     LEFT JOIN intervals ON report = reports.id GROUP BY reports.id ORDER BY name, reports.id";
        let rows = self.transact(TransactionBehavior::Deferred, |connection| {
            let cells = |row: &rusqlite::Row<'_>| {
                let number = |index| row.get(index).map(|number: i64| number.unsigned_abs().into());
                let text = |index| {
                    row.get(index).map(|text: Option<String>| text.map_or(Cell::Empty, Cell::Text))
                };
                Ok(vec![number(0)?, text(1)?, number(2)?, text(3)?, text(4)?])
            };
            Ok(connection.prepare(query)?.query_map([], cells)?.collect::<Result<_, _>>()?)
        })?;
        Ok(Report::table(&["ID", "REPORT", "INTERVALS", "BEGAN", "ENDED"], rows))
    }

    /// One report over all the selected intervals together.
    ///
    /// # Errors
    /// If the selection names no report, or one whose definitions count different things.
    pub fn view(&mut self, selection: &Selection) -> Result<Report> {
        let (definition, intervals) = self.select(selection)?;
        Ok(self.add_up(&definition, &intervals)?.report(&definition))
    }

    /// Like [`Self::view`], but with each interval's rows apart, after its BEGAN and ENDED.
    pub fn view_intervals(&mut self, selection: &Selection) -> Result<Report> {
        let mut pages = self.interval_pages(selection)?;
        let mut whole = pages.next().expect("there is a first page")?;
        pages.try_for_each(|page| page.map(|page| whole.append(page)))?;
        Ok(whole)
    }

    /// The rows of [`Self::view_intervals`] a few thousand at a time, in at least one page. No lock
    /// is held between two pages.
    pub fn interval_pages(
        &mut self,
        selection: &Selection,
    ) -> Result<impl Iterator<Item = Result<Report>> + use<'_>> {
        const PAGE_ROWS: usize = 5000;
        let (definition, mut intervals) = self.select(selection)?;
        intervals.sort_by_key(|stored| (stored.2, stored.3));
        let time =
            |seconds: i64| Cell::Time(UNIX_EPOCH + Duration::from_secs(seconds.unsigned_abs()));
        let (mut done, mut is_first) = (0, true);
        Ok(std::iter::from_fn(move || {
            if !std::mem::take(&mut is_first) && done == intervals.len() {
                return None;
            }
            let part = |totals: Totals, began, ended| {
                totals
                    .report(&definition)
                    .labelled([("BEGAN", time(began)), ("ENDED", time(ended))])
            };
            let mut page = part(Totals::default(), 0, 0);
            for group in intervals[done..].chunk_by(|a, b| (a.2, a.3) == (b.2, b.3)) {
                done += group.len();
                match self.add_up(&definition, group) {
                    Ok(totals) => page.append(part(totals, group[0].2, group[0].3)),
                    Err(error) => return Some(Err(error)),
                }
                if page.rows().len() >= PAGE_ROWS {
                    break;
                }
            }
            Some(Ok(page))
        }))
    }

    fn add_up(&mut self, definition: &Definition, intervals: &[Stored]) -> Result<Totals> {
        self.transact(TransactionBehavior::Deferred, |connection| {
            let mut totals = Totals::default();
            let query =
                "SELECT hub, unixepoch(began), unixepoch(ended) FROM intervals WHERE id = ?";
            for &(id, hub, began, ended) in intervals {
                let now = connection.prepare_cached(query)?.query_row([id], |row| row.try_into());
                if now.optional()? != Some((hub, began, ended)) {
                    let cause =
                        "its intervals have been compressed or deleted meanwhile; try again";
                    return Err(Failure::Foreign(cause.into()));
                }
                repository::load(connection, id, definition, &mut totals)?;
            }
            Ok(totals)
        })
    }

    /// The selected intervals of one report, and its newest definition among them.
    fn select(&mut self, selection: &Selection) -> Result<(Definition, Vec<Stored>)> {
        let name =
            selection.report.as_ref().ok_or_else(|| Error::invalid("name a report to view"))?;
        let definitions = self.definitions(selection)?;
        let mut selected = Vec::new();
        let used = self.transact(TransactionBehavior::Deferred, |connection| {
            let mut used: Vec<&(i64, Definition)> = Vec::new();
            for entry in definitions.iter().rev() {
                let intervals = intervals(connection, entry.0, selection)?;
                used.extend((!intervals.is_empty()).then_some(entry));
                selected.extend(intervals);
            }
            Ok(used)
        })?;
        if used.iter().any(|other| !used[0].1.counts_like(&other.1)) {
            let choices =
                Vec::from_iter(used.iter().map(|(id, used)| format!("{}@{id}", used.name)))
                    .join(", ");
            let name = printable::quote(name);
            return Err(Error::invalid(format!(
                "{name} has been defined in ways that cannot be added up; name one of {choices}"
            )));
        }
        let newest =
            used.first().copied().or(definitions.last()).expect("a report has a definition");
        Ok((newest.1.clone(), selected))
    }

    /// Merges the selected intervals into ones of `length`, and changes no total.
    /// Gives how many there were, and how many there are now.
    pub fn compress(&mut self, selection: &Selection, length: Duration) -> Result<(usize, usize)> {
        let length = length.as_secs().clamp(1, i64::MAX as u64) as i64;
        let definitions = self.definitions(selection)?;
        let counts = self.transact(TransactionBehavior::Immediate, |connection| {
            let (mut before, mut after) = (0, 0);
            for (report, definition) in &definitions {
                let mut groups: BTreeMap<_, Vec<Stored>> = BTreeMap::new();
                for stored in intervals(connection, *report, selection)? {
                    groups.entry((stored.1, stored.2 / length)).or_default().push(stored);
                }
                (before, after) =
                    (before + groups.values().map(Vec::len).sum::<usize>(), after + groups.len());
                groups
                    .values()
                    .filter(|group| group.len() > 1)
                    .try_for_each(|group| merge(connection, definition, group))?;
            }
            Ok((before, after))
        })?;
        // If this fails, the space is used again all the same.
        let _ = self.connection.execute_batch("VACUUM");
        Ok(counts)
    }

    /// Deletes the selected intervals, and gives how many there were. If the disk is too full for
    /// SQLite's journal it does without, and a crash in that time can damage the repository.
    pub fn delete(&mut self, selection: &Selection) -> Result<usize> {
        let definitions = self.definitions(selection)?;
        let delete = |connection: &Connection| {
            let mut count = 0;
            for (report, _) in &definitions {
                for stored in intervals(connection, *report, selection)? {
                    count += remove(connection, &stored)?;
                }
            }
            Ok(count)
        };
        let count = self.even_on_full_disk(|connection| {
            in_transaction(connection, TransactionBehavior::Immediate, delete)
        });
        let count = count.map_err(|failure| failure.at(&self.path))?;
        // If this fails, the space is used again all the same.
        let _ = self.even_on_full_disk(|connection| Ok(connection.execute_batch("VACUUM")?));
        Ok(count)
    }

    fn even_on_full_disk<T>(&mut self, work: impl Fn(&mut Connection) -> Outcome<T>) -> Outcome<T> {
        let outcome = work(&mut self.connection);
        if !outcome.as_ref().is_err_and(|failure| failure.is(ErrorCode::DiskFull)) {
            return outcome;
        }
        tracing::warn!("the disk is full, so the journal is kept in memory; do not interrupt this");
        self.connection
            .execute_batch("PRAGMA journal_mode = MEMORY; PRAGMA temp_store = MEMORY")?;
        let outcome = work(&mut self.connection);
        self.connection
            .execute_batch("PRAGMA journal_mode = DELETE; PRAGMA temp_store = DEFAULT")?;
        outcome
    }

    fn definitions(&mut self, selection: &Selection) -> Result<Vec<(i64, Definition)>> {
        let mut definitions =
            self.transact(TransactionBehavior::Deferred, repository::definitions)?;
        let Some(wanted) = &selection.report else { return Ok(definitions) };
        let mut names = Vec::from_iter(
            definitions
                .iter()
                .filter(|known| known.1.has_history)
                .map(|known| known.1.name.clone()),
        );
        definitions.retain(|(id, Definition { name, has_history, .. })| {
            *has_history
                && [name, &format!("{name}@{id}")]
                    .iter()
                    .any(|name| name.eq_ignore_ascii_case(wanted))
        });
        if definitions.is_empty() {
            names.sort();
            names.dedup();
            let (wanted, names) = (printable::quote(wanted), names.join(", "));
            return Err(Error::invalid(format!(
                "there is no history of {wanted}; there is of: {names}"
            )));
        }
        Ok(definitions)
    }

    fn transact<T>(
        &mut self,
        behaviour: TransactionBehavior,
        work: impl FnOnce(&Connection) -> Outcome<T>,
    ) -> Result<T> {
        in_transaction(&mut self.connection, behaviour, work)
            .map_err(|failure| failure.at(&self.path))
    }
}

fn in_transaction<T>(
    connection: &mut Connection,
    behaviour: TransactionBehavior,
    work: impl FnOnce(&Connection) -> Outcome<T>,
) -> Outcome<T> {
    let transaction = connection.transaction_with_behavior(behaviour)?;
    let outcome = work(&transaction)?;
    Ok(transaction.commit().map(|()| outcome)?)
}

fn intervals(connection: &Connection, report: i64, selection: &Selection) -> Outcome<Vec<Stored>> {
    let query = "SELECT id, hub, unixepoch(began), unixepoch(ended) FROM intervals
                 WHERE report = ?1 AND (?2 IS NULL OR hub = ?2) AND (?3 IS NULL OR began >= ?3)
                 AND (?4 IS NULL OR began < ?4) ORDER BY began";
    let text = |time: SystemTime| {
        timestamp(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64().ceil() as u64)
    };
    let values =
        params![report, selection.hub, selection.from.map(text), selection.before.map(text)];
    Ok(connection
        .prepare(query)?
        .query_map(values, |row| Stored::try_from(row))?
        .collect::<Result<_, _>>()?)
}

fn merge(connection: &Connection, definition: &Definition, group: &[Stored]) -> Outcome<()> {
    let mut totals = Totals::default();
    for stored in group {
        repository::load(connection, stored.0, definition, &mut totals)?;
        remove(connection, stored)?;
    }
    let (_, hub, began, _) = group[0];
    let ended = group.iter().map(|stored| stored.3).max().unwrap_or(began).unsigned_abs();
    let definition = definition.text.clone();
    repository::store(
        connection,
        &Interval { definition, hub, began: began.unsigned_abs(), ended, totals },
    )
}

fn remove(connection: &Connection, stored: &Stored) -> Outcome<usize> {
    Ok(connection.execute("DELETE FROM intervals WHERE id = ?", [stored.0])?)
}
