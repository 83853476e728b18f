//! The alternate file: a line of JSON for each interval that the repository could not take.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::report::Interval;

const VERSION: u32 = 1;
/// With the sticky bit, which keeps `systemd-tmpfiles` from deleting a file for its age.
const MODE: u32 = 0o1666;
/// Goes between the name and the inode of a file that is being replayed.
const CLAIMED: &str = ".replaying-";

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
            let file =
                match File::options().read(true).append(true).create(creates).mode(MODE).open(path)
                {
                    Err(error) if error.kind() == ErrorKind::NotFound && !creates => {
                        return Ok(None);
                    }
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

    /// The entries then outlive this process, but not yet the machine.
    pub fn append(mut self, entries: &[Arc<Entry>]) -> io::Result<()> {
        // A write that was cut short must not spoil the next line.
        let mut text = b"\n".to_vec();
        for entry in entries {
            serde_json::to_writer(&mut text, &**entry)?;
            text.push(b'\n');
        }
        self.file.write_all(&text)
    }

    /// It takes no lock, as it may take long.
    pub fn sync(path: &Path) -> io::Result<()> {
        File::open(path)?.sync_data()?;
        File::open(folder_of(path)?)?.sync_all()
    }

    /// Moves the file aside, so that a slow replay holds up no further entry. Gives it, and any
    /// that an earlier replay has left.
    pub fn claim(path: &Path) -> io::Result<Vec<Self>> {
        if let Some(open) = Self::open(path, false)? {
            let inode = open.file.metadata()?.ino();
            fs::rename(path, with_ending(path, &format!("{CLAIMED}{inode}")))?;
        }
        let open = |path| Ok(Self { file: File::open(&path)?, path, has_unread_lines: false });
        claimed(path).map(open).collect()
    }

    /// Whether it holds entries that have yet to be replayed.
    pub fn waits(path: &Path) -> bool {
        path.exists() || claimed(path).next().is_some()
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
        let aside = self.path.with_extension(format!("unread-{}", self.file.metadata()?.ino()));
        tracing::warn!(
            "{:?} has lines that are cut short or of another version; it is kept as {aside:?}",
            self.path
        );
        fs::rename(&self.path, aside)
    }
}

fn claimed(path: &Path) -> impl Iterator<Item = PathBuf> {
    let prefix = with_ending(path.file_name().unwrap_or_default().as_ref(), CLAIMED);
    let is_claimed = move |file: &fs::DirEntry| {
        let name = file.file_name();
        let rest = name.as_encoded_bytes().strip_prefix(prefix.as_os_str().as_encoded_bytes());
        rest.is_some_and(|inode| inode.iter().all(u8::is_ascii_digit))
    };
    let files = folder_of(path).and_then(fs::read_dir).into_iter().flatten().flatten();
    files.filter(is_claimed).map(|file| file.path())
}

pub fn with_ending(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

fn folder_of(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    Ok(path.parent().unwrap_or(&path).into())
}
