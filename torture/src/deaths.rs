//! Timing a death: from SIGKILL until a peer that waited on the victim goes on.

use std::fmt;
use std::io::Write;
use std::process::Stdio;
use std::sync::mpsc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use crossmem::{Address, Client, Error, Force, Publisher, Subscriber, Svc, Target};
use crossmem_svcd::server::installation::{Installation, Process};
use nix::sys::signal::Signal;

use crate::Bug;
use crate::workload::{self, MEMORY_LIMIT};

const BOUND: Duration = Duration::from_millis(100);
/// A machine can stall in ways that its kernel does not count, but hardly so often in a row.
const TRIES: usize = 3;
/// So that no timeout does the work of noticing.
const LONG_CT: Duration = Duration::from_secs(3600);
/// Most waiters are asleep by then. One that is not must notice all the same.
const SETTLING: Duration = Duration::from_millis(2);
const TOPIC: &str = "mortal";

/// Who dies, and so who waits.
#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Mortal {
    /// It holds all of NAB or of the memory limit, and another client waits for room
    Client,
    NamedClient,
    /// A caller waits for its reply
    Target,
    NamedTarget,
    /// A lossless publisher waits for it to read
    Subscriber,
}

impl Mortal {
    pub const OF_LANES: [Self; 4] =
        [Self::Client, Self::NamedClient, Self::Target, Self::NamedTarget];

    fn address(self) -> Address {
        match self {
            Self::NamedClient | Self::NamedTarget => "mortal".into(),
            _ => Address::Id(100),
        }
    }

    fn register(self, svc: &Svc) -> crossmem::Result<Target> {
        let options = Target::at(&self.address()).svc(svc).timeout(LONG_CT).force(Force::Stale);
        match self.address() {
            Address::Id(_) => options.buffers((MEMORY_LIMIT / 4096) as u32).register(),
            _ => options.memory_limit(MEMORY_LIMIT).register(),
        }
    }

    fn connect(self, svc: &Svc) -> crossmem::Result<Client> {
        Client::at(&self.address()).svc(svc).reconnect(false).connect()
    }

    /// Says a line once there is something to wait for, and stays until it is killed.
    pub fn play(self) -> Result<()> {
        fn stay<T>(_held: T) -> Result<()> {
            writeln!(std::io::stdout(), "ready")?;
            loop {
                std::thread::park();
            }
        }
        let svc = workload::svc(&Svc::default());
        match self {
            Self::Client | Self::NamedClient => stay(self.connect(&svc)?.loan(MEMORY_LIMIT)?),
            Self::Target | Self::NamedTarget => stay(self.register(&svc)?),
            Self::Subscriber => stay(Subscriber::options(TOPIC).svc(&svc).create()?),
        }
    }

    /// Calls `blocked` once only that death lets it go on, and `freed` when it has.
    fn await_death(
        self,
        svc: &Svc,
        patience: Duration,
        blocked: impl FnOnce() -> Result<()>,
        freed: impl FnOnce(),
    ) -> Result<()> {
        match self {
            Self::Client | Self::NamedClient => {
                let client = self.connect(svc)?;
                ensure!(client.try_loan(MEMORY_LIMIT).is_err(), "there is room for two");
                blocked()?;
                client.loan_timeout(MEMORY_LIMIT, patience).map(|_| freed())?;
            }
            Self::Target | Self::NamedTarget => {
                let client = self.connect(svc)?;
                let mut pending = client.loan(0)?.call()?;
                blocked()?;
                match pending.wait_timeout(patience) {
                    Err(error) if error.response() == Some(148) => freed(),
                    outcome => bail!("a call gave {outcome:?}"),
                }
            }
            Self::Subscriber => {
                let options = Publisher::options(TOPIC).svc(svc).lossless(true).timeout(LONG_CT);
                let (publisher, message) = (options.backlog(64 << 10).create()?, [0; 4096]);
                let refusal = (0..1000).find_map(|_| publisher.try_publish(&message).err());
                ensure!(matches!(refusal, Some(Error::Backlogged)), "it never has to wait");
                blocked()?;
                publisher.publish_timeout(&message, patience).map(|()| freed())?;
            }
        }
        Ok(())
    }
}

