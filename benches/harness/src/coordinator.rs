//! Starts the measured processes, and has the transports take turns in short rounds.
//!
//! A virtual machine's host can move its CPUs closer or further apart from one second to
//! the next. Only figures from the same round can be compared.

use std::io::{IsTerminal, Write};
use std::process::Stdio;

use anyhow::{Context, Result, anyhow, ensure};
use crossmem_svcd::server::installation::{Installation, Process, next_to_speak};

use crate::Options;
use crate::cases::{Case, Entrant};
use crate::footprint;
use crate::results::{CaseResult, Sample, Series};
use crate::round::{Outcome, Pace, Round, now};
use crate::transport::{Pattern, Setup, Twist};
use crate::worker::{Order, Report};

const MILLISECOND: u64 = 1_000_000;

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
    let has_attach = |case: &Case| case.entrants[0].setup.twist == Twist::Attach;
    let mut footprint = None;
    if let Some(case) = cases.iter().find(|case| has_attach(case)) {
        show_progress("idle cost", 0, 1);
        let entrant = footprint::entrant(&case.entrants[0]);
        let crew = Crew::open(&installation, &spawn, std::slice::from_ref(&entrant))?;
        footprint = Some(footprint::measure(&svcd, crew, &entrant, options.quick)?);
    }
    let mut results = Vec::new();
    for case in cases {
        let mut crew =
            Crew::open(&installation, &spawn, &case.entrants).with_context(|| case.name.clone())?;
        let series = take_turns(&mut crew, case, options).with_context(|| case.name.clone())?;
        crew.close()?;
        results.push(CaseResult {
            name: case.name.clone(),
            series,
            footprint: footprint.filter(|_| has_attach(case)),
        });
    }
    show_progress("", 0, 0);
    Ok(results)
}

fn take_turns(crew: &mut Crew, case: &Case, options: &Options) -> Result<Vec<Series>> {
    let mut rounds = options.rounds.unwrap_or(if options.quick { 11 } else { 61 });
    let mut length = 10 * MILLISECOND;
    if case.entrants[0].senders > 1 {
        (rounds, length) = (options.rounds.unwrap_or(rounds.div_ceil(5)), 200 * MILLISECOND);
    }
    let paces = match (options.rate, case.entrants[0].setup.pattern) {
        (Some(rate), _) => {
            length = length.max(50 * MILLISECOND);
            vec![Pace::Every(1_000_000_000 / u64::from(rate))]
        }
        (None, Pattern::Call) => vec![Pace::Flat, Pace::Timed],
        (None, Pattern::Post) => vec![Pace::Flat],
    };
    let mut series: Vec<Series> = case.entrants.iter().map(Series::new).collect();
    for entrant in &case.entrants {
        // Unrecorded: it faults in every page of the rings.
        crew.run(entrant, Pace::Flat, (35 + 15 * u64::from(entrant.senders)) * MILLISECOND)?;
    }
    for round in 0..rounds {
        show_progress(&case.name, round, rounds);
        for &pace in &paces {
            // Each goes first equally often.
            for turn in 0..series.len() {
                let index = (turn + round as usize) % series.len();
                let entrant = &case.entrants[index];
                // Long enough for every sender to get several turns.
                let length = length.max(u64::from(entrant.senders) * 10 * MILLISECOND);
                series[index].add(pace, crew.run(entrant, pace, length)?)?;
            }
        }
    }
    Ok(series)
}

/// The processes of one case: the receiver, then the senders.
#[derive(Debug)]
pub struct Crew(Vec<Process>);

impl Crew {
    fn open(
        installation: &Installation,
        spawn: &impl Fn() -> Result<Process>,
        entrants: &[Entrant],
    ) -> Result<Self> {
        let senders = entrants.iter().map(|entrant| entrant.senders).max().unwrap_or(0);
        let mut processes = (0..=senders).map(|_| spawn()).collect::<Result<Vec<_>>>()?;
        for entrant in entrants {
            let setup = Setup { dir: installation.dir().into(), ..entrant.setup.clone() };
            order(&mut processes[0], &Order::OpenReceiver(entrant.transport.into(), setup.clone()))
                .context(entrant.transport)?;
            for sender in &mut processes[1..=entrant.senders as usize] {
                order(sender, &Order::OpenSender(entrant.transport.into(), setup.clone()))
                    .context(entrant.transport)?;
            }
        }
        Ok(Self(processes))
    }

    pub fn close(mut self) -> Result<()> {
        self.0.iter_mut().rev().try_for_each(|process| order(process, &Order::CloseAll).map(drop))
    }

    pub fn receiver(&self) -> &Process {
        &self.0[0]
    }

    /// Has the receiver wait for a round that never comes.
    pub fn leave_waiting(&mut self, entrant: &Entrant) -> Result<()> {
        let round = Round {
            pattern: entrant.setup.pattern,
            pace: Pace::Flat,
            senders: 1,
            start: 0,
            length: 0,
        };
        tell(&mut self.0[0], &Order::Run(entrant.setup.id, round, entrant.receiver_cpus.clone()))
    }

    pub fn run(&mut self, entrant: &Entrant, pace: Pace, length: u64) -> Result<Sample> {
        let (senders, pattern) = (entrant.senders, entrant.setup.pattern);
        // Time for every process to get its order and to move to its core.
        let start = now() + MILLISECOND + u64::from(senders) * MILLISECOND / 2;
        let round = Round { pattern, pace, senders, start, length };
        let processes = &mut self.0[..=senders as usize];
        for (index, process) in processes.iter_mut().enumerate() {
            let cpus = if index == 0 { &entrant.receiver_cpus } else { &entrant.sender_cpus };
            tell(process, &Order::Run(entrant.setup.id, round, cpus.clone()))?;
        }
        // In the order in which they finish: after one has failed, the others may hang.
        let mut outcomes: Vec<Outcome> = processes.iter().map(|_| Outcome::default()).collect();
        for _ in 0..processes.len() {
            let index = next_to_speak(processes)?;
            outcomes[index] = hear(&mut processes[index]).context(entrant.label.clone())?;
        }
        let (received, sent) = outcomes.split_first().context("a round has a receiver")?;
        let messages: u64 = sent.iter().map(|outcome| outcome.messages).sum();
        let sum = sent.iter().fold(0_u64, |sum, outcome| sum.wrapping_add(outcome.sum));
        ensure!(
            pattern == Pattern::Call || (received.messages, received.sum) == (messages, sum),
            "{} lost or changed posts",
            entrant.label
        );
        let started = sent.iter().map(|outcome| outcome.started).min().unwrap_or(start);
        let least = sent.iter().map(|outcome| outcome.messages).min().unwrap_or(0);
        Ok(Sample {
            started,
            length: received.ended - started,
            messages,
            least_share: (least * u64::from(senders)) as f64 / messages as f64,
            latencies: outcomes.into_iter().flat_map(|outcome| outcome.latencies).collect(),
        })
    }
}

fn order(process: &mut Process, order: &Order) -> Result<Outcome> {
    tell(process, order)?;
    hear(process)
}

fn tell(process: &mut Process, order: &Order) -> Result<()> {
    process.tell(&serde_json::to_string(order)?)
}

fn hear(process: &mut Process) -> Result<Outcome> {
    let line = process.listen()?;
    serde_json::from_str::<Report>(&line)
        .with_context(|| format!("a worker said {line:?}"))?
        .map_err(|error| anyhow!(error))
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
