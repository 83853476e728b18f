//! `crossmem torture`: checked traffic, while every process is killed, stopped and replaced.
//!
//! Clients and targets check each message, and keep counts on a scoreboard that outlives
//! them. Every few seconds the faults rest, and an audit compares those counts.
//!
//! This crate serves the `crossmem` command. It is not a stable interface.

#![warn(clippy::print_stdout, clippy::print_stderr, reason = "they panic on a closed output")]

mod audit;
mod client;
mod deaths;
mod keeper;
mod processes;
mod scoreboard;
mod target;
mod topics;
mod victim;
mod workload;

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::{ValueEnum, value_parser};
use crossmem::Svc;
use crossmem_svcd::server::installation::Installation;

use audit::Auditor;
use deaths::{Deaths, Mortal};
use processes::Processes;
use scoreboard::Scoreboard;
use victim::Faults;

/// How long faults go on between two audits: briefly at first, to fail early.
const FIRST_BOUT: Duration = Duration::from_millis(500);
const LONGEST_BOUT: Duration = Duration::from_secs(4);

/// The command's flags.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Picks the messages and the faults. Their timing still differs between runs [default: any]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How long to go on
    #[arg(long, value_name = "S", default_value_t = 30, value_parser = value_parser!(u32).range(1..))]
    seconds: u32,
    /// How long anything may take before it counts as hung, in seconds
    #[arg(long, value_name = "S", default_value_t = 30, value_parser = value_parser!(u32).range(1..))]
    patience: u32,
    /// Torture publishers and subscribers, instead of clients and targets
    #[arg(long)]
    topics: bool,
    /// Break a promise on purpose, to show that the run then fails
    #[arg(long, value_enum, value_name = "BUG")]
    plant: Option<Bug>,
    /// Be the client with this number
    #[arg(long, hide = true)]
    as_client: Option<usize>,
    /// Be this run of a target: its index, the run and how to force
    #[arg(long, hide = true, value_delimiter = ',')]
    as_target: Vec<u64>,
    /// Be the publisher or subscriber with this number
    #[arg(long, hide = true)]
    as_party: Option<usize>,
    /// Be this one, whose death is timed
    #[arg(long, hide = true, value_enum)]
    as_mortal: Option<Mortal>,
}

/// What a faulty engine would do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Bug {
    /// Change a byte of a message
    Tear,
    /// Send a message twice
    Repeat,
    /// Send a message before its predecessor
    Reorder,
    /// Count the last message before an audit as sent, and do not send it
    Lose,
    /// Keep a client from ever going on
    Hang,
    /// Have a target keep an element for good, or a publisher its messages
    Leak,
    /// Keep svcd from noticing a death in time
    Late,
}

/// Runs the torture, or one of its processes. Fails on any violation.
pub fn run(options: &Options) -> Result<()> {
    if let Some(mortal) = options.as_mortal {
        return mortal.play();
    }
    let seed = options.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    if options.as_client.is_none() && options.as_target.is_empty() && options.as_party.is_none() {
        let conduct = if options.topics { topics::conduct } else { conduct };
        // Printed apart, so that a closed output does not pass for a violation.
        let mut outcome = Vec::new();
        conduct(options, seed, &mut outcome).with_context(|| format!("seed {seed}"))?;
        return Ok(std::io::stdout().write_all(&outcome)?);
    }
    let scoreboard = Scoreboard::open(Svc::default().dir())?;
    match (options.as_client, &options.as_target[..]) {
        (Some(index), _) => client::run(&scoreboard, index, seed, options.plant),
        (_, &[index, run, force]) => {
            target::run(&scoreboard, index as usize, run, force as usize, seed)
        }
        _ => match options.as_party {
            Some(index) => topics::play(&scoreboard, index, seed, options.plant),
            None => Err(anyhow::anyhow!("--as-target takes three numbers")),
        },
    }
    // Counted as well, as a kill may come before this process's exit.
    .inspect_err(|error| scoreboard.report_violation(error))
}

fn conduct(options: &Options, seed: u64, out: &mut Vec<u8>) -> Result<()> {
    let installation = Installation::new(&std::env::temp_dir())?;
    let scoreboard = Scoreboard::create(installation.dir())?;
    let mut processes = Processes::new(&installation, &scoreboard, seed, options.plant);
    let patience = Duration::from_secs(options.patience.into());
    let deaths = Deaths::new(&installation, patience, options.plant);
    let mut auditor = Auditor::new(&scoreboard, patience, deaths);
    let (started, length) = (Instant::now(), Duration::from_secs(options.seconds.into()));
    while started.elapsed() < length {
        let end = (Instant::now() + started.elapsed().clamp(FIRST_BOUT, LONGEST_BOUT))
            .min(started + length);
        while Instant::now() < end {
            processes.strike()?;
        }
        auditor.audit(&mut processes, installation.svc())?;
        let (faults, messages) = (processes.faults.values().sum::<u64>(), auditor.messages);
        crossmem_svcd::say!(
            "{:.0} s: {faults} faults, {messages} messages",
            started.elapsed().as_secs_f64()
        );
    }

    write_faults(out, seed, started, &processes.faults)?;
    writeln!(out, "{:>12} messages", auditor.messages)?;
    writeln!(out, "{:>12}   calls", auditor.calls)?;
    writeln!(out, "{:>12}   posts", auditor.messages - auditor.calls)?;
    writeln!(out, "{:>12} large requests", scoreboard.large.get())?;
    writeln!(out, "{:>12} streams", scoreboard.streams.get())?;
    writeln!(out, "{:>12} connections", auditor.connections)?;
    writeln!(out, "{:>12} times response 148", scoreboard.cut_off.get())?;
    writeln!(out, "{:>12} times response 254", scoreboard.expired.get())?;
    writeln!(out, "{}", auditor.deaths)?;
    writeln!(out, "None torn, repeated, reordered or lost; no hang; every pool is whole.")?;
    Ok(())
}

fn write_faults(out: &mut impl Write, seed: u64, started: Instant, faults: &Faults) -> Result<()> {
    writeln!(out, "Seed {seed}, {:.0} s", started.elapsed().as_secs_f64())?;
    writeln!(out, "{:>12} faults", faults.values().sum::<u64>())?;
    for ((part, fault), count) in faults {
        writeln!(out, "{count:>12}   {part} {fault}")?;
    }
    Ok(())
}

/// What makes a process one of this run's workers.
fn worker_arguments(seed: u64, bug: Option<Bug>) -> Vec<String> {
    let bug = bug
        .and_then(|bug| bug.to_possible_value())
        .map(|bug| format!("--plant={}", bug.get_name()));
    ["torture".into(), format!("--seed={seed}")].into_iter().chain(bug).collect()
}
