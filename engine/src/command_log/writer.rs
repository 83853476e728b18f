//! Writes a command log on a thread of its own.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::thread::JoinHandle;

use super::*;
use crate::record::Record;

const CHUNK_BYTES: usize = 256 * 1024;
/// Beyond these, records wait for the disk.
const CHUNKS_IN_FLIGHT: usize = 32;
/// After this, they are left out until the disk has caught up.
const DISK_PATIENCE: Duration = Duration::from_secs(2);

/// Frames that lack their checksums.
#[derive(Debug, Default)]
struct Chunk {
    bytes: Vec<u8>,
    records: u64,
    /// Records before these that found no room.
    left_out: u64,
}

#[derive(Debug)]
pub struct Writer {
    path: PathBuf,
    cut: Cut,
    chunk: Chunk,
    chunk_bytes: usize,
    may_wait: bool,
    chunks: SyncSender<Chunk>,
    lost: Arc<AtomicU64>,
    thread: JoinHandle<()>,
}

impl Writer {
    pub fn start(options: CommandLogOptions, may_wait: bool) -> Result<Self> {
        let (cut, chunk_bytes) = (options.cut, options.file_bytes.min(CHUNK_BYTES as u64) as usize);
        let lost = Arc::new(AtomicU64::new(0));
        let path = std::path::absolute(&options.path).map_err(Error::failed)?;
        let current = match Current::open(&path, LOCK_PATIENCE, 0) {
            // Ending now would leave no hub at all.
            Err(_) if options.is_handed_over => None,
            current => Some(current.map_err(|error| error.within(name(&options.path)))?),
        };
        let options = CommandLogOptions { path: path.clone(), ..options };
        let mut writer =
            WriterThread { options, current, generation: 0, gap: 0, lost: Arc::clone(&lost) };
        let (chunks, inbox) = mpsc::sync_channel(CHUNKS_IN_FLIGHT);
        let thread = std::thread::Builder::new().name("review-log".into()).spawn(move || {
            writer.write(Chunk::default());
            inbox.into_iter().for_each(|chunk| writer.write(chunk));
        });
        let thread = thread.map_err(Error::failed)?;
        Ok(Self { path, cut, chunk: Chunk::default(), chunk_bytes, may_wait, chunks, lost, thread })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn buffers(&self) -> Buffers {
        self.cut.buffers
    }

    /// Records that could not be written.
    pub fn lost(&self) -> u64 {
        self.lost.load(Ordering::Relaxed)
    }

    /// Gives the buffers that it has cut, or does not keep.
    pub fn add(&mut self, record: &Record<'_>) -> Buffers {
        let (excerpt, bytes) = (self.cut.apply(*record), &mut self.chunk.bytes);
        let start = bytes.len() + FRAME_HEADER_BYTES;
        bytes.extend((excerpt.len as u32).to_le_bytes());
        bytes.resize(start + excerpt.len, 0);
        let cut = excerpt.write_to_log(self.cut.buffers, &mut bytes[start..]);
        self.chunk.records += 1;
        if bytes.len() >= self.chunk_bytes {
            self.pass_on();
            self.chunk.bytes.reserve(self.chunk_bytes + excerpt.len + FRAME_HEADER_BYTES);
        }
        cut
    }

    pub fn pass_on(&mut self) {
        if self.chunk.records == 0 {
            return;
        }
        let (mut chunk, started) = (std::mem::take(&mut self.chunk), Instant::now());
        while let Err(TrySendError::Full(unsent)) = self.chunks.try_send(chunk) {
            chunk = unsent;
            if chunk.left_out > 0 || !self.may_wait || started.elapsed() > DISK_PATIENCE {
                if chunk.left_out == 0 {
                    tracing::error!(
                        "the command log's disk is too slow; records are left out of it"
                    );
                }
                self.lost.fetch_add(chunk.records, Ordering::Relaxed);
                self.chunk.left_out = chunk.left_out + chunk.records;
                return;
            }
            pause();
        }
    }

    pub fn close(self) {
        let closing = Chunk { bytes: frame(CLOSED), ..Chunk::default() };
        let _ = self.chunks.send(self.chunk).and_then(|()| self.chunks.send(closing));
        drop(self.chunks);
        let _ = self.thread.join();
        let lost = self.lost.load(Ordering::Relaxed);
        if lost > 0 {
            tracing::error!("the command log could not take {lost} records");
        }
    }
}

/// The file that is being written.
struct Current {
    file: File,
    len: u64,
    /// What must come before any further frame.
    preamble: Vec<u8>,
    generation: u64,
}

impl Current {
    /// A new file gets a generation beyond the `latest`.
    fn open(path: &Path, patience: Duration, latest: u64) -> Result<Self> {
        let file = open_to_append(path)?;
        lock(&file, patience)?;
        let Some(generation) = read_header(&file)? else {
            let previous =
                File::open(rotated(path, 1)).ok().and_then(|file| read_header(&file).ok()?);
            let generation = previous.unwrap_or(0).max(latest) + 1;
            let _ = file.set_len(0);
            return Ok(Self { file, len: 0, preamble: header(generation), generation });
        };
        let (len, closed) = (file.metadata().map_err(Error::failed)?.len(), frame(CLOSED));
        let mut tail = vec![0; closed.len()];
        file.read_exact_at(&mut tail, len - closed.len() as u64).map_err(Error::failed)?;
        // An empty gap, so that the file no longer ends as a closed one does.
        let preamble = if tail == closed { gap(0) } else { frame(CUT_SHORT) };
        Ok(Self { file, len, preamble, generation })
    }

