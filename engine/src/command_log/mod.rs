//! Command logs: every record, in checksummed files that rotate.
//!
//! ```text
//! file    "XMCL" | version (4) | generation (8) | frames
//! frame   length (4) | CRC-32 (4) | a record, or a mark
//! mark    "XMEN" closed here, "XMCT" cut short before here, or "XMGP" and records lost (8)
//! ```
//!
//! Integers are little-endian. Generations count a log's files from 1.

mod reader;
mod writer;

use std::fs::Metadata;
use std::fs::{File, TryLockError};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use reader::{LogReader, close};
pub(crate) use writer::Writer;

use crate::record::{Buffer, Buffers, Cut, MAX_LEN};
use crate::{Error, Result, printable};

const MAGIC: &[u8; 4] = b"XMCL";
const VERSION: u32 = 1;
const HEADER_BYTES: usize = 16;
const FRAME_HEADER_BYTES: usize = 8;
const CLOSED: &[u8] = b"XMEN";
const CUT_SHORT: &[u8] = b"XMCT";
const GAP: &[u8] = b"XMGP";
/// The generation of a file that begins with a frame, as it was emptied under its writer.
const HEADLESS: u64 = 0;
const MAX_FILES: u8 = 8;
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

/// Where and what to log.
#[derive(Clone, Debug)]
#[must_use]
pub struct CommandLogOptions {
    path: PathBuf,
    files: u8,
    file_bytes: u64,
    cut: Cut,
    /// The process that is writing it is about to be forced out.
    is_handed_over: bool,
}

impl CommandLogOptions {
    /// One file that grows, with all buffers. An existing log is continued.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        let cut = Cut { buffers: Buffers::ALL, each: MAX_LEN, total: MAX_LEN };
        Self { path: path.into(), files: 0, file_bytes: u64::MAX, cut, is_handed_over: false }
    }

    /// Keeps from 2 to 8 `files` of about so many `bytes` each. Earlier ones have `.1`,
    /// `.2` and so on added to their names, and the oldest is deleted.
    #[doc(alias = "NCLOG")]
    pub fn rotate(self, files: u8, bytes: u64) -> Self {
        Self { files, file_bytes: bytes, ..self }
    }

    /// Logs only these buffers, and the user area.
    pub fn buffers(self, buffers: impl IntoIterator<Item = Buffer>) -> Self {
        let buffers = buffers.into_iter().chain([Buffer::User]).collect();
        Self { cut: Cut { buffers, ..self.cut }, ..self }
    }

    /// Where each buffer is cut. By default it is logged as it comes.
    #[doc(alias = "CLOGBMAX")]
    pub fn max_buffer(self, bytes: usize) -> Self {
        Self { cut: Cut { each: bytes, ..self.cut }, ..self }
    }

    /// Where a whole record is cut. By default it is logged as it comes.
    #[doc(alias = "CLOGMAX")]
    pub fn max_record(self, bytes: usize) -> Self {
        Self { cut: Cut { total: bytes, ..self.cut }, ..self }
    }

    pub(crate) fn check(&self) -> Result<()> {
        if !matches!(self.files, 0 | 2..=MAX_FILES) {
            return Err(Error::invalid(format!(
                "NCLOG is {}, but must be 0 or from 2 to 8",
                self.files
            )));
        }
        let header = open_to_append(&self.path).and_then(|file| read_header(&file));
        header.map(drop).map_err(|error| error.within(name(&self.path)))
    }

    /// `holder` gives the log of the target that is to be replaced, if that answers and has one.
    /// Inside is its path, if it tells that.
    pub(crate) fn take_over(
        &mut self,
        holder: impl FnOnce() -> Option<Option<PathBuf>>,
    ) -> Result<()> {
        let file = open_to_append(&self.path)?;
        if file.try_lock().is_ok() {
            return Ok(());
        }
        let is_ours = |path: PathBuf| file.metadata().is_ok_and(|ours| is_at(&ours, &path));
        self.is_handed_over = holder().is_some_and(|path| path.is_none_or(is_ours));
        if self.is_handed_over {
            return Ok(());
        }
        lock(&file, LOCK_PATIENCE).map_err(|error| error.within(name(&self.path)))
    }
}

fn is_at(file: &Metadata, path: &Path) -> bool {
    path.metadata().is_ok_and(|named| (named.dev(), named.ino()) == (file.dev(), file.ino()))
}

fn open_to_append(path: &Path) -> Result<File> {
    File::options().read(true).append(true).create(true).open(path).map_err(Error::failed)
}

/// The file that was current `age` rotations ago.
fn rotated(path: &Path, age: u8) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    if age > 0 {
        name.push(format!(".{age}"));
    }
    name.into()
}

fn header(generation: u64) -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes(), &generation.to_le_bytes()].concat()
}

/// The file's generation, or `None` if it ends before its header does.
fn read_header(file: &File) -> Result<Option<u64>> {
    let len = file.metadata().map_err(Error::failed)?.len().min(HEADER_BYTES as u64) as usize;
    let mut bytes = [0; HEADER_BYTES];
    file.read_exact_at(&mut bytes[..len], 0).map_err(Error::failed)?;
    if bytes[..len].get(FRAME_HEADER_BYTES..).is_some_and(|content| content.starts_with(b"XM"))
        && bytes[2..4] == [0, 0]
    {
        return Ok(Some(HEADLESS));
    }
    if !MAGIC.starts_with(&bytes[..len.min(MAGIC.len())]) {
        return Err(Error::failed("it is not a command log"));
    }
    let [_, _, _, _, a, b, c, d, generation @ ..] = bytes;
    match u32::from_le_bytes([a, b, c, d]) {
        _ if len < HEADER_BYTES => Ok(None),
        VERSION => Ok(Some(u64::from_le_bytes(generation))),
        other => Err(Error::failed(format!(
            "it has version {other}, but this program reads version {VERSION}"
        ))),
    }
}

fn frame(content: &[u8]) -> Vec<u8> {
    [&(content.len() as u32).to_le_bytes()[..], &crc32fast::hash(content).to_le_bytes(), content]
        .concat()
}

fn name(path: &Path) -> String {
    printable::escape(&format!("command log {}", path.display()))
}

/// So that no two processes write one log. One that has just been forced out is about to let go.
fn lock(file: &File, patience: Duration) -> Result<()> {
    let started = Instant::now();
    loop {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) if started.elapsed() < patience => pause(),
            Err(TryLockError::WouldBlock) => {
                return Err(Error::failed(
                    "another process is writing it; end that one first, even if it is stopped",
                ));
            }
            locked => return locked.map_err(Error::failed),
        }
    }
}

fn pause() {
    std::thread::sleep(Duration::from_millis(1));
}
