//! A trace's input: a file or a pipe that a signal can interrupt, or a log that keeps growing.

use std::cell::Cell;
use std::fs::{File, Metadata};
use std::io::{self, IsTerminal, PipeReader, Read};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result};
use crossmem_engine::trace::{Mapping, TraceOptions};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::following::{Following, Step};

/// What a read gives once the command must end.
pub const ENDED: io::ErrorKind = io::ErrorKind::ConnectionAborted;
/// After so many milliseconds an input counts as quiet, and a followed one is looked at again.
const QUIET_MS: u16 = 100;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reading traces")]
pub struct TraceFlags {
    /// Take a field from a column of another name. UNIT is s, ms, us or ns. Other columns are ignored
    #[arg(long = "map", value_name = "FIELD=COLUMN[:UNIT]")]
    mappings: Vec<Mapping>,
    /// Skip and count the rows that cannot be read
    #[arg(long)]
    skip_bad_rows: bool,
}

impl TraceFlags {
    pub fn options(&self) -> TraceOptions {
        let options = TraceOptions::default().skip_bad_rows(self.skip_bad_rows).live(true);
        self.mappings.iter().cloned().fold(options, TraceOptions::map)
    }
}

pub struct Input {
    pub name: String,
    file: File,
    following: Option<Following>,
    /// Of a file that has an end.
    pub len: Option<u64>,
    is_quiet: bool,
    is_mid_line: bool,
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path, follows: bool) -> Result<Self> {
        let mut following = None;
        let (name, file) = if path.as_os_str() == "-" {
            ("standard input".into(), io::stdin().as_fd().try_clone_to_owned()?.into())
        } else {
            let opened = if follows && (path.is_dir() || path.is_file()) {
                Following::start(path).map(|(state, file)| {
                    following = Some(state);
                    file
                })
            } else {
                File::open(path)
            };
            let file = opened.with_context(|| format!("cannot open {path:?}"))?;
            (path.display().to_string().replace(char::is_control, "\u{fffd}"), file)
        };
        let len = Some(file.metadata()?).filter(Metadata::is_file).map(|file| file.len());
        Ok(Self {
            name,
            file,
            len: len.filter(|_| !follows),
            following,
            is_quiet: false,
            is_mid_line: false,
        })
    }

    pub fn is_terminal(&self) -> bool {
        self.file.is_terminal()
    }

    /// Its reads fail with [`ENDED`] once `end` can be read, even those that are waiting.
    pub fn reader<'a>(
        &'a mut self,
        end: Option<&'a PipeReader>,
        bytes: &'a Cell<u64>,
    ) -> impl Read + 'a {
        Reader { input: self, end, bytes }
    }
}

struct Reader<'a> {
    input: &'a mut Input,
    end: Option<&'a PipeReader>,
    bytes: &'a Cell<u64>,
}

impl Reader<'_> {
    /// Waits for the file, or only for the time to pass. False if that has.
    fn wait(&self, for_file: bool, timeout: PollTimeout) -> io::Result<bool> {
        let watched =
            self.end.map(AsFd::as_fd).into_iter().chain(for_file.then(|| self.input.file.as_fd()));
        let mut watched = Vec::from_iter(watched.map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
        let ready = poll(&mut watched, timeout)?;
        if self.end.is_some() && watched[0].any() == Some(true) {
            Err(ENDED.into())
        } else {
            Ok(ready > 0)
        }
    }
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut has_paused = false;
        loop {
            // Only a server has a use for records before the end.
            let just_waits = self.input.is_quiet || self.end.is_none();
            let timeout = if just_waits { PollTimeout::NONE } else { QUIET_MS.into() };
            if self.wait(true, timeout)? {
                let input = &mut *self.input;
                let len = match &mut input.following {
                    None => Some(input.file.read(buffer)?),
                    Some(following) => match following.read(&mut input.file, buffer)? {
                        Step::Read(len) => Some(len),
                        Step::Moved if input.is_mid_line => Some((&b"\n"[..]).read(buffer)?),
                        Step::Moved => continue,
                        Step::Idle => None,
                    },
                };
                if let Some(len) = len {
                    (input.is_quiet, input.is_mid_line) = (false, !buffer[..len].ends_with(b"\n"));
                    self.bytes.update(|sum| sum + len as u64);
                    return Ok(len);
                }
                if input.is_quiet || !std::mem::replace(&mut has_paused, true) {
                    self.wait(false, QUIET_MS.into())?;
                    continue;
                }
            }
            self.input.is_quiet = true;
            return Err(io::ErrorKind::WouldBlock.into());
        }
    }
}
