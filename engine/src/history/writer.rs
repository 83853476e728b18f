//! Stores intervals on a thread of its own, so that no disk or lock holds up the records.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use rusqlite::{Connection, TransactionBehavior};

use super::alternate::{Alternate, Entry};
use super::repository::{self, Failure, Outcome};
use crate::report::{Definition, Definitions, Interval};
use crate::{Error, Result};

/// How long a locked repository is waited for, and how soon it is tried again.
const LOCK_PATIENCE: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(5);

enum Job {
    Store(Interval),
    Remember(Definition),
}

/// Refuses files that hold something else. Those that cannot be written now may be later.
pub fn check(path: &Path, alternates: &[PathBuf]) -> Result<()> {
    if let Err(foreign @ Failure::Foreign(_)) = repository::open(path, true, LOCK_PATIENCE) {
        return Err(foreign.at(path));
    }
    alternates.iter().try_for_each(|path| match Alternate::open(path, false) {
        Err(error) if error.kind() == ErrorKind::InvalidData => {
            Err(Error::failed(format!("alternate file {path:?}: {error}")))
        }
        _ => Ok(()),
    })
}

#[derive(Debug)]
pub struct Writer {
    jobs: Sender<Job>,
    thread: JoinHandle<Result<()>>,
}

impl Writer {
    /// Replays the alternate files, and adds the repository's definitions to those that are `known`.
    pub fn start(path: PathBuf, alternates: Vec<PathBuf>, known: &mut Definitions) -> Result<Self> {
        let stored = repository::open(&path, true, LOCK_PATIENCE)
            .and_then(|open| repository::definitions(&open));
        for (_, definition) in stored.unwrap_or_default().into_iter().rev() {
            if known.position(&definition.name).is_err() && known.insert(definition, false).is_err()
            {
                break;
            }
        }
        let starting = known.reports.iter().filter(|report| report.1);
        let mut writer = WriterThread {
            path,
            alternates,
            run: crate::wire::new_run(),
            serial: 0,
            entries: Vec::new(),
            definitions: starting.map(|report| (*report.0).clone()).collect(),
            is_behind: false,
        };
        let _ = writer.save();
        let (jobs, inbox) = mpsc::channel();
        let thread = std::thread::Builder::new()
            .name("review-history".into())
            .spawn(move || writer.run(&inbox));
        Ok(Self { jobs, thread: thread.map_err(Error::failed)? })
    }

    pub fn store(&mut self, interval: Interval) {
        let _ = self.jobs.send(Job::Store(interval));
    }

    pub fn remember(&mut self, definition: &Definition) {
        let _ = self.jobs.send(Job::Remember(definition.clone()));
    }

    pub fn close(self) -> Result<()> {
        drop(self.jobs);
        self.thread.join().unwrap_or_else(|_| Err(Error::failed("the history's thread has failed")))
    }
}

struct WriterThread {
    path: PathBuf,
    alternates: Vec<PathBuf>,
    run: u64,
    serial: u64,
    /// What is on no disk yet.
    entries: Vec<Entry>,
    definitions: Vec<Definition>,
    /// Whether the last attempt on the repository failed.
    is_behind: bool,
}

impl WriterThread {
    fn run(mut self, inbox: &Receiver<Job>) -> Result<()> {
        loop {
            let first = inbox.recv_timeout(if self.is_behind { RETRY } else { Duration::MAX });
            if matches!(first, Err(RecvTimeoutError::Disconnected)) {
                return if self.is_behind { self.save() } else { Ok(()) };
            }
            for job in first.into_iter().chain(inbox.try_iter()) {
                self.serial += 1;
                match job {
                    Job::Store(interval) => {
                        self.entries.push(Entry::new(
                            format!("{:016x}-{}", self.run, self.serial),
                            interval,
                        ));
                    }
                    Job::Remember(definition) => self.definitions.push(definition),
                }
            }
            if let Err(error) = self.save() {
                tracing::error!("{error}; they are kept in memory");
            }
        }
    }

    fn save(&mut self) -> Result<()> {
        let Err(failure) = self.save_to_repository() else {
            if std::mem::take(&mut self.is_behind) {
                tracing::info!("the repository {:?} is up to date again", self.path);
            }
            return Ok(());
        };
        let failure = failure.at(&self.path);
        if !std::mem::replace(&mut self.is_behind, true) {
            tracing::warn!("{failure}; history goes to the alternate file meanwhile");
        }
        let mut causes = failure.to_string();
        for path in self.alternates.iter().filter(|_| !self.entries.is_empty()) {
            match Alternate::open(path, true)
                .and_then(|file| file.into_iter().try_for_each(|file| file.append(&self.entries)))
            {
                Ok(()) => {
                    tracing::info!("{} intervals are saved in {path:?}", self.entries.len());
                    self.entries.clear();
                    return Ok(());
                }
                Err(error) => causes += &format!("; {path:?}: {error}"),
            }
        }
        match self.entries.len() {
            0 => Ok(()),
            count => {
                Err(Error::failed(format!("cannot save {count} intervals of history: {causes}")))
            }
        }
    }

    /// Opens it afresh each time, so that it can be moved, restored or deleted meanwhile.
    fn save_to_repository(&mut self) -> Outcome<()> {
        let mut connection = repository::open(&self.path, true, LOCK_PATIENCE)?;
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let mut alternates = Vec::new();
        for path in &self.alternates {
            match Alternate::open(path, false) {
                Ok(alternate) => alternates.extend(alternate),
                Err(error) => tracing::error!("cannot replay {path:?}: {error}"),
            }
        }
        for alternate in &mut alternates {
            alternate.replay(|entry| store_once(&transaction, entry))?;
        }
        for entry in &self.entries {
            // After a failure, it may be in an alternate file as well.
            if self.is_behind {
                store_once(&transaction, entry)
            } else {
                repository::store(&transaction, &entry.interval)
            }?;
        }
        for definition in &self.definitions {
            repository::remember(&transaction, definition)?;
        }
        transaction.commit()?;
        (self.entries, self.definitions) = Default::default();
        for error in alternates.into_iter().filter_map(|alternate| alternate.retire().err()) {
            tracing::warn!("cannot remove an alternate file that has been replayed: {error}");
        }
        Ok(())
    }
}

fn store_once(connection: &Connection, entry: &Entry) -> Outcome<()> {
    let is_new = connection.execute("INSERT OR IGNORE INTO replayed VALUES (?)", [&entry.id])? == 1;
    if is_new { repository::store(connection, &entry.interval) } else { Ok(()) }
}
