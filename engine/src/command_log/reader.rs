//! Reads command logs, and says what is missing from them.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::ops::Range;

use super::*;
use crate::record::Record;

const BUFFER_BYTES: usize = 1 << 20;
const MAX_REMARKS: usize = 100;

/// The records of a log's files, the oldest first.
#[derive(Debug)]
pub struct LogReader {
    waiting: VecDeque<(PathBuf, File)>,
    current: Option<Frames>,
    remarks: Vec<String>,
    bytes_done: u64,
    bytes: u64,
}

impl LogReader {
    /// Opens each of `paths`, and the files that have been rotated out of it.
    ///
    /// # Errors
    /// If one cannot be read, is no command log, or is of another version.
    pub fn open(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self> {
        let mut reader = Self {
            waiting: VecDeque::new(),
            current: None,
            remarks: Vec::new(),
            bytes_done: 0,
            bytes: 0,
        };
        let mut files: Vec<(Option<u64>, PathBuf, File)> = Vec::new();
        let mut seen = Vec::new();
        for path in paths {
            let first = files.len();
            let family = (0..MAX_FILES).map(|age| rotated(path.as_ref(), age));
            for member in family.filter(|member| member == path.as_ref() || member.is_file()) {
                let open = || {
                    let file = File::open(&member).map_err(Error::failed)?;
                    Ok((read_header(&file)?, file.metadata().map_err(Error::failed)?, file))
                };
                let (generation, metadata, file) =
                    open().map_err(|error: Error| error.within(name(&member)))?;
                if !metadata.is_file() {
                    return Err(Error::failed("it is not a regular file").within(name(&member)));
                }
                if !seen.contains(&(metadata.dev(), metadata.ino())) {
                    seen.push((metadata.dev(), metadata.ino()));
                    reader.bytes += metadata.len();
                    let generation = generation.filter(|&generation| generation != HEADLESS);
                    if generation.is_some()
                        && files[first..].iter().any(|(other, ..)| *other == generation)
                    {
                        let doubt = "it has the number of another file of its log; if it is a copy, its records count twice";
                        reader.remarks.push(format!("{}: {doubt}", name(&member)));
                    }
                    files.push((generation, member, file));
                }
            }
        }
        files.sort_by_key(|file| file.0.unwrap_or(u64::MAX));
        let mut previous = 0;
        for (generation, path, file) in files {
            if let Some(generation) = generation
                .filter(|&this| this.saturating_sub(std::mem::replace(&mut previous, this)) > 1)
            {
                reader.remarks.push(format!(
                    "{}: it is file {generation} of its log, and the one before it is not read",
                    name(&path)
                ));
            }
            reader.waiting.push_back((path, file));
        }
        Ok(reader)
    }

    /// The next record, or `None` at the end. Damage is skipped, and [remarked on](Self::remarks).
    ///
    /// # Errors
    /// If a file cannot be read.
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>> {
        let found = loop {
            if let Some(frames) = &mut self.current {
                if let Some(found) = frames.next_record(&mut self.remarks)? {
                    break found;
                }
                self.bytes_done += frames.position();
            }
            self.current =
                self.waiting.pop_front().map(|(path, file)| Frames::new(path, file)).transpose()?;
            if self.current.is_none() {
                return Ok(None);
            }
        };
        Ok(self.current.as_ref().and_then(|frames| Record::parse(&frames.buffer[found]).ok()))
    }

    /// What is missing from the files so far: at most 100 sentences.
    pub fn remarks(&self) -> impl Iterator<Item = &str> {
        self.remarks.iter().map(String::as_str)
    }

    /// How many bytes have been read, and how many there are.
    pub fn progress(&self) -> (u64, u64) {
        (self.bytes_done + self.current.as_ref().map_or(0, Frames::position), self.bytes)
    }
}

/// Closes one file that was cut short, after its last whole record. False if it was closed.
///
/// # Errors
/// If it cannot be changed, or a monitor is writing it.
pub fn close(path: impl AsRef<Path>) -> Result<bool> {
    let path = path.as_ref();
    let close = || {
        let file = File::options().read(true).append(true).open(path).map_err(Error::failed)?;
        lock(&file, LOCK_PATIENCE)?;
        let preamble = if read_header(&file)?.is_none() { header(1) } else { Vec::new() };
        let mut frames = Frames::new(path.into(), file)?;
        while frames.next_record(&mut Vec::new())?.is_some() {}
        if frames.is_closed && frames.whole_until == frames.position() {
            return Ok(false);
        }
        let (mut file, len) =
            (frames.file, if preamble.is_empty() { frames.whole_until } else { 0 });
        let written =
            file.set_len(len).and_then(|()| file.write_all(&[preamble, frame(CLOSED)].concat()));
        written.and_then(|()| file.sync_data()).map(|()| true).map_err(Error::failed)
    };
    close().map_err(|error: Error| error.within(name(path)))
}

/// One file.
#[derive(Debug)]
struct Frames {
    path: PathBuf,
    file: File,
    buffer: Vec<u8>,
    /// Where the buffer begins in the file, and how much of it has been read.
    offset: u64,
    at: usize,
    is_all_buffered: bool,
    whole_until: u64,
    is_closed: bool,
    records: u64,
}

impl Frames {
    fn new(path: PathBuf, mut file: File) -> Result<Self> {
        let start = if read_header(&file)? == Some(HEADLESS) { 0 } else { HEADER_BYTES as u64 };
        let offset = file.seek(SeekFrom::Start(start)).map_err(Error::failed)?;
        let buffer = Vec::with_capacity(BUFFER_BYTES);
        Ok(Self {
            path,
            file,
            buffer,
            offset,
            at: 0,
            is_all_buffered: false,
            whole_until: offset,
            is_closed: false,
            records: 0,
        })
    }

