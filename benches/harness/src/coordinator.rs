//! Starts the measured processes, and interleaves the transports in short rounds.
//!
//! A virtual machine's host can move its CPUs closer or further apart from one second to
//! the next. Only figures from the same round can be compared.

use std::io::{IsTerminal, Write};
use std::process::Stdio;

use anyhow::{Context, Result};
use crossmem_svcd::server::installation::Installation;

use crate::cases::Case;
use crate::results::{CaseResult, Series};
use crate::round::{MILLISECOND, Pace};
use crate::transport::{Pattern, Variation};
use crate::worker::Order;
use crate::workers::{Workers, order};
use crate::{Options, footprint};

pub fn measure(
    cases: &[Case],
    options: &Options,
    own_arguments: &[&str],
) -> Result<Vec<CaseResult>> {
    // In memory, as a peer may map the files that it keeps there.
    let installation = Installation::new("/dev/shm".as_ref())?;
    let arguments = [own_arguments, &["--worker"]].concat();
    let spawn = || installation.spawn(&arguments, Stdio::inherit());
    let mut svcd = spawn()?;
    order(&mut svcd, &Order::RunSvcd)?;
    // First, so that svcd's memory is that of this many clients and not of its past.
    let has_attach = |case: &Case| case.entrants[0].setup.variation == Variation::Attach;
    let mut footprint = None;
    if let Some(case) = cases.iter().find(|case| has_attach(case)) {
        show_progress("idle cost", 0, 1);
        let entrant = footprint::entrant(&case.entrants[0]);
        let workers = Workers::open(&installation, &spawn, std::slice::from_ref(&entrant))?;
        footprint = Some(footprint::measure(&svcd, workers, &entrant, options.quick)?);
    }
    let mut results = Vec::new();
    for case in cases {
        let mut workers = Workers::open(&installation, &spawn, &case.entrants)
            .with_context(|| case.name.clone())?;
        let series = interleave(&mut workers, case, options).with_context(|| case.name.clone())?;
        workers.close()?;
        results.push(CaseResult {
            name: case.name.clone(),
            rate: case.rate,
            series,
            footprint: footprint.filter(|_| has_attach(case)),
        });
    }
    show_progress("", 0, 0);
    Ok(results)
}

fn interleave(workers: &mut Workers, case: &Case, options: &Options) -> Result<Vec<Series>> {
    let mut rounds = options.rounds.unwrap_or(if options.quick { 5 } else { 61 });
    let mut length = 10 * MILLISECOND;
    if case.entrants[0].senders > 1 {
        (rounds, length) = (options.rounds.unwrap_or(rounds.div_ceil(5)), 200 * MILLISECOND);
    }
    // Long enough for every subscriber to be done with a message.
    let first_pace = match case.entrants[0].setup.variation {
        Variation::Sleepers(count) => Pace::Apart(MILLISECOND / 5 + u64::from(count) * 20_000),
        Variation::Readers(_) => Pace::Apart(8 * MILLISECOND),
        _ => Pace::Flat,
    };
    let paces = match (case.rate, case.entrants[0].setup.pattern) {
        (Some(rate), _) => {
            let interval = 1_000_000_000 / u64::from(rate);
            length = length.max(20 * MILLISECOND).max(20 * interval);
            vec![Pace::Every(interval)]
        }
        _ if matches!(case.entrants[0].setup.variation, Variation::Crowd(_)) => vec![Pace::Flat],
        (None, Pattern::Call) => vec![Pace::Flat, Pace::Timed],
        (None, Pattern::Post | Pattern::Publish) => vec![first_pace],
    };
    let mut series: Vec<Series> = case.entrants.iter().map(Series::new).collect();
    for entrant in &case.entrants {
        // Unrecorded: it faults in every page of the rings.
        workers.run(entrant, first_pace, (35 + 15 * u64::from(entrant.senders)) * MILLISECOND)?;
    }
    for round in 0..rounds {
        show_progress(&case.name, round, rounds);
        for &pace in &paces {
            // Each goes first equally often.
            for place in 0..series.len() {
                let index = (place + round as usize) % series.len();
                let entrant = &case.entrants[index];
                // Long enough for every sender to get several turns.
                let length = length.max(u64::from(entrant.senders) * 10 * MILLISECOND);
                series[index].add(pace, workers.run(entrant, pace, length)?)?;
            }
        }
    }
    Ok(series)
}

/// One line that is rewritten on a terminal, and a line per case elsewhere.
fn show_progress(what: &str, round: u32, rounds: u32) {
    let mut stderr = std::io::stderr();
    let _ = match (stderr.is_terminal(), rounds) {
        (true, 0) => write!(stderr, "\r\x1b[K"),
        (true, _) => write!(stderr, "\r\x1b[KMeasuring {what}: round {} of {rounds}", round + 1),
        (false, 1..) if round == 0 => writeln!(stderr, "Measuring {what}"),
        (false, _) => Ok(()),
    };
}
