//! The coordinator's hold on the measured processes.

use anyhow::{Context, Result, anyhow, ensure};
use crossmem_svcd::server::installation::{Installation, Process, next_to_speak};

use crate::cases::Entrant;
use crate::results::Sample;
use crate::round::{MILLISECOND, Outcome, Pace, Round, now};
use crate::transport::{Pattern, Setup};
use crate::worker::{Order, Report};

/// The processes of one case: the receiver, then the senders.
#[derive(Debug)]
pub struct Workers(Vec<Process>);

impl Workers {
    pub fn open(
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

    pub fn processes(&self) -> &[Process] {
        &self.0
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
            pattern != Pattern::Post || (received.messages, received.sum) == (messages, sum),
            "{} lost or changed posts",
            entrant.label
        );
        let started = sent.iter().map(|outcome| outcome.started).min().unwrap_or(start);
        let least = sent.iter().map(|outcome| outcome.messages).min().unwrap_or(0);
        Ok(Sample {
            started,
            length: if pattern == Pattern::Publish { sent[0].ended } else { received.ended }
                - started,
            messages,
            receiver_cpu: received.cpu,
            least_share: (least * u64::from(senders)) as f64 / messages as f64,
            latencies: outcomes.into_iter().flat_map(|outcome| outcome.latencies).collect(),
        })
    }
}

pub fn order(process: &mut Process, order: &Order) -> Result<Outcome> {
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
