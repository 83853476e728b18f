//! What a program can choose about its nucleus.

use std::fmt;

use crossmem::{Address, Svc, Wait};

use crate::record::{Buffers, Cut, Record};

/// What exit 5 is told.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The connection to the hub with this ID is open. The ID of a named hub is 0.
    Opened(u16),
    /// It is closed.
    Closed(u16),
    /// A lossless nucleus has a record, but an operator has stopped it from sending.
    Stopped,
    /// A record could not be sent.
    #[non_exhaustive]
    Failed {
        /// 148 without a hub, 151 or 255 if it is full, 152 if the record exceeds its LU.
        response: u16,
        /// The record.
        record: Record<'a>,
    },
}

/// What to do about a record that could not be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Wait up to 100 ms for room or for the hub, and try again.
    Wait,
    /// Try again at once.
    Retry,
    /// Drop it, and count it.
    Ignore,
}

/// Why the program is asked to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum End {
    /// ADAEND: take no new work, finish what is in progress, and end.
    Normal,
    /// CANCEL: end at once, with exit status 253.
    Cancelled,
    /// Another process has taken the entry in the ID table.
    ForcedOut,
}

pub(super) type Exit = Box<dyn Fn(&Event<'_>) -> Action + Send + Sync>;
pub(super) type EndHandler = Box<dyn Fn(End) + Send + Sync>;

/// How a nucleus logs. Made by [`Nucleus::options`](super::Nucleus::options).
#[must_use]
pub struct NucleusOptions {
    pub(super) dbid: u16,
    pub(super) nucid: u16,
    pub(super) hub: Option<Address>,
    #[cfg(feature = "monitor")]
    pub(super) local: Option<crate::monitor::MonitorOptions>,
    pub(super) svc: Svc,
    pub(super) job: Option<String>,
    pub(super) wait: Wait,
    pub(super) is_lossless: bool,
    pub(super) filters: bool,
    pub(super) system_fields: bool,
    pub(super) has_own_entry: bool,
    pub(super) cut: Cut,
    pub(super) exit: Option<Exit>,
    pub(super) on_end: Option<EndHandler>,
}

impl NucleusOptions {
    pub(super) fn new(dbid: u16) -> Self {
        Self {
            dbid,
            nucid: 0,
            hub: None,
            #[cfg(feature = "monitor")]
            local: None,
            svc: Svc::default(),
            job: None,
            wait: Wait::default(),
            is_lossless: false,
            filters: true,
            system_fields: true,
            has_own_entry: false,
            cut: Cut { buffers: Buffers::ALL, each: 5120, total: 16_384 },
            exit: None,
            on_end: None,
        }
    }

    /// The hub to send records to.
    #[doc(alias = "REVIEW", alias = "REVIEWHUBID")]
    pub fn hub(self, id: u16) -> Self {
        self.hub_at(&id.into())
    }

    /// The same, by ID or name.
    pub fn hub_at(self, hub: &Address) -> Self {
        Self { hub: Some(hub.clone()), ..self }
    }

    /// Runs reports, history or a command log inside this process, as a hub would.
    #[cfg(feature = "monitor")]
    pub fn local(self, monitor: crate::monitor::MonitorOptions) -> Self {
        Self { local: Some(monitor), ..self }
    }

    /// This process's number, from 1 to 65000, in a cluster that shares the DBID.
    pub fn nucid(self, nucid: u16) -> Self {
        Self { nucid, ..self }
    }

    /// The svcd to go through. The default is [`Svc::default`].
    pub fn svc(self, svc: &Svc) -> Self {
        Self { svc: svc.clone(), ..self }
    }

    /// A name of up to 32 bytes for the ID table and the hub's queue. The default is the process's.
    pub fn job(self, job: impl Into<String>) -> Self {
        Self { job: Some(job.into()), ..self }
    }

    /// Makes logging wait while the hub is full or absent, or has stopped this nucleus.
    /// By default it drops the record.
    pub fn lossless(self, is_lossless: bool) -> Self {
        Self { is_lossless, ..self }
    }

    /// How to wait, when logging does.
    pub fn wait(self, wait: Wait) -> Self {
        Self { wait, ..self }
    }

    /// Whether to leave out the records that no report's rules want. The default is to.
    #[doc(alias = "REVFILTER")]
    pub fn filter(self, filters: bool) -> Self {
        Self { filters, ..self }
    }

    /// Whether to fill in the operating-system fields that a command leaves empty.
    /// The default is to.
    pub fn system_fields(self, system_fields: bool) -> Self {
        Self { system_fields, ..self }
    }

    /// Where each buffer is cut: at most 30,000 bytes. The default is 5,120.
    #[doc(alias = "REVLOGBMAX")]
    pub fn max_buffer(self, bytes: usize) -> Self {
        Self { cut: Cut { each: bytes, ..self.cut }, ..self }
    }

    /// Where a whole record is cut: from 2,000 more than a buffer, to 32,768 bytes.
    /// The default is 16,384.
    #[doc(alias = "REVLOGMAX")]
    pub fn max_record(self, bytes: usize) -> Self {
        Self { cut: Cut { total: bytes, ..self.cut }, ..self }
    }

    /// For a program that serves calls under its DBID, and so has registered it already.
    /// It must pass each request through [`Nucleus::desk`](super::Nucleus::desk). Otherwise the
    /// nucleus registers, and takes over a stale entry.
    pub fn own_entry(self, has_own_entry: bool) -> Self {
        Self { has_own_entry, ..self }
    }

    /// Runs `exit` when the connection opens or closes, on the background thread, and
    /// when a record is held up, on the logging thread. Only then does its answer count.
    #[doc(alias = "exit 5")]
    pub fn exit(self, exit: impl Fn(&Event<'_>) -> Action + Send + Sync + 'static) -> Self {
        Self { exit: Some(Box::new(exit)), ..self }
    }

    /// Runs `end` when an operator asks the program to end. Without it, ADAEND and CANCEL
    /// are refused.
    pub fn on_end(self, end: impl Fn(End) + Send + Sync + 'static) -> Self {
        Self { on_end: Some(Box::new(end)), ..self }
    }
}

impl fmt::Debug for NucleusOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NucleusOptions").field("dbid", &self.dbid).finish_non_exhaustive()
    }
}
