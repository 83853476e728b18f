//! A private installation, and child processes that end with it.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use crossmem::Svc;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill};
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::{Pid, mkdtemp};

use super::signals::block_end_signals;
use crate::Svcd;

/// What starts this program again, if its executable alone does not.
pub static OWN_WORDS: std::sync::OnceLock<Vec<std::ffi::OsString>> = std::sync::OnceLock::new();

/// Set for children, which then ask the kernel to kill them when their parent ends.
const END_WITH_PARENT: &str = "CROSSMEM_END_WITH_PARENT";
/// The subfolder that holds further installations.
const NODES: &str = "nodes";
const PATIENCE: Duration = Duration::from_secs(30);

/// Call first in `main`.
pub fn end_with_parent() {
    if std::env::var_os(END_WITH_PARENT).is_some() {
        // Without it the child would merely outlive a parent that is killed.
        let _ = nix::sys::prctl::set_pdeathsig(Signal::SIGKILL);
    }
}

/// POSIX shared memory whose name begins with this is deleted with the installation at `dir`.
pub fn shared_memory_prefix(dir: &Path) -> String {
    format!("{}_", dir.file_name().unwrap_or_default().to_string_lossy())
}

/// What must be cleared away, also after Ctrl-C.
#[derive(Debug)]
struct Resources {
    dir: Option<PathBuf>,
    children: Vec<Child>,
}

impl Resources {
    fn clear(&mut self) {
        for child in self.children.iter_mut().rev() {
            let _ = child.kill();
        }
        for mut child in self.children.drain(..) {
            let _ = child.wait();
        }
        if let Some(dir) = self.dir.take() {
            // A daemon that ends normally deletes the ID table that a killed one left.
            let inner = std::fs::read_dir(dir.join(NODES)).into_iter().flatten().flatten();
            for folder in inner.map(|node| node.path()).chain([dir.clone()]) {
                drop(Svcd::start(&Svc::new(folder)));
            }
            let prefix = shared_memory_prefix(&dir);
            let objects = std::fs::read_dir("/dev/shm").into_iter().flatten().flatten();
            for object in
                objects.filter(|object| object.file_name().to_string_lossy().starts_with(&prefix))
            {
                let _ = std::fs::remove_file(object.path());
            }
            let _ = std::fs::remove_dir_all(dir);
        }
    }
}

/// A private runtime folder, and the processes that run in it.
#[derive(Debug)]
pub struct Installation {
    svc: Svc,
    resources: Arc<Mutex<Resources>>,
}

impl Installation {
    /// Makes a folder in `parent`. Takes over the signals that end it, so call it before any other
    /// thread is started.
    pub fn new(parent: &Path) -> Result<Self> {
        let signals = block_end_signals()?;
        let dir = mkdtemp(&std::path::absolute(parent.join("crossmem-XXXXXX"))?)
            .with_context(|| format!("cannot create a temporary folder in {parent:?}"))?;
        let svc = Svc::new(&dir).with_patience(PATIENCE);
        let resources = Arc::new(Mutex::new(Resources { dir: Some(dir), children: Vec::new() }));
        let to_clear = Arc::clone(&resources);
        std::thread::spawn(move || {
            if let Ok(signal) = signals.wait() {
                let mut resources = lock(&to_clear);
                resources.clear();
                std::process::exit(128 + signal as i32);
            }
        });
        Ok(Self { svc, resources })
    }

    /// The installation. Its svcd is for the caller to start.
    pub fn svc(&self) -> &Svc {
        &self.svc
    }

    /// A further installation, which is cleared away with this one.
    pub fn node(&self, name: &str) -> Result<Svc> {
        std::fs::create_dir_all(self.dir().join(NODES))?;
        Ok(Svc::new(self.dir().join(NODES).join(name)))
    }

    /// The folder, in which the processes may keep files of their own.
    pub fn dir(&self) -> &Path {
        self.svc.dir()
    }