    fn position(&self) -> u64 {
        self.offset + self.at as u64
    }

    /// Where it lies in the buffer.
    fn next_record(&mut self, remarks: &mut Vec<String>) -> Result<Option<Range<usize>>> {
        loop {
            let found =
                self.next_frame().map_err(|error| Error::failed(error).within(name(&self.path)))?;
            let start = found.as_ref().map_or(self.position(), |found| {
                self.offset + (found.start - FRAME_HEADER_BYTES) as u64
            });
            let (skipped, records) = (start - self.whole_until, self.records);
            let mut remark = |text: String| {
                if remarks.len() < MAX_REMARKS {
                    remarks.push(format!("{}: after {records} records, {text}", name(&self.path)));
                }
            };
            let Some(found) = found else {
                if !self.is_closed || skipped > 0 {
                    remark("it was cut short, or is still being written; it is read up to its last whole record".into());
                }
                return Ok(None);
            };
            let content = &self.buffer[found.clone()];
            (self.whole_until, self.is_closed) = (self.position(), content == CLOSED);
            if content == CUT_SHORT {
                remark("it was cut short, and later continued".into());
            } else if skipped > 0 {
                remark(format!("{skipped} bytes are damaged and skipped"));
            }
            match (
                content.strip_prefix(GAP).and_then(|count| count.try_into().ok()),
                Record::parse(content),
            ) {
                (Some(count), _) if count != [0; 8] => {
                    remark(format!("{} more could not be written", u64::from_le_bytes(count)))
                }
                (None, Ok(_)) => {
                    self.records += 1;
                    return Ok(Some(found));
                }
                (None, Err(error)) if ![CLOSED, CUT_SHORT].contains(&content) => {
                    remark(error.to_string())
                }
                _ => {}
            }
        }
    }

    /// The content of the next frame that is whole, however far on that is.
    fn next_frame(&mut self) -> std::io::Result<Option<Range<usize>>> {
        loop {
            if !self.is_all_buffered && self.buffer.len() - self.at < FRAME_HEADER_BYTES + MAX_LEN {
                self.buffer.drain(..self.at);
                (self.offset, self.at) = (self.position(), 0);
                let room = BUFFER_BYTES - self.buffer.len();
                self.is_all_buffered =
                    (&self.file).take(room as u64).read_to_end(&mut self.buffer)? < room;
            }
            let Some((&[a, b, c, d, checksum @ ..], rest)) =
                self.buffer[self.at..].split_first_chunk::<FRAME_HEADER_BYTES>()
            else {
                self.at = self.buffer.len();
                return Ok(None);
            };
            let len = u32::from_le_bytes([a, b, c, d]) as usize;
            let is_whole = |content: &[u8]| {
                content.starts_with(b"XM") && crc32fast::hash(content).to_le_bytes() == checksum
            };
            if len <= MAX_LEN && rest.get(..len).is_some_and(is_whole) {
                self.at += FRAME_HEADER_BYTES + len;
                return Ok(Some(self.at - len..self.at));
            }
            self.at += 1;
        }
    }
}
