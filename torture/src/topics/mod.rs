//! `--topics`: publishers and subscribers under faults, and the audit of their counts.

mod parts;

use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crossmem::Publisher;
use crossmem_svcd::server::installation::Installation;
use fastrand::Rng;
pub use parts::play;
use parts::{CAST, Role, TOPICS, audience};

use crate::deaths::{Deaths, Mortal};
use crate::scoreboard::{Counts, PARTS, Scoreboard};
use crate::victim::{Faults, LONGEST_LULL, Victim, harm};
use crate::workload::CT;
use crate::{Bug, Options, worker_arguments, write_faults};

const BOUT: Duration = Duration::from_millis(700);
/// The kinds of fault from here on only freeze.
const FREEZE: u32 = 4;

/// A subscriber's process, what it had accounted for, and the least and most that its topic had had.
#[derive(Clone, Copy, Debug)]
struct Balance {
    start: u64,
    accounted: u64,
    published: (u64, u64),
}

struct Conductor<'a> {
    installation: &'a Installation,
    scoreboard: &'a Counts,
    patience: Duration,
    arguments: Vec<String>,
    rng: Rng,
    /// The parts, and then svcd.
    victims: [Option<Victim>; PARTS + 1],
    faults: Faults,
    balances: [Option<Balance>; PARTS],
    exact_balances: u64,
    deaths: Deaths<'a>,
}

pub fn conduct(options: &Options, seed: u64, out: &mut Vec<u8>) -> Result<()> {
    if !matches!(options.plant, None | Some(Bug::Tear | Bug::Lose | Bug::Leak)) {
        return Err(crossmem::Error::Invalid(
            "with --topics, the bugs are tear, lose and leak".into(),
        )
        .into());
    }
    let installation = Installation::new(&std::env::temp_dir())?;
    let scoreboard = Scoreboard::create(installation.dir())?;
    let patience = Duration::from_secs(options.patience.into());
    let mut conductor = Conductor {
        installation: &installation,
        scoreboard: &scoreboard,
        patience,
        arguments: worker_arguments(seed, options.plant),
        rng: Rng::with_seed(seed),
        victims: Default::default(),
        faults: Faults::new(),
        balances: [None; PARTS],
        exact_balances: 0,
        deaths: Deaths::new(&installation, patience, options.plant),
    };
    let (started, mut spares_svcd) = (Instant::now(), true);
    conductor.audit(false)?;
    while started.elapsed().as_secs() < options.seconds.into() || !spares_svcd {
        let bout = Instant::now();
        while bout.elapsed() < BOUT {
            conductor.strike(spares_svcd)?;
        }
        conductor.audit(spares_svcd)?;
        spares_svcd = !spares_svcd;
    }

    write_faults(out, seed, started, &conductor.faults)?;
    let parts = || scoreboard.parts.iter();
    writeln!(out, "{:>12} published", parts().map(|part| part.published.get()).sum::<u64>())?;
    writeln!(out, "{:>12} received", parts().map(|part| part.received.get()).sum::<u64>())?;
    writeln!(
        out,
        "{:>12} times response 254",
        parts().map(|part| part.overtaken.get()).sum::<u64>()
    )?;
    writeln!(out, "{:>12} balances of received + missed = published", conductor.exact_balances)?;
    writeln!(out, "{}", conductor.deaths)?;
    writeln!(
        out,
        "None torn, repeated or reordered; no held byte changed; every log within its bound."
    )?;
    Ok(())
}

