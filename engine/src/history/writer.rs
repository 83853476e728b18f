//! Stores intervals on threads of its own, so that no disk or lock holds up the records.
//!
//! Whatever waits for the disk runs on a further thread. An interval that would wait long for that
//! goes to the alternate file at once, where it outlives this process.

use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rusqlite::ErrorCode;

use super::alternate::{Alternate, Entry};
use super::operated;
use super::repository::{self, Failure};
use super::saving::{Batch, LOCK_PATIENCE};
use crate::report::{Change, Definitions, Interval, Memory};
use crate::{Error, Result};

/// How long a start waits for a locked repository.
const START_PATIENCE: Duration = Duration::from_secs(3);
/// How long an interval may be only in memory while the disk is at work.
const SLOW: Duration = Duration::from_millis(500);
/// A store that takes longer is logged.
const TOO_SLOW: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(5);

enum Job {
    Store(Interval),
    Note(Change),
    /// From the thread that waited for the disk.
    Done,
    Close,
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

/// `None` if the repository cannot be read now.
pub fn recall(path: &Path, owner: &str) -> Option<Memory> {
    let open = repository::open(path, true, START_PATIENCE);
    let memory = open.and_then(|connection| operated::recall(&connection, owner));
    if memory.as_ref().is_err_and(|failure| failure.is(ErrorCode::DatabaseBusy)) {
        tracing::warn!(
            "the repository {path:?} is locked; operators' reports come back once it is not"
        );
    }
    memory.ok()
}

#[derive(Debug)]
pub struct Writer {
    jobs: Sender<Job>,
    late_memory: Receiver<Memory>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Writer {
    /// Replays the alternate files, and notes those of the `known` reports that start.
    pub fn start(
        path: PathBuf,
        alternates: Vec<PathBuf>,
        owner: String,
        known: &Definitions,
        memory: &Option<Memory>,
    ) -> Result<Self> {
        let starting = known.reports.iter().filter(|report| report.1);
        let changes = starting.map(|report| Change::Runs(Arc::clone(&report.0))).collect();
        let ((jobs, inbox), (recalled, late_memory)) = (mpsc::channel(), mpsc::channel());
        let mut writer = WriterThread {
            places: Arc::new(Places { path, alternates, owner }),
            jobs: jobs.clone(),
            inbox,
            recalled,
            run: crate::wire::new_run(),
            serial: 0,
            due: Batch { changes, recalls: memory.is_none(), ..Batch::default() },
            spooled_to: None,
            has_work: false,
            is_behind: false,
            is_slow: false,
            is_closing: false,
        };
        let _ = writer.save();
        let thread =
            std::thread::Builder::new().name("review-history".into()).spawn(|| writer.run());
        Ok(Self { jobs, late_memory, thread: Some(thread.map_err(Error::failed)?) })
    }

    /// Stores an interval, from any thread.
    pub fn inlet(&self) -> impl FnOnce(Interval) + Send + use<> {
        let jobs = self.jobs.clone();
        move |interval| drop(jobs.send(Job::Store(interval)))
    }

    pub fn note(&self, change: Change) {
        let _ = self.jobs.send(Job::Note(change));
    }

    /// Once, if the repository could not be read at the start and now has been.
    pub fn late_memory(&self) -> Option<Memory> {
        self.late_memory.try_recv().ok()
    }

    pub fn close(mut self) -> Result<()> {
        let thread = self.thread.take();
        drop(self);
        let outcome = thread.and_then(|thread| thread.join().ok());
        outcome.unwrap_or_else(|| Err(Error::failed("the history's thread has failed")))
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.jobs.send(Job::Close);
    }
}

struct Places {
    path: PathBuf,
    alternates: Vec<PathBuf>,
    owner: String,
}

struct WriterThread {
    places: Arc<Places>,
    jobs: Sender<Job>,
    inbox: Receiver<Job>,
    recalled: Sender<Memory>,
    run: u64,
    serial: u64,
    due: Batch,
    /// The alternate file that has entries which are not yet synced or replayed.
    spooled_to: Option<PathBuf>,
    /// Whether there is more to save since the last attempt began.
    has_work: bool,
    /// Whether that attempt failed, and whether it took too long.
    is_behind: bool,
    is_slow: bool,
    is_closing: bool,
}

impl WriterThread {
    fn run(mut self) -> Result<()> {
        loop {
            let retry = if self.is_behind { RETRY } else { Duration::MAX };
            let mut patience =
                if self.has_work || self.is_closing { Duration::ZERO } else { retry };
            while let Ok(job) = self.inbox.recv_timeout(std::mem::take(&mut patience)) {
                self.take(job);
            }
            let was_closing = self.is_closing;
            let outcome = if self.has_work || self.is_behind { self.save() } else { Ok(()) };
            if was_closing && !self.has_work {
                return outcome;
            }
            outcome.unwrap_or_else(|error| tracing::error!("{error}; they are kept in memory"));
        }
    }