    /// Starts this program again, with other arguments and its log sent to `stderr`.
    pub fn spawn(&self, arguments: &[&str], stderr: Stdio) -> Result<Process> {
        let own = OWN_WORDS.get().and_then(|words| words.split_first());
        let mut command = match own {
            Some((program, _)) => Command::new(program),
            None => Command::new(std::env::current_exe()?),
        };
        command.args(own.into_iter().flat_map(|own| own.1));
        command.args(arguments).env("CROSSMEM_DIR", self.dir()).env(END_WITH_PARENT, "1");
        // Locked first, so that a signal cannot come between the start and the record of it.
        let mut resources = lock(&self.resources);
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(stderr).spawn();
        let mut child = spawned.with_context(|| format!("cannot start {arguments:?}"))?;
        let (input, output) =
            child.stdin.take().zip(child.stdout.take()).context("a child has no pipes")?;
        let pid = child.id();
        resources.children.push(child);
        Ok(Process {
            pid,
            input,
            output: BufReader::new(output),
            resources: Arc::clone(&self.resources),
        })
    }
}

impl Drop for Installation {
    fn drop(&mut self) {
        lock(&self.resources).clear();
    }
}

/// A child process that is spoken to in lines. Dropping it kills it.
#[derive(Debug)]
pub struct Process {
    pid: u32,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
    resources: Arc<Mutex<Resources>>,
}

impl Process {
    /// Its process ID.
    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// Writes a line to its standard input.
    pub fn tell(&mut self, line: &str) -> Result<()> {
        self.input
            .write_all(format!("{line}\n").as_bytes())
            .with_context(|| format!("process {} has ended", self.pid))
    }

    /// Waits for a line on its standard output.
    pub fn listen(&mut self) -> Result<String> {
        let mut line = String::new();
        if self.output.read_line(&mut line)? == 0 {
            bail!("process {} ended unexpectedly", self.pid);
        }
        Ok(line.trim_end().to_owned())
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.pid as i32), signal)?)
    }

    /// The CPU time that all its threads have used.
    pub fn cpu_time(&self) -> Result<Duration> {
        Ok(clock_gettime(clock_getcpuclockid(Pid::from_raw(self.pid as i32))?)?.into())
    }

    /// A size from one of its files in `/proc`.
    pub fn memory_kib(&self, file: &str, key: &str) -> Result<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/{file}", self.pid))?;
        let value = status.lines().find_map(|line| line.strip_prefix(key));
        let kib = value.and_then(|value| value.trim().strip_suffix(" kB")?.parse().ok());
        kib.with_context(|| format!("the kernel gives no {key} in {file}"))
    }

    /// How it has ended, if it has. It must get no signal after that.
    pub fn status(&mut self) -> Result<Option<ExitStatus>> {
        self.with_child(Child::try_wait)
    }

    /// Kills it, unless it has ended. Gives how it ended.
    pub fn kill(&mut self) -> Result<ExitStatus> {
        self.with_child(|child| child.kill().and_then(|()| child.wait()))
    }

    fn with_child<T>(&self, act: impl FnOnce(&mut Child) -> std::io::Result<T>) -> Result<T> {
        let mut resources = lock(&self.resources);
        let child = resources.children.iter_mut().find(|child| child.id() == self.pid);
        Ok(act(child.context("the installation has been cleared")?)?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.kill();
        lock(&self.resources).children.retain(|child| child.id() != self.pid);
    }
}

/// Waits until one of `processes` has written something or has ended, and gives its index.
/// Each must write a line only when asked to.
pub fn next_to_speak(processes: &[Process]) -> Result<usize> {
    let mut outputs: Vec<_> = processes
        .iter()
        .map(|process| PollFd::new(process.output.get_ref().as_fd(), PollFlags::POLLIN))
        .collect();
    while poll(&mut outputs, PollTimeout::try_from(4 * PATIENCE)?) == Err(Errno::EINTR) {}
    outputs
        .iter()
        .position(|output| output.any() == Some(true))
        .context("the measured processes hang")
}

/// Polls until `probe` gives a value.
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        if let Some(found) = probe()? {
            return Ok(found);
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    bail!("waited {PATIENCE:?} in vain for {what}")
}

fn lock(resources: &Mutex<Resources>) -> MutexGuard<'_, Resources> {
    resources.lock().unwrap_or_else(PoisonError::into_inner)
}
