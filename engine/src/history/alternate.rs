//! The alternate file: a line of JSON for each interval that the repository could not take.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::report::Interval;

const VERSION: u32 = 1;

#[derive(Debug, Deserialize, Serialize)]
pub struct Entry {
    version: u32,
    /// The repository remembers it, so that no replay counts an interval twice.
    pub id: String,
    pub interval: Interval,
}

impl Entry {
    pub fn new(id: String, interval: Interval) -> Self {
        Self { version: VERSION, id, interval }
    }
}

/// Locked, as several monitors may share it.
#[derive(Debug)]
pub struct Alternate {
    file: File,
    path: PathBuf,
    has_unread_lines: bool,
}

impl Alternate {
    /// `None` if there is no such file, and it is not to be created.
    pub fn open(path: &Path, creates: bool) -> io::Result<Option<Self>> {
        loop {
            let file = match File::options().read(true).append(true).create(creates).open(path) {
                Err(error) if error.kind() == ErrorKind::NotFound && !creates => return Ok(None),
                file => file?,
            };
            file.lock()?;
            // Or else whoever held the lock has replayed it and taken it away.
            let held = file.metadata()?;
            if fs::metadata(path).is_ok_and(|named| named.ino() == held.ino()) {
                if !held.is_file() {
                    return Err(io::Error::other("it is not a regular file"));
                }
                let mut start = [0; 2];
                let len = file.read_at(&mut start, 0)?;
                if !matches!(start[..len], [] | [b'\n'] | [b'\n', b'{' | b'\n']) {
                    return Err(io::Error::new(ErrorKind::InvalidData, "it holds something else"));
                }
                return Ok(Some(Self { file, path: path.into(), has_unread_lines: false }));
            }
        }
    }

    pub fn append(mut self, entries: &[Entry]) -> io::Result<()> {
        // A write that was cut short must not spoil the next line.
        let mut text = b"\n".to_vec();
        for entry in entries {
            serde_json::to_writer(&mut text, entry)?;
            text.push(b'\n');
        }
        self.file.write_all(&text)?;
        self.file.sync_data()?;
        let folder = std::path::absolute(&self.path)?;
        File::open(folder.parent().unwrap_or(&folder))?.sync_all()
    }

    pub fn replay<E>(&mut self, mut store: impl FnMut(&Entry) -> Result<(), E>) -> Result<(), E> {
        for line in BufReader::new(&self.file).split(b'\n') {
            let Ok(line) = line else {
                self.has_unread_lines = true;
                break;
            };
            match serde_json::from_slice::<Entry>(&line) {
                Ok(entry) if entry.version == VERSION => store(&entry)?,
                _ => self.has_unread_lines |= !line.is_empty(),
            }
        }
        Ok(())
    }

    /// Call once the replay is committed. A file with lines that were not read is kept aside.
    pub fn retire(self) -> io::Result<()> {
        if !self.has_unread_lines {
            return fs::remove_file(&self.path);
        }
        let mut aside = self.path.clone().into_os_string();
        aside.push(format!(".unread-{}", self.file.metadata()?.ino()));
        tracing::warn!(
            "{:?} has lines that are cut short or of another version; it is kept as {aside:?}",
            self.path
        );
        fs::rename(&self.path, aside)
    }
}