/// The times so far.
#[derive(Debug)]
pub struct Deaths<'a> {
    installation: &'a Installation,
    patience: Duration,
    stalls_svcd: bool,
    times: Vec<Duration>,
}

impl<'a> Deaths<'a> {
    pub fn new(installation: &'a Installation, patience: Duration, bug: Option<Bug>) -> Self {
        Self { installation, patience, stalls_svcd: bug == Some(Bug::Late), times: Vec::new() }
    }

    /// For a quiet installation, whose `svcd` runs.
    pub fn check(&mut self, mortal: Mortal, svcd: &Process) -> Result<()> {
        let mut delays = Vec::new();
        while delays.last().is_none_or(|&delay| delay > BOUND) {
            ensure!(
                delays.len() < TRIES,
                "VIOLATION: the death of a {mortal:?} is noticed late, after {delays:.0?}"
            );
            let delay = self.time(mortal, svcd);
            delays.push(delay.with_context(|| format!("VIOLATION: at the death of a {mortal:?}"))?);
        }
        Ok(())
    }

    /// Notes the whole time. Gives the part of it that no other load on the machine explains: from
    /// the victim's end, and less the time for which svcd and the waiter had no CPU.
    fn time(&mut self, mortal: Mortal, svcd: &Process) -> Result<Duration> {
        let (svc, patience) = (&workload::svc(self.installation.svc()), self.patience);
        let has_target = matches!(mortal, Mortal::Client | Mortal::NamedClient);
        let _target = has_target.then(|| mortal.register(svc)).transpose()?;
        let name = mortal.to_possible_value().context("it has no name")?;
        let arguments = ["torture", "--as-mortal", name.get_name()];
        let mut victim = self.installation.spawn(&arguments, Stdio::inherit())?;
        victim.listen()?;
        let svcd_pid = svcd.pid().to_string();
        let kept_waiting = || time_without_cpu("thread-self") + time_without_cpu(&svcd_pid);
        let (tell, told) = mpsc::channel();
        let wait = move || {
            let (before, mut freed) = (kept_waiting(), None);
            let note = || freed = Some((Instant::now(), kept_waiting().saturating_sub(before)));
            mortal.await_death(svc, patience, || Ok(tell.send(())?), note)?;
            freed.context("it has not gone on")
        };
        std::thread::scope(|scope| {
            let waiter = scope.spawn(wait);
            // A waiter that has failed says why below.
            let _ = told.recv();
            sleep(SETTLING);
            if self.stalls_svcd {
                svcd.signal(Signal::SIGSTOP)?;
            }
            let killed_at = Instant::now();
            victim.kill()?;
            let ended_at = Instant::now();
            if self.stalls_svcd {
                sleep(3 * BOUND);
                svcd.signal(Signal::SIGCONT)?;
            }
            let (freed_at, excused) = waiter.join().expect("the waiter has panicked")?;
            ensure!(freed_at > killed_at, "a peer went on while it lived");
            self.times.push(freed_at - killed_at);
            self.times.sort();
            Ok((freed_at - ended_at).saturating_sub(excused))
        })
    }
}

impl fmt::Display for Deaths<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let at = |index| self.times.get(index).copied().unwrap_or_default();
        let count = self.times.len();
        writeln!(f, "{count:>12} deaths timed")?;
        writeln!(f, "{:>12.1?}   until a peer went on, at the median", at(count / 2))?;
        write!(f, "{:>12.1?}   at most", at(count.saturating_sub(1)))
    }
}

/// How long the thread at this place in `/proc` has been ready to run and not running, or zero if
/// the kernel does not say.
fn time_without_cpu(thread: &str) -> Duration {
    let figures = std::fs::read_to_string(format!("/proc/{thread}/schedstat")).unwrap_or_default();
    Duration::from_nanos(figures.split(' ').nth(1).and_then(|ns| ns.parse().ok()).unwrap_or(0))
}
