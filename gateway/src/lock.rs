//! Keeps a second gateway out of an installation. Two would offer the same targets under two names.

use std::fs::{File, Permissions, TryLockError};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;

use anyhow::{Context, Error, Result, anyhow};
use crossmem::Svc;

use crate::broker::RETRY;

/// `systemd-tmpfiles --clean` spares such a file. Older versions remove one that is only locked.
const STICKY: u32 = 0o1000;

pub struct Lock<'a> {
    svc: &'a Svc,
    file: File,
}

impl<'a> Lock<'a> {
    pub fn take(svc: &'a Svc) -> Result<Self> {
        Ok(Self { svc, file: try_lock(svc)?.ok_or_else(|| taken(svc))? })
    }

    /// Takes it again whenever its file is deleted. Returns if another gateway has been quicker.
    pub async fn keep(&mut self) -> Error {
        loop {
            tokio::time::sleep(RETRY).await;
            if self.file.metadata().is_ok_and(|file| file.nlink() == 0) {
                match try_lock(self.svc) {
                    Ok(Some(file)) => {
                        self.file = file;
                        tracing::warn!("{} was deleted; it is restored", path(self.svc).display());
                    }
                    Ok(None) => return taken(self.svc),
                    // svcd has yet to restore the folder.
                    Err(_) => {}
                }
            }
        }
    }
}

/// `None` if another gateway has it.
fn try_lock(svc: &Svc) -> Result<Option<File>> {
    let path = path(svc);
    // Another user's file can still be locked, if it is opened only for reading.
    let file = File::open(&path).or_else(|_| File::create(&path));
    let file = file.with_context(|| format!("cannot open {}", path.display()))?;
    let _ = file.set_permissions(Permissions::from_mode(file.metadata()?.mode() | STICKY));
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Ok(None),
        locked => {
            locked.map(|()| Some(file)).with_context(|| format!("cannot lock {}", path.display()))
        }
    }
}

fn path(svc: &Svc) -> PathBuf {
    svc.dir().join(format!("svc{}/gateway.lock", svc.number()))
}

fn taken(svc: &Svc) -> Error {
    anyhow!("another gateway serves SVC {} in {}", svc.number(), svc.dir().display())
}
