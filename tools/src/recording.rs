//! `crossmem record` and `crossmem replay`

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use crossmem::{Subscriber, Svc};
use crossmem_recorder::{Pace, Tallies, Tally};
use crossmem_svcd::server::EndSignals;

use crate::flags::{PublisherFlags, STARTUP_PATIENCE};

#[derive(Debug, clap::Args)]
pub struct RecordArguments {
    /// The MCAP file to write
    file: PathBuf,
    /// The topics
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
    /// End after so many messages [default: at SIGTERM or SIGINT]
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Replace a file that is not empty
    #[arg(long)]
    force: bool,
}

#[derive(Debug, clap::Args)]
pub struct ReplayArguments {
    /// The MCAP file to read
    file: PathBuf,
    /// Go so many times as fast as the recording
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = factor)]
    speed: f64,
    /// Go as fast as the slowest subscriber reads
    #[arg(long, conflicts_with = "speed")]
    full_speed: bool,
    #[command(flatten)]
    publisher: PublisherFlags,
}

fn factor(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|&factor: &f64| factor > 0.0)
        .ok_or("expected a number above 0, such as 2 or 0.5")
}

pub fn record(svc: &Svc, arguments: &RecordArguments) -> Result<()> {
    let (stop, path) = (EndSignals::hold()?.flag(), &arguments.file);
    if !arguments.force && path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0) {
        bail!("{} exists; name another file, or replace it with --force", path.display());
    }
    let svc = svc.clone().with_patience(STARTUP_PATIENCE);
    let subscribe = |name: &String| Subscriber::options(name).svc(&svc).job("record").create();
    let subscribers = BTreeSet::from_iter(&arguments.names)
        .into_iter()
        .map(subscribe)
        .collect::<Result<Vec<_>, _>>()?;
    let file = File::create(path).with_context(|| format!("cannot create {}", path.display()))?;
    let tallies =
        crossmem_recorder::record(file, &subscribers, arguments.count.unwrap_or(u64::MAX), &stop);
    report(&tallies.with_context(|| format!("cannot record to {}", path.display()))?)
}

pub fn replay(svc: &Svc, arguments: &ReplayArguments) -> Result<()> {
    EndSignals::hold()?.on_arrival(|| std::process::exit(0));
    let (flags, path) = (&arguments.publisher, &arguments.file);
    let pace = if arguments.full_speed { Pace::Full } else { Pace::Times(arguments.speed) };
    let open = |topic: &str| {
        flags.open(
            &flags.options(svc, topic, "replay").lossless(flags.lossless || arguments.full_speed),
        )
    };
    let replayed = File::open(path)
        .map_err(Into::into)
        .and_then(|file| crossmem_recorder::replay(file, pace, &open));
    let (tallies, is_whole) =
        replayed.with_context(|| format!("cannot replay {}", path.display()))?;
    if !is_whole {
        let _ = writeln!(
            std::io::stderr(),
            "crossmem: {} was cut short; all its whole messages are replayed",
            path.display()
        );
    }
    report(&tallies)
}

fn report(tallies: &Tallies) -> Result<()> {
    let mut out = std::io::stdout().lock();
    for (topic, Tally { messages, missed }) in tallies {
        writeln!(out, "{topic}: {messages} messages recorded, {missed} missed")?;
    }
    Ok(())
}
