//! The checks that need quiet: nobody hangs, nothing is lost, each pool is whole, and
//! deaths are noticed in time.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossmem::{Error, Svc};

use crate::deaths::{Deaths, Mortal};
use crate::processes::Processes;
use crate::scoreboard::Counts;
use crate::workload::{self, MEMORY_LIMIT, MOST_IN_BATCH, POOLS};

pub struct Auditor<'a> {
    scoreboard: &'a Counts,
    patience: Duration,
    /// The first connection that has yet to be audited.
    next: u64,
    pub connections: u64,
    pub messages: u64,
    pub calls: u64,
    pub deaths: Deaths<'a>,
}

impl<'a> Auditor<'a> {
    pub fn new(scoreboard: &'a Counts, patience: Duration, deaths: Deaths<'a>) -> Self {
        Self { scoreboard, patience, next: 0, connections: 0, messages: 0, calls: 0, deaths }
    }

    pub fn audit(&mut self, processes: &mut Processes<'_>, svc: &Svc) -> Result<()> {
        let scoreboard = self.scoreboard;
        let audit = scoreboard.audit.add_one() + 1;
        self.wait(processes, "a target or svcd hangs", |processes| Ok(processes.is_at_peace()))?;
        let all_rest =
            |_: &Processes<'_>| Ok(scoreboard.resting.iter().all(|rests| rests.get() == audit));
        self.wait(processes, "a client hangs", all_rest)?;
        let connections = self.next..scoreboard.connections_begun.get();
        for number in connections.clone() {
            self.check_delivery(processes, number)?;
        }
        for (index, pool) in POOLS.into_iter().enumerate() {
            let id = workload::address(index);
            self.wait(processes, &format!("the pool of target {id} is not whole"), |_| {
                is_whole(svc, index, pool)
            })?;
        }
        // With the pools empty, nothing more can arrive.
        connections.clone().try_for_each(|number| self.count(number))?;
        self.next = connections.end;
        for mortal in Mortal::OF_LANES {
            self.deaths.check(mortal, processes.svcd()?)?;
        }
        scoreboard.audit.add_one();
        Ok(())
    }

    /// Whatever was sent must arrive, unless the target was killed or forced out.
    fn check_delivery(&self, processes: &mut Processes<'_>, number: u64) -> Result<()> {
        let connection = self.scoreboard.connection(number);
        let (run, sent) = (connection.run(), connection.sent.messages.get());
        let lives = self.scoreboard.runs.iter().any(|runs| runs.wanted.get() == run);
        if (lives || processes.orderly_runs.contains(&run))
            && connection.received.messages.get() < sent
        {
            let failure = format!("connection {number} has lost some of its {sent} messages");
            self.wait(processes, &failure, |_| Ok(connection.received.messages.get() >= sent))?;
        }
        Ok(())
    }

    fn count(&mut self, number: u64) -> Result<()> {
        let connection = self.scoreboard.connection(number);
        let (sent, received) = (connection.sent.messages.get(), connection.received.messages.get());
        // Its client may have been killed or cut off as it sent one more, or a batch.
        ensure!(
            received <= sent + MOST_IN_BATCH as u64,
            "connection {number} sent {sent}, but {received} arrived"
        );
        self.connections += u64::from(received > 0);
        self.messages += received;
        // A target that is killed between its two counts has counted a post too many.
        self.calls += received.saturating_sub(connection.received.posts.get());
        connection.clear();
        Ok(())
    }

    fn wait(
        &self,
        processes: &mut Processes<'_>,
        failure: &str,
        holds: impl Fn(&Processes<'_>) -> Result<bool>,
    ) -> Result<()> {
        let started = Instant::now();
        loop {
            processes.tend()?;
            if holds(processes)? {
                return Ok(());
            }
            ensure!(started.elapsed() < self.patience, "VIOLATION: {failure}");
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

/// Whether a new client gets all of NC and all of NAB or of the memory limit, and no more.
fn is_whole(svc: &Svc, target: usize, (elements, buffers): (u32, u32)) -> Result<bool> {
    let client = match workload::client(svc, target).connect() {
        Err(Error::NoDaemon(_)) => return Ok(false),
        // A name is not found until its target has handed over to a new svcd.
        Err(Error::NotActive { .. }) if target == workload::ELASTIC => return Ok(false),
        client => client?,
    };
    let bytes = if client.is_elastic() { (MEMORY_LIMIT / 4, 4) } else { (4096, buffers) };
    for (len, limit) in [(0, elements), bytes] {
        let loans: Vec<_> = (0..=limit).map_while(|_| client.try_loan(len).ok()).collect();
        if loans.len() != limit as usize {
            return Ok(false);
        }
    }
    Ok(true)
}
