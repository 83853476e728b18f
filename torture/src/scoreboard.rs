//! Counts in a mapped file. They outlive a killed writer, and owe nothing to the engine.

use std::fs::File;
use std::ops::Deref;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use memmap2::MmapRaw;

pub const CLIENTS: usize = 5;
pub const TARGETS: usize = 3;
pub const PARTS: usize = 9;
/// Far more than are made between two audits.
const CONNECTIONS: usize = 1 << 15;

#[derive(Debug)]
#[repr(transparent)]
pub struct Count(AtomicU64);

impl Count {
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Ordering::Release);
    }

    pub fn raise_to(&self, value: u64) {
        self.0.fetch_max(value, Ordering::AcqRel);
    }

    /// Gives the count before.
    pub fn add_one(&self) -> u64 {
        self.0.fetch_add(1, Ordering::AcqRel)
    }
}

/// Each start of a target is a run. Runs are numbered from 1, over all targets.
#[derive(Debug)]
#[repr(C)]
pub struct Runs {
    /// The newest. It changes before the last one comes to any harm.
    pub wanted: Count,
    /// The newest that has registered.
    pub registered: Count,
}

/// Aligned so that the two ends of a connection do not slow each other.
#[derive(Debug)]
#[repr(C, align(128))]
pub struct Sent {
    /// The run that the client reached, or 0 if it cannot tell.
    pub run: Count,
    /// Messages whose sending succeeded.
    pub messages: Count,
}

#[derive(Debug)]
#[repr(C, align(128))]
pub struct Received {
    pub run: Count,
    pub messages: Count,
    pub posts: Count,
}

#[derive(Debug)]
#[repr(C)]
pub struct Connection {
    pub sent: Sent,
    pub received: Received,
}

impl Connection {
    /// The run that it leads to, or 0 if nobody can tell.
    pub fn run(&self) -> u64 {
        self.sent.run.get().max(self.received.run.get())
    }

    pub fn clear(&self) {
        let Self { sent, received } = self;
        [&sent.run, &sent.messages, &received.run, &received.messages, &received.posts]
            .into_iter()
            .for_each(|count| count.set(0));
    }
}

/// A publisher's or a subscriber's part, over all the processes that have played it.
#[derive(Debug)]
#[repr(C, align(128))]
pub struct Part {
    pub starts: Count,
    /// A publisher's messages, counted before it publishes each, and after.
    pub begun: Count,
    pub published: Count,
    /// What a subscriber's present process has received and missed.
    pub accounted: Count,
    pub received: Count,
    pub overtaken: Count,
    /// The audit for which it rests.
    pub resting: Count,
}

#[derive(Debug)]
#[repr(C)]
pub struct Counts {
    pub violations: Count,
    pub cut_off: Count,
    pub expired: Count,
    /// Large messages and streams that a target has checked.
    pub large: Count,
    pub streams: Count,
    /// Odd while the clients are to rest.
    pub audit: Count,
    /// The audit for which each client rests.
    pub resting: [Count; CLIENTS],
    pub runs: [Runs; TARGETS],
    pub parts: [Part; PARTS],
    /// The audit in which every part has a process that runs.
    pub peace: Count,
    pub connections_begun: Count,
    connections: [Connection; CONNECTIONS],
}

impl Counts {
    pub fn connection(&self, number: u64) -> &Connection {
        &self.connections[number as usize % CONNECTIONS]
    }

    pub fn is_audit_due(&self) -> bool {
        self.audit.get() % 2 == 1
    }

    pub fn report_violation(&self, error: &anyhow::Error) {
        // In one write, as several processes may fail at once.
        let line = format!("VIOLATION: {error:#}\n");
        let _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
        self.violations.add_one();
    }
}

#[derive(Debug)]
pub struct Scoreboard(MmapRaw);

impl Scoreboard {
    pub fn create(dir: &Path) -> Result<Self> {
        // Written out, so that a full disk shows now and not as SIGBUS.
        let write = |()| std::fs::write(dir.join("scoreboard"), vec![0; size_of::<Counts>()]);
        let written = crossmem::daemon::check_file_limit(size_of::<Counts>()).and_then(write);
        crossmem::daemon::Context::context(written, "create the scoreboard")?;
        Self::open(dir)
    }

    pub fn open(dir: &Path) -> Result<Self> {
        let map = File::options().read(true).write(true).open(dir.join("scoreboard"));
        let map = map.and_then(|file| MmapRaw::map_raw(&file)).ok();
        map.filter(|map| map.len() == size_of::<Counts>())
            .map(Self)
            .context("cannot map the scoreboard")
    }
}

impl Deref for Scoreboard {
    type Target = Counts;

    fn deref(&self) -> &Counts {
        // SAFETY: the mapping has this size and begins a page. `Counts` holds only
        // atomics, of which any bits are valid.
        unsafe { &*self.0.as_ptr().cast() }
    }
}