    fn take(&mut self, job: Job) {
        match job {
            Job::Store(interval) => {
                self.serial += 1;
                let id = format!("{:016x}-{}", self.run, self.serial);
                self.due.entries.push(Arc::new(Entry::new(id, interval)));
            }
            Job::Note(change) => self.due.changes.push(change),
            Job::Close => return self.is_closing = true,
            Job::Done => return,
        }
        self.has_work = true;
    }

    fn save(&mut self) -> Result<()> {
        let (batch, places, started) = (self.due.clone(), Arc::clone(&self.places), Instant::now());
        let Places { path, alternates, owner } = &*places;
        (self.has_work, self.spooled_to) = (false, None);
        let outcome = self.await_disk(|| batch.save(path, alternates, owner));
        self.is_slow &= started.elapsed() >= SLOW;
        let failure = match outcome {
            Ok(memory) => {
                self.strike_off(&batch);
                memory.into_iter().for_each(|memory| drop(self.recalled.send(memory)));
                if std::mem::take(&mut self.is_behind) {
                    tracing::info!("the repository {path:?} is up to date again");
                }
                self.has_work |= self.spooled_to.is_some();
                return Ok(());
            }
            Err(failure) => failure.at(path),
        };
        if !std::mem::replace(&mut self.is_behind, true) {
            tracing::warn!("{failure}; history goes to the alternate file meanwhile");
        }
        let count = self.due.entries.len();
        self.spool().map_err(|causes| {
            Error::failed(format!("cannot save {count} intervals of history: {failure}{causes}"))
        })?;
        if let Some(file) = self.spooled_to.take() {
            tracing::info!("intervals are saved in {file:?}");
            let _ = self.await_disk(|| Alternate::sync(&file));
        }
        Ok(())
    }

    fn strike_off(&mut self, saved: &Batch) {
        let due = &mut self.due;
        let is_saved = |entry: &mut Arc<Entry>| saved.entries.iter().any(|one| one.id == entry.id);
        due.settled = due.entries.extract_if(.., is_saved).map(|entry| entry.id.clone()).collect();
        due.changes.drain(..saved.changes.len());
        due.recalls = false;
    }

    /// Runs `work` on a thread of its own, and takes further jobs meanwhile.
    fn await_disk<T: Send>(&mut self, work: impl Fn() -> T + Sync) -> T {
        /// Also if `work` panics.
        struct TellsWhenDone(Sender<Job>);
        impl Drop for TellsWhenDone {
            fn drop(&mut self) {
                let _ = self.0.send(Job::Done);
            }
        }

        let (done, started, work) = (self.jobs.clone(), Instant::now(), &work);
        std::thread::scope(|scope| {
            let working = std::thread::Builder::new().spawn_scoped(scope, move || {
                let _tells = TellsWhenDone(done);
                work()
            });
            let Ok(working) = working else { return work() };
            loop {
                match self.inbox.recv_timeout(SLOW / 5) {
                    Ok(Job::Done) => break,
                    job => job.into_iter().for_each(|job| self.take(job)),
                }
                if started.elapsed() >= SLOW {
                    let _ = self.spool();
                }
                if started.elapsed() >= TOO_SLOW && !std::mem::replace(&mut self.is_slow, true) {
                    let path = &self.places.path;
                    tracing::warn!(
                        "the repository {path:?} is slow; history waits in the alternate file"
                    );
                }
            }
            working.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// Moves the entries from memory to an alternate file. The error tells what each one lacked.
    fn spool(&mut self) -> Result<(), String> {
        if self.due.entries.is_empty() {
            return Ok(());
        }
        let mut causes = String::new();
        for (index, path) in self.places.alternates.iter().enumerate() {
            // The later folders are crossmem's own.
            if let Some(folder) = path.parent().filter(|_| index > 0) {
                let _ = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
            }
            let append =
                |file: Option<Alternate>| file.map_or(Ok(()), |f| f.append(&self.due.entries));
            match Alternate::open(path, true).and_then(append) {
                Ok(()) => {
                    (self.due.entries, self.spooled_to) = (Vec::new(), Some(path.clone()));
                    return Ok(());
                }
                Err(error) => causes += &format!("; {path:?}: {error}"),
            }
        }
        Err(causes)
    }
}
