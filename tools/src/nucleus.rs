//! `crossmem nucleus`

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use crossmem::{Client, Error, Svc, Target};
use crossmem_engine::nucleus::Nucleus;
use crossmem_engine::trace::TraceReader;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::flags::{self, STARTUP_PATIENCE, TargetFlags};
use crate::signals::EndSignals;

/// How often a nucleus that waits for its hub looks whether it should end.
const WAIT_SLICE: Duration = Duration::from_millis(100);
/// How long a nucleus that must end still waits for its hub.
const LAST_WAIT: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The database ID to register under
    #[arg(value_parser = flags::id())]
    dbid: u16,
    /// The hub's ID
    #[arg(long, value_name = "HUB", value_parser = flags::id())]
    review: u16,
    /// The trace. Its header names any of the log record's fields [default: standard input]
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
    #[command(flatten)]
    target: TargetFlags,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let (name, file) = open_input(arguments)?;
    let signals = EndSignals::hold()?;
    let target = arguments.target.options(svc, arguments.dbid, "nucleus").register()?;
    let mut nucleus =
        Nucleus::new(connect_to_hub(svc, arguments)?, arguments.dbid, arguments.target.nucid);
    let (woken, wake) = io::pipe()?;
    let ending = Arc::new(Ending { cause: OnceLock::new(), wake });
    let stopper = target.stopper();
    signals.on_arrival({
        let ending = Arc::clone(&ending);
        move || ending.begin(None)
    });
    let (logged, confirmed) = std::thread::scope(|scope| {
        scope.spawn(|| hold_entry(target, &ending));
        let logged = log_trace(&mut nucleus, Input { file, woken }, &ending).with_context(|| name);
        let confirmed = ending.persist(|| nucleus.hub().flush_timeout(WAIT_SLICE));
        stopper.stop();
        (logged, confirmed)
    });
    let mut outcome = format!("{} records sent to hub {}", nucleus.sent(), arguments.review);
    if confirmed.is_err() {
        outcome += &format!(", of which {} are unconfirmed", nucleus.hub().unconfirmed());
    }
    eprintln!("{outcome}");
    if let Some(Some(error)) = ending.cause.get() {
        bail!("{error}");
    }
    logged?;
    confirmed.context("the hub did not process every record")
}

fn open_input(arguments: &Arguments) -> Result<(String, File)> {
    match arguments.input.as_ref().filter(|path| path.as_os_str() != "-") {
        Some(path) => Ok((
            path.display().to_string(),
            File::open(path).with_context(|| format!("cannot open {path:?}"))?,
        )),
        None => Ok(("standard input".into(), io::stdin().as_fd().try_clone_to_owned()?.into())),
    }
}

/// The hub may have been started in the same instant.
fn connect_to_hub(svc: &Svc, arguments: &Arguments) -> Result<Client> {
    if arguments.review == arguments.dbid {
        return Err(Error::Invalid("the hub's ID must differ from the nucleus's own".into()).into());
    }
    let options = Client::options(arguments.review)
        .svc(svc)
        .job(arguments.target.job("nucleus"))
        .wait(arguments.target.wait());
    let started = Instant::now();
    loop {
        match options.connect() {
            Err(Error::NotActive { .. }) if started.elapsed() < STARTUP_PATIENCE => {
                std::thread::sleep(Duration::from_millis(10))
            }
            connected => return connected.context("no records sent"),
        }
    }
}

/// Keeps the nucleus in the ID table. It serves no calls, and rejects each.
fn hold_entry(target: Target, ending: &Ending) {
    loop {
        match target.receive() {
            Ok(_rejected) => {}
            Err(Error::Stopped) => return,
            Err(error) => return ending.begin(Some(error)),
        }
    }
}

fn log_trace(nucleus: &mut Nucleus, input: Input, ending: &Ending) -> Result<()> {
    let is_file = input.file.metadata()?.is_file();
    let mut trace = TraceReader::new(input);
    loop {
        let command = match trace.next_command() {
            Ok(Some(command)) => command,
            Ok(None) => return Ok(()),
            Err(error) if error.io_error_kind() != Some(Input::ENDED) => return Err(error.into()),
            // A stream has no end of its own, so a signal is its normal end.
            Err(_) if is_file => bail!("interrupted before the end of the trace"),
            Err(_) => return Ok(()),
        };
        let logged = ending.persist(|| nucleus.log_timeout(command, WAIT_SLICE));
        logged.map_err(|error| anyhow!(error).context(format!("line {}", trace.line())))?;
    }
}

/// Why the nucleus must end early: a signal, or the loss of its ID.
struct Ending {
    cause: OnceLock<Option<Error>>,
    wake: PipeWriter,
}

impl Ending {
    fn begin(&self, error: Option<Error>) {
        if self.cause.set(error).is_ok() {
            // It fails only once the input is no longer read.
            let _ = (&self.wake).write_all(&[0]);
        }
    }

    /// Repeats a step that ran out of time, until shortly after the end has begun.
    fn persist(&self, mut step: impl FnMut() -> crossmem::Result<()>) -> crossmem::Result<()> {
        let mut time_left = LAST_WAIT;
        loop {
            match step() {
                // After 254 the record was not sent: this process was stopped as it wrote.
                Err(Error::QueueFull | Error::BuffersFull | Error::TimedOut | Error::Expired)
                    if !time_left.is_zero() =>
                {
                    if self.cause.get().is_some() {
                        time_left = time_left.saturating_sub(WAIT_SLICE);
                    }
                }
                outcome => return outcome,
            }
        }
    }
}

/// A file whose reads fail once the end has begun, even those that are waiting.
struct Input {
    file: File,
    woken: PipeReader,
}

impl Input {
    const ENDED: io::ErrorKind = io::ErrorKind::ConnectionAborted;
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut watched =
            [self.woken.as_fd(), self.file.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        poll(&mut watched, PollTimeout::NONE)?;
        if watched[0].any() == Some(true) {
            Err(Self::ENDED.into())
        } else {
            self.file.read(buffer)
        }
    }
}
