//! Reads a log as it grows, is truncated and is rotated, and no byte of it twice.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

const MARK_BYTES: u64 = 256;
/// Beside a log in a richer format, PostgreSQL keeps one of text that is nearly empty.
const KINDS: [&str; 3] = ["json", "csv", "log"];

pub enum Step {
    Read(usize),
    /// What comes next does not continue what came last.
    Moved,
    Idle,
}

/// How far a file has been read, and the bytes before that, which tell if it has been written anew.
#[derive(Default)]
struct Mark {
    offset: u64,
    before: Vec<u8>,
}

impl Mark {
    fn at(file: &File, offset: u64) -> Self {
        let mut before = vec![0; offset.min(MARK_BYTES) as usize];
        let start = offset - before.len() as u64;
        let len = file.read_at(&mut before, start).unwrap_or(0);
        before.truncate(len);
        Self { offset, before }
    }

    fn holds(&self, file: &File) -> bool {
        Self::at(file, self.offset).before == self.before
    }
}

pub struct Following {
    /// A file's name, or a folder.
    path: PathBuf,
    kind: Option<&'static str>,
    mark: Mark,
    /// The files that it has left or passed over, each with its time of change then.
    others: HashMap<(u64, u64), (Mark, Option<SystemTime>)>,
}

impl Following {
    /// Gives the file to begin with: of a folder, the newest.
    pub fn start(path: &Path) -> io::Result<(Self, File)> {
        let mut this =
            Self { path: path.into(), kind: None, mark: Mark::default(), others: HashMap::new() };
        let all = this.candidates();
        this.kind = KINDS.into_iter().find(|kind| all.iter().any(|one| is_of(&one.0, kind)));
        let mut files = this.candidates();
        let first = files.pop().ok_or_else(|| io::Error::other("it has no log yet"))?;
        for (path, metadata) in files {
            let mark = File::open(path).map(|file| Mark::at(&file, metadata.len()));
            this.others
                .insert(identity(&metadata), (mark.unwrap_or_default(), metadata.modified().ok()));
        }
        Ok((this, File::open(first.0)?))
    }

    /// The oldest first.
    fn candidates(&self) -> Vec<(PathBuf, Metadata)> {
        let paths = match fs::read_dir(&self.path) {
            Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
            Err(_) => vec![self.path.clone()],
        };
        let describe =
            |path: PathBuf| path.metadata().ok().filter(Metadata::is_file).map(|data| (path, data));
        let paths = paths.into_iter().filter(|path| self.kind.is_none_or(|kind| is_of(path, kind)));
        let mut files = Vec::from_iter(paths.filter_map(describe));
        files.sort_by_cached_key(|(path, metadata)| (metadata.modified().ok(), path.clone()));
        files
    }

    pub fn read(&mut self, file: &mut File, buffer: &mut [u8]) -> io::Result<Step> {
        // Chosen before the read, which then finds all that was written before the next file began.
        let held = file.metadata()?;
        let next = (held.len() <= self.mark.offset).then(|| self.next_file(&held)).flatten();
        let len = file.read_at(buffer, self.mark.offset)?;
        if !self.mark.holds(file) {
            tracing::info!("{:?} has been truncated, and is read from its start", self.path);
            self.mark = Mark::default();
            return Ok(Step::Moved);
        }
        if len > 0 {
            self.mark.offset += len as u64;
            self.mark
                .before
                .extend_from_slice(&buffer[len.saturating_sub(MARK_BYTES as usize)..len]);
            self.mark.before.drain(..self.mark.before.len().saturating_sub(MARK_BYTES as usize));
            return Ok(Step::Read(len));
        }
        let Some((path, metadata, next)) = next else { return Ok(Step::Idle) };
        let known = self.others.remove(&identity(&metadata)).map(|known| known.0);
        let known = known.filter(|mark| mark.holds(&next));
        if known.is_none() {
            tracing::info!("the log has been rotated, and {path:?} is read from its start");
        }
        let left = std::mem::replace(&mut self.mark, known.unwrap_or_default());
        self.others.insert(identity(&held), (left, held.modified().ok()));
        *file = next;
        Ok(Step::Moved)
    }

    /// One that has something new. While a new file is empty, its writer may still write the old.
    fn next_file(&mut self, held: &Metadata) -> Option<(PathBuf, Metadata, File)> {
        let files = self.candidates();
        if self.others.len() > 2 * files.len() {
            self.others.retain(|known, _| files.iter().any(|file| identity(&file.1) == *known));
        }
        let has_news = |file: &Metadata| match self.others.get(&identity(file)) {
            Some((mark, changed)) => (mark.offset, *changed) != (file.len(), file.modified().ok()),
            None => identity(file) != identity(held),
        };
        let mut fresh = files.into_iter().filter(|file| file.1.len() > 0 && has_news(&file.1));
        fresh.find_map(|(path, metadata)| File::open(&path).ok().map(|file| (path, metadata, file)))
    }
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

fn is_of(path: &Path, kind: &str) -> bool {
    path.extension().is_some_and(|own| own == kind)
}
