//! The clients, the targets and svcd, and which fault befalls whom.

use std::collections::HashSet;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use crossmem::Force;
use crossmem_svcd::server::installation::{Installation, Process};
use fastrand::Rng;

use crate::scoreboard::{CLIENTS, Counts, TARGETS};
use crate::target::FORCES;
use crate::victim::{Faults, LONGEST_LULL, Victim, freeze, harm};
use crate::workload::CT;
use crate::{Bug, worker_arguments};

/// One ID.
#[derive(Default)]
struct TargetSlot {
    holder: Option<(Victim, u64)>,
    /// How the next holder must register, or the present one until it has.
    force: Force,
}

pub struct Processes<'a> {
    installation: &'a Installation,
    scoreboard: &'a Counts,
    rng: Rng,
    arguments: Vec<String>,
    svcd: Option<Victim>,
    clients: [Option<Victim>; CLIENTS],
    targets: [TargetSlot; TARGETS],
    ousted: Vec<Victim>,
    runs: u64,
    /// The runs that served their queues before they ended.
    pub orderly_runs: HashSet<u64>,
    pub faults: Faults,
}

impl<'a> Processes<'a> {
    pub fn new(
        installation: &'a Installation,
        scoreboard: &'a Counts,
        seed: u64,
        bug: Option<Bug>,
    ) -> Self {
        Self {
            installation,
            scoreboard,
            rng: Rng::with_seed(seed),
            arguments: worker_arguments(seed, bug),
            svcd: None,
            clients: Default::default(),
            targets: Default::default(),
            ousted: Vec::new(),
            runs: 0,
            orderly_runs: HashSet::new(),
            faults: Faults::new(),
        }
    }

    /// Thaws whoever is due, and replaces whoever is missing.
    pub fn tend(&mut self) -> Result<()> {
        ensure!(self.scoreboard.violations.get() == 0, "a promise was broken");
        if self.svcd.as_mut().map_or(Ok(true), |svcd| svcd.has_left("svcd"))? {
            self.svcd = Some(Victim::start(self.installation, &["svcd"], Stdio::null())?);
        }
        for index in 0..TARGETS {
            self.tend_target(index)?;
        }
        for index in 0..CLIENTS {
            if self.clients[index].as_mut().map_or(Ok(true), |client| client.has_left("client"))? {
                self.clients[index] = Some(self.start_worker(&format!("--as-client={index}"))?);
            }
        }
        for index in (0..self.ousted.len()).rev() {
            if self.ousted[index].has_left("target")? {
                self.ousted.swap_remove(index);
            }
        }
        Ok(())
    }

    fn tend_target(&mut self, index: usize) -> Result<()> {
        if let Some((holder, run)) = &mut self.targets[index].holder {
            if !holder.has_left("target")? {
                return Ok(());
            }
            self.orderly_runs.insert(*run);
        }
        self.runs += 1;
        self.scoreboard.runs[index].wanted.set(self.runs);
        let force = FORCES.iter().take_while(|&&force| force != self.targets[index].force).count();
        let holder = self.start_worker(&format!("--as-target={index},{},{force}", self.runs))?;
        self.targets[index].holder = Some((holder, self.runs));
        Ok(())
    }

    pub fn svcd(&self) -> Result<&Process> {
        Ok(&self.svcd.as_ref().context("svcd is away")?.process)
    }

    /// Whether every part has one process, and no fault is still at work.
    pub fn is_at_peace(&self) -> bool {
        let holders = self.targets.iter().map(|slot| slot.holder.as_ref().map(|held| &held.0));
        let mut players =
            self.clients.iter().chain([&self.svcd]).map(Option::as_ref).chain(holders);
        self.ousted.is_empty()
            && players
                .all(|victim| victim.is_some_and(|p| p.frozen_until.is_none() && !p.is_leaving))
            && self.scoreboard.runs.iter().all(|runs| runs.registered.get() == runs.wanted.get())
    }

    /// Lets a moment pass, and then harms one process.
    pub fn strike(&mut self) -> Result<()> {
        self.tend()?;
        std::thread::sleep(LONGEST_LULL.mul_f32(self.rng.f32()));
        // Drawn every time, so that the seed alone decides each fault.
        let (part, kind, index) = (self.rng.u32(..10), self.rng.u32(..8), self.rng.usize(..));
        let thaw_at = Instant::now() + CT.mul_f32(4.0 * self.rng.f32().powi(2));
        let (part, fault) = match part {
            0..=5 => ("client", harm(&mut self.clients[index % CLIENTS], kind, thaw_at)?),
            6 if kind == 0 => ("svcd", self.terminate_svcd()?),
            6 | 7 => ("svcd", harm(&mut self.svcd, kind, thaw_at)?),
            _ => ("target", self.harm_target(index % TARGETS, kind, thaw_at)?),
        };
        if let Some(fault) = fault {
            *self.faults.entry((part, fault)).or_default() += 1;
        }
        Ok(())
    }

    fn terminate_svcd(&mut self) -> Result<Option<&'static str>> {
        // Until it answers, it may not have taken over the signal.
        let is_ready = |svcd: &&mut Victim| {
            svcd.frozen_until.is_none()
                && !svcd.is_leaving
                && self.installation.svc().targets().is_ok()
        };
        let svcd = self.svcd.as_mut().filter(is_ready);
        svcd.map(|svcd| svcd.terminate().map(|()| "terminated")).transpose()
    }

    fn harm_target(
        &mut self,
        index: usize,
        kind: u32,
        thaw_at: Instant,
    ) -> Result<Option<&'static str>> {
        let (slot, runs) = (&mut self.targets[index], &self.scoreboard.runs[index]);
        let Some((mut holder, run)) = slot.holder.take() else { return Ok(None) };
        let is_serving = runs.registered.get() == run && !holder.is_leaving;
        match kind {
            0 | 1 => {
                runs.wanted.set(u64::MAX);
                // One that had yet to force the last holder out leaves that to the next.
                let must_force = slot.force == Force::Yes && runs.registered.get() != run;
                slot.force = if must_force { Force::Yes } else { Force::Stale };
                holder.kill("target").map(|()| Some("killed"))
            }
            2 if is_serving => {
                (slot.force, holder.is_leaving) = (Force::Yes, true);
                self.ousted.push(holder);
                Ok(Some("forced out"))
            }
            3 if is_serving => {
                runs.wanted.set(u64::MAX);
                slot.force = Force::No;
                slot.holder.insert((holder, run)).0.terminate().map(|()| Some("terminated"))
            }
            _ => freeze(&mut slot.holder.insert((holder, run)).0, thaw_at),
        }
    }

    fn start_worker(&self, part: &str) -> Result<Victim> {
        let arguments: Vec<&str> =
            self.arguments.iter().map(String::as_str).chain([part]).collect();
        Victim::start(self.installation, &arguments, Stdio::inherit())
    }
}
