//! A process, and the faults that can befall it.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use crossmem_svcd::server::installation::{Installation, Process};
use nix::sys::signal::Signal;

pub const LONGEST_LULL: Duration = Duration::from_millis(20);

/// Counts by the part that a process played, and by what was done to it.
pub type Faults = BTreeMap<(&'static str, &'static str), u64>;

/// A process, which may be frozen or on its way out.
pub struct Victim {
    pub process: Process,
    pub frozen_until: Option<Instant>,
    /// It has been told to end, or has been forced out.
    pub is_leaving: bool,
}

impl Victim {
    pub fn start(installation: &Installation, arguments: &[&str], log: Stdio) -> Result<Self> {
        Ok(Self {
            process: installation.spawn(arguments, log)?,
            frozen_until: None,
            is_leaving: false,
        })
    }

    /// Thaws it when it is time. True once it has left as it should.
    pub fn has_left(&mut self, part: &str) -> Result<bool> {
        if self.frozen_until.take_if(|until| *until <= Instant::now()).is_some() {
            self.process.signal(Signal::SIGCONT)?;
        }
        match self.process.status()? {
            Some(status) if self.is_leaving && status.success() => Ok(true),
            Some(status) => bail!("a {part} ended by itself, with {status}"),
            None => Ok(false),
        }
    }

    pub fn kill(mut self, part: &str) -> Result<()> {
        let status = self.process.kill()?;
        let is_killed = status.signal() == Some(Signal::SIGKILL as i32);
        ensure!(is_killed || (self.is_leaving && status.success()), "a {part} ended with {status}");
        Ok(())
    }

    pub fn terminate(&mut self) -> Result<()> {
        self.is_leaving = true;
        self.process.signal(Signal::SIGTERM)
    }
}

/// Kills or freezes. Gives what it did.
pub fn harm(
    place: &mut Option<Victim>,
    kind: u32,
    thaw_at: Instant,
) -> Result<Option<&'static str>> {
    match place.take() {
        Some(victim) if kind < 4 => victim.kill("process").map(|()| Some("killed")),
        Some(victim) => freeze(place.insert(victim), thaw_at),
        None => Ok(None),
    }
}

pub fn freeze(victim: &mut Victim, until: Instant) -> Result<Option<&'static str>> {
    if victim.frozen_until.is_some() {
        return Ok(None);
    }
    victim.frozen_until = Some(until);
    victim.process.signal(Signal::SIGSTOP).map(|()| Some("stopped and resumed"))
}
