//! One transaction of a monitor's on its repository.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rusqlite::{Connection, TransactionBehavior};

use super::alternate::{Alternate, Entry};
use super::operated;
use super::repository::{self, Outcome};
use crate::report::{Change, Memory};

/// How long a locked repository is waited for.
pub const LOCK_PATIENCE: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Default)]
pub struct Batch {
    /// What is on no disk yet.
    pub entries: Vec<Arc<Entry>>,
    pub changes: Vec<Change>,
    /// The IDs of stored entries that were never in an alternate file, and so cannot come again.
    pub settled: Vec<String>,
    /// Whether the monitor has yet to learn of its earlier runs.
    pub recalls: bool,
}

impl Batch {
    /// Also replays the alternate files. It opens the repository afresh each time, so that it can
    /// be moved, restored or deleted meanwhile.
    pub fn save(
        &self,
        path: &Path,
        alternates: &[PathBuf],
        owner: &str,
    ) -> Outcome<Option<Memory>> {
        let mut connection = repository::open(path, true, LOCK_PATIENCE)?;
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let mut claimed = Vec::new();
        for path in alternates {
            match Alternate::claim(path) {
                Ok(files) => claimed.extend(files),
                Err(error) => tracing::error!("cannot replay {path:?}: {error}"),
            }
        }
        for alternate in &mut claimed {
            alternate.replay(|entry| store_once(&transaction, entry))?;
        }
        self.entries.iter().try_for_each(|entry| store_once(&transaction, entry))?;
        for id in &self.settled {
            transaction.execute("DELETE FROM replayed WHERE id = ?", [id])?;
        }
        self.changes.iter().try_for_each(|change| operated::note(&transaction, owner, change))?;
        let memory = self.recalls.then(|| operated::recall(&transaction, owner));
        transaction.commit()?;
        for error in claimed.into_iter().filter_map(|alternate| alternate.retire().err()) {
            tracing::warn!("cannot remove an alternate file that has been replayed: {error}");
        }
        let warn = |failure: repository::Failure| tracing::warn!("{}", failure.at(path));
        Ok(memory.map(|memory| memory.map_err(warn).unwrap_or_default()))
    }
}

fn store_once(connection: &Connection, entry: &Entry) -> Outcome<()> {
    let is_new = connection.execute("INSERT OR IGNORE INTO replayed VALUES (?)", [&entry.id])? == 1;
    if is_new { repository::store(connection, &entry.interval) } else { Ok(()) }
}