impl Conductor<'_> {
    fn tend(&mut self) -> Result<()> {
        ensure!(self.scoreboard.violations.get() == 0, "a promise was broken");
        for (index, victim) in self.victims.iter_mut().enumerate().rev() {
            if victim.as_mut().map_or(Ok(true), |victim| victim.has_left("process"))? {
                let part = format!("--as-party={index}");
                let arguments =
                    Vec::from_iter(self.arguments.iter().chain([&part]).map(String::as_str));
                *victim = Some(match index {
                    PARTS => Victim::start(self.installation, &["svcd"], Stdio::null())?,
                    _ => Victim::start(self.installation, &arguments, Stdio::inherit())?,
                });
            }
        }
        Ok(())
    }

    fn strike(&mut self, spares_svcd: bool) -> Result<()> {
        self.tend()?;
        std::thread::sleep(LONGEST_LULL.mul_f32(self.rng.f32() / 2.0));
        let (index, kind) = (self.rng.usize(..=PARTS), self.rng.u32(..8));
        let thaw_at = Instant::now() + CT.mul_f32(4.0 * self.rng.f32().powi(2));
        let (part, is_spared) = match CAST.get(index) {
            Some((_, Role::Publisher)) => ("publisher", false),
            Some((_, role)) => ("subscriber", *role != Role::Mortal),
            None => ("svcd", spares_svcd),
        };
        if let Some(fault) =
            harm(&mut self.victims[index], if is_spared { FREEZE } else { kind }, thaw_at)?
        {
            *self.faults.entry((part, fault)).or_default() += 1;
        }
        Ok(())
    }

    /// If svcd has died, a subscriber that was stopped may never have met a publisher that came and went.
    fn audit(&mut self, is_exact: bool) -> Result<()> {
        let scoreboard = self.scoreboard;
        let audit = scoreboard.audit.add_one() + 1;
        self.wait("a process stays frozen", |own| {
            own.victims.iter().flatten().all(|one| one.frozen_until.is_none())
        })?;
        scoreboard.peace.set(audit);
        let rest = |only_publishers: bool| {
            let parts = CAST.iter().zip(&scoreboard.parts);
            parts
                .filter(|(cast, _)| cast.1 == Role::Publisher || !only_publishers)
                .all(|(_, part)| part.resting.get() == audit)
        };
        self.wait("a publisher hangs, or lacks a subscriber", |_| rest(true))?;
        // Whoever has this last message, and finds no other, has had all.
        for (topic, name) in TOPICS.into_iter().enumerate() {
            let svc = self.installation.svc().clone().on_demand(false).with_patience(self.patience);
            let last = Publisher::options(name).svc(&svc).create()?;
            self.wait("a subscriber does not find svcd", |_| {
                last.subscribers().ok() == Some(audience(topic))
            })?;
            last.publish(&audit.to_ne_bytes())?;
        }
        self.wait("a subscriber hangs", |_| rest(false))?;
        (0..PARTS)
            .filter(|&index| CAST[index].1 != Role::Publisher)
            .try_for_each(|index| self.balance(index, is_exact))?;
        // With nothing left to read, a dead publisher's log stays only for what is held of it.
        // But a new svcd keeps them all for 2 s.
        self.wait("a topic's memory stays beyond its bound", |own| {
            let topics = own.installation.svc().topics();
            topics.is_ok_and(|all| all.iter().all(|topic| topic.memory() <= parts::TOPIC_BYTES))
        })
        .with_context(|| {
            let sizes = self.installation.svc().topics().map(|all| {
                Vec::from_iter(all.iter().map(|topic| (topic.name().to_owned(), topic.memory())))
            });
            format!("a topic may take {} bytes, and svcd lists {sizes:?}", parts::TOPIC_BYTES)
        })?;
        let svcd = self.victims[PARTS].as_ref().context("svcd is away")?;
        self.deaths.check(Mortal::Subscriber, &svcd.process)?;
        scoreboard.audit.add_one();
        Ok(())
    }

    fn balance(&mut self, index: usize, is_exact: bool) -> Result<()> {
        let (parts, topic) = (&self.scoreboard.parts, CAST[index].0);
        let publishers = CAST.iter().zip(parts).filter(|(cast, _)| cast.0 == topic);
        let published = publishers.fold((0, 0), |sum, (_, part)| {
            (sum.0 + part.published.get(), sum.1 + part.begun.get())
        });
        let now = Balance {
            start: parts[index].starts.get(),
            accounted: parts[index].accounted.get(),
            published,
        };
        let Some(before) =
            self.balances[index].replace(now).filter(|before| before.start == now.start)
        else {
            return Ok(());
        };
        // The audit's own message is one more. A publisher may have been killed as it published one.
        let accounted = now.accounted - before.accounted - 1;
        let (least, most) = (published.0 - before.published.0, published.1 - before.published.1);
        ensure!(
            accounted <= most && (least <= accounted || !is_exact),
            "VIOLATION: subscriber {index} has lost count: {accounted} received or missed, of {least} to {most} published"
        );
        self.exact_balances += u64::from(is_exact);
        Ok(())
    }

    fn wait(&mut self, failure: &str, holds: impl Fn(&Self) -> bool) -> Result<()> {
        let started = Instant::now();
        loop {
            self.tend()?;
            if holds(self) {
                return Ok(());
            }
            ensure!(started.elapsed() < self.patience, "VIOLATION: {failure}");
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}