    /// What another program has done to the file, if anything.
    fn mishap(&self, path: &Path) -> Option<&'static str> {
        match self.file.metadata().ok().filter(Metadata::is_file)? {
            held if held.nlink() == 0 => Some("deleted"),
            held if !is_at(&held, path) => Some("moved"),
            held => (held.len() < self.len).then_some("truncated"),
        }
    }

    /// Writes all of the frames or none.
    fn append(&mut self, frames: &[u8]) -> std::io::Result<()> {
        if let Err(error) =
            self.file.write_all(&self.preamble).and_then(|()| self.file.write_all(frames))
        {
            let _ = self.file.set_len(self.len);
            return Err(error);
        }
        self.len += (std::mem::take(&mut self.preamble).len() + frames.len()) as u64;
        Ok(())
    }
}

fn gap(records: u64) -> Vec<u8> {
    frame(&[GAP, &records.to_le_bytes()].concat())
}

struct WriterThread {
    options: CommandLogOptions,
    /// `None` while no file can be opened.
    current: Option<Current>,
    /// That of the file that was given up last.
    generation: u64,
    /// Records lost since the last write that succeeded.
    gap: u64,
    lost: Arc<AtomicU64>,
}

impl WriterThread {
    fn write(&mut self, Chunk { mut bytes, records, left_out }: Chunk) {
        self.gap += left_out;
        let mut rest = &mut bytes[..];
        while let Some(([a, b, c, d, checksum @ ..], more)) =
            rest.split_first_chunk_mut::<FRAME_HEADER_BYTES>()
        {
            let content;
            (content, rest) = more.split_at_mut(u32::from_le_bytes([*a, *b, *c, *d]) as usize);
            *checksum = crc32fast::hash(content).to_le_bytes();
        }
        if self.gap > 0 {
            bytes.splice(..0, gap(self.gap));
        }
        let log = name(&self.options.path);
        let file = self.next_file(records > 0);
        match file.and_then(|file| file.append(&bytes).map_err(Error::failed)) {
            Ok(()) if self.gap > 0 => tracing::warn!(
                "{log}: written again, after {} records were lost",
                std::mem::take(&mut self.gap)
            ),
            Ok(()) => {}
            Err(error) => {
                if self.gap == 0 && records > 0 {
                    tracing::error!(
                        "{log}: {error}; records are left out of it until it can be written"
                    );
                }
                self.gap += records;
                self.lost.fetch_add(records, Ordering::Relaxed);
            }
        }
        if let Some(current) = self.current.as_ref().filter(|_| records == 0) {
            let _ = current.file.sync_data();
        }
    }

    /// The file that the next frames belong in.
    fn next_file(&mut self, may_rotate: bool) -> Result<&mut Current> {
        let CommandLogOptions { path, files, file_bytes, .. } = &self.options;
        if let Some(current) = &mut self.current {
            let mishap = current.mishap(path);
            let rotates =
                mishap.is_none() && may_rotate && *files > 0 && current.len >= *file_bytes;
            if rotates || mishap == Some("moved") {
                // On a full disk this fails, and deleting the oldest file is what makes room.
                let _ = current.append(&frame(CLOSED)).and_then(|()| current.file.sync_data());
            }
            if let Some(mishap) = mishap {
                tracing::warn!("{} has been {mishap}; further records go to that name", name(path));
            } else if rotates {
                rotate(path, *files)?;
            }
            if rotates || mishap.is_some() {
                (self.generation, self.current) = (current.generation, None);
            }
        }
        let open = || Current::open(path, Duration::ZERO, self.generation);
        let current = self.current.take().map_or_else(open, Ok)?;
        Ok(self.current.insert(current))
    }
}

fn rotate(path: &Path, files: u8) -> Result<()> {
    for age in (1..files).rev() {
        match fs::rename(rotated(path, age - 1), rotated(path, age)) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(Error::failed(error)),
            _ => {}
        }
    }
    Ok(())
}
