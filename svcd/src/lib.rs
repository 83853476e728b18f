//! The crossmem daemon. It owns the ID table, connects clients to targets and subscribers to
//! publishers, and cleans up after dead and frozen processes. Messages never pass through it.
//!
//! Run it as `crossmem svcd` or `svcd`, or embed it:
//!
//! ```
//! use crossmem::{Client, Svc, Target};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let dir = tempfile::tempdir()?;
//! let svc = Svc::new(dir.path());
//! let _svcd = crossmem_svcd::Svcd::start(&svc)?;
//!
//! let target = Target::options(7).svc(&svc).register()?;
//! Client::options(7).svc(&svc).connect()?.post(b"hello")?;
//! assert_eq!(&*target.receive()?, b"hello");
//! # Ok(()) }
//! ```
//!
//! It logs through `tracing`, and raises the process's soft limit on descriptors.

#![warn(clippy::print_stdout, clippy::print_stderr, reason = "they panic on a closed output")]
#![forbid(unsafe_code)]

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod connections;
mod daemon;
mod directory;
mod lanes;
mod outlet;
#[doc(hidden)]
pub mod private;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod server;
mod token;
mod topics;

use std::os::fd::AsFd;
use std::thread::JoinHandle;

use crossmem::daemon::{Context, Signal};
use crossmem::{Result, Svc};
use daemon::Daemon;

/// Lets this program be its own svcd, when a name needs one and none is running. Call it first in `main`.
///
/// The program is then started once more, detached, and in that process this never returns.
#[cfg(feature = "cli")]
pub fn embed() {
    const AS_SVCD: &str = "--be-crossmem-svcd";
    let arguments =
        Vec::from_iter(std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()));
    if let [first, .., number] = &arguments[..]
        && let (AS_SVCD, Ok(number)) = (first.as_str(), number.parse())
    {
        server::log_to_stderr();
        let end = cli::run_on_demand(&Svc::default().with_number(number));
        std::process::exit(end.inspect_err(|error| say!("svcd: {error}")).is_err().into());
    }
    // It still names this program after its file has been replaced.
    crossmem::bring_svcd(vec!["/proc/self/exe".into(), AS_SVCD.into()]);
}

/// A daemon on a thread of this process. Dropping it stops it; attached traffic goes on.
#[derive(Debug)]
#[must_use = "the daemon stops when this is dropped"]
pub struct Svcd {
    stop: Signal,
    thread: Option<JoinHandle<()>>,
    process: u32,
}

impl Svcd {
    /// Starts a daemon for this user alone. It is ready when this returns.
    pub fn start(svc: &Svc) -> Result<Self> {
        Self::spawn(svc, None)
    }

    /// Starts a daemon that also admits the members of `group`, a name or a number.
    pub fn start_for_group(svc: &Svc, group: &str) -> Result<Self> {
        Self::spawn(svc, Some(group))
    }

    fn spawn(svc: &Svc, group: Option<&str>) -> Result<Self> {
        let stop = Signal::new()?;
        let daemon = Daemon::start(svc, group, false, stop.as_fd())?;
        let run = move || {
            if let Err(error) = daemon.run() {
                tracing::error!("svcd has stopped: {error}");
            }
        };
        let thread = std::thread::Builder::new()
            .name("svcd".into())
            .spawn(run)
            .context("start svcd's thread")?;
        Ok(Self { stop, thread: Some(thread), process: std::process::id() })
    }
}

impl Drop for Svcd {
    fn drop(&mut self) {
        let thread = self.thread.take();
        if std::process::id() == self.process && self.stop.is_open() {
            self.stop.raise();
            let _ = thread.map(JoinHandle::join);
        } else {
            // A forked child has no such thread, and nothing wakes one whose descriptors are closed.
            std::mem::forget(thread);
        }
    }
}
