//! The monitored program's side: a log record for each command, written in place.
//!
//! ```no_run
//! use crossmem_engine::{nucleus::Nucleus, record::Command};
//!
//! # fn look_up() {}
//! # fn main() -> crossmem_engine::Result<()> {
//! let mut nucleus = Nucleus::options(1).hub(202).start()?;
//! let mut command = Command::new();
//! command.set_code(*b"L3").set_file(12).time(look_up);
//! nucleus.log(&command);
//! # Ok(()) }
//! ```

mod background;
mod desk;
mod options;
mod shared;
mod start;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crossmem::{Client, Loan};
pub use desk::Desk;
pub use options::{Action, End, Event, NucleusOptions};
pub use shared::Counts;
use shared::{Handle, Owner, Shared, bump};

use crate::record::{Command, Cut, Record};
use crate::wire::Orders;
use crate::{Error, Result, rule};

/// How long a wait for the hub lasts before the exit is asked again.
const WAIT_SLICE: Duration = Duration::from_millis(100);
/// How long a new handle waits for its connection and its orders.
const START_PATIENCE: Duration = Duration::from_secs(1);

/// What became of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It is in the hub's queue, or in the local reports.
    Logged,
    /// No report wants it.
    Filtered,
    /// An operator has stopped this nucleus from sending. A lossless one waits instead.
    Stopped,
    /// The hub is absent, dead or full. It is counted, and the hub will be told.
    Dropped,
}

/// Logs commands to a hub, to reports of its own, or to both.
///
/// A background thread connects, and connects again whenever the hub comes back. To log
/// from several threads, give each a clone. The nucleus ends with its last clone.
pub struct Nucleus {
    shared: Arc<Shared>,
    handle: Arc<Handle>,
    hub: Option<Client>,
    /// Counts the nucleus's connections to a hub. `hub` belongs to this one.
    epoch: u64,
    /// Earlier connections, whose hubs have yet to process everything.
    retired: Vec<Client>,
    orders: Arc<Orders>,
    /// Whether every record goes straight to the hub.
    is_direct: bool,
    sequence: Range<u64>,
    scratch: Vec<u8>,
    last_error: Option<crossmem::Error>,
    owner: Arc<Owner>,
}

impl Nucleus {
    /// Starts to set up a nucleus for database `dbid`, from 1 to 65535.
    pub fn options(dbid: u16) -> NucleusOptions {
        NucleusOptions::new(dbid)
    }

    fn new(owner: Arc<Owner>) -> Self {
        let shared = Arc::clone(&owner.0);
        let handle = shared.add_handle();
        shared.wait_until(START_PATIENCE, |state| state.has_settled(&handle));
        let mut nucleus = Self {
            shared,
            handle,
            hub: None,
            epoch: 0,
            retired: Vec::new(),
            orders: Arc::new(Orders::SEND_ALL),
            is_direct: false,
            sequence: 0..0,
            scratch: Vec::new(),
            last_error: None,
            owner,
        };
        nucleus.collect_mail();
        nucleus
    }

    /// Logs one command. It never waits, unless the options say so.
    ///
    /// The record gets SEQ, DBID, NUCID and the operating-system fields, where the
    /// command has not set them.
    pub fn log(&mut self, command: &Command) -> Outcome {
        if self.handle.has_mail.load(Ordering::Relaxed) || self.sequence.is_empty() {
            self.collect_mail();
        }
        let mut failure = None;
        if self.is_direct
            && let Some(hub) = &self.hub
        {
            let excerpt = self.cut(command).apply(command.as_record());
            let posted = loan(hub, excerpt.len, self.shared.is_lossless).and_then(|mut loan| {
                self.shared.stamp.write(&excerpt, self.sequence.start, &mut loan);
                loan.post()
            });
            let Err(error) = posted else {
                self.sequence.start += 1;
                bump(&self.handle.logged, 1);
                return Outcome::Logged;
            };
            failure = Some(error);
        }
        self.log_with_care(command, failure)
    }

    #[inline(always)]
    fn cut(&self, command: &Command) -> Cut {
        let is_own = !command.as_record().names_its_database();
        let buffers = if is_own { self.orders.own_buffers } else { self.orders.any_buffers };
        Cut { buffers, ..self.shared.cut }
    }

    #[inline(never)]
    fn log_with_care(&mut self, command: &Command, failure: Option<crossmem::Error>) -> Outcome {
        let sequence = self.sequence.start;
        self.sequence.start += 1;
        #[cfg(feature = "monitor")]
        if let Some(monitor) = self.shared.local().as_deref_mut().and_then(Option::as_mut) {
            let record = command.as_record();
            let dbid = (!record.names_its_database()).then_some(self.shared.stamp.dbid);
            let cut = Cut { buffers: monitor.buffers(dbid), ..self.shared.cut };
            monitor.add(&encode(&self.shared, command, cut, sequence, &mut self.scratch));
            if monitor.asks_for_tick() {
                self.shared.update(|state| state.tick_is_due = true);
            }
        }
        let outcome = if !self.shared.has_hub {
            Outcome::Logged
        } else if self.orders.is_stopped && !self.shared.is_lossless {
            Outcome::Stopped
        } else {
            let (cut, mut scratch) = (self.cut(command), std::mem::take(&mut self.scratch));
            encode(&self.shared, command, cut, sequence, &mut scratch);
            let outcome = self.send(&scratch, failure);
            self.scratch = scratch;
            outcome
        };
        match outcome {
            Outcome::Logged => bump(&self.handle.logged, 1),
            Outcome::Filtered => bump(&self.handle.filtered, 1),
            Outcome::Stopped => bump(&self.handle.stopped, 1),
            Outcome::Dropped => {
                bump(&self.handle.dropped, 1);
                self.shared.report_losses();
            }
        }
        outcome
    }

    fn send(&mut self, bytes: &[u8], mut failure: Option<crossmem::Error>) -> Outcome {
        let record = Record::parse(bytes).expect("the record has just been written");
        let filter = self.orders.filter.as_ref().filter(|_| self.shared.filters);
        if filter.is_some_and(|wanted| !wanted.iter().any(|rules| rule::all_hold(rules, &record))) {
            return Outcome::Filtered;
        }
        let mut waits = self.shared.is_lossless;
        loop {
            let post = |hub| {
                let mut loan = loan(hub, bytes.len(), waits)?;
                loan.copy_from_slice(bytes);
                loan.post()
            };
            let hub = self.hub.as_ref().filter(|_| !self.orders.is_stopped);
            let response = match failure.take().map(Err).or_else(|| hub.map(post)) {
                Some(Ok(())) => return Outcome::Logged,
                Some(Err(error)) => {
                    let is_sent = matches!(error, crossmem::Error::Unconfirmed { .. });
                    let response = self.note_failure(error);
                    let _ = self.settle(Duration::ZERO);
                    if is_sent {
                        // It may yet arrive, so it must not be sent again.
                        return Outcome::Logged;
                    }
                    response
                }
                None => 148,
            };
            let action = match &self.shared.exit {
                Some(exit) if self.orders.is_stopped => exit(&Event::Stopped),
                Some(exit) => exit(&Event::Failed { response, record }),
                // No wait makes a record fit, or gives a forked child a connection.
                None if waits && response != 152 && self.owner.is_here() => Action::Wait,
                None => Action::Ignore,
            };
            if action == Action::Ignore {
                return Outcome::Dropped;
            }
            waits = action == Action::Wait;
            if waits && (self.hub.is_none() || self.orders.is_stopped) {
                let has_mail = || self.handle.has_mail.load(Ordering::Relaxed);
                self.shared.wait_until(WAIT_SLICE, |_| has_mail());
            }
            if self.handle.has_mail.load(Ordering::Relaxed) {
                self.collect_mail();
            }
        }
    }

    /// Gives the response code. Any failure without one means that the hub is out of reach.
    fn note_failure(&mut self, error: crossmem::Error) -> u16 {
        let response = error.response().unwrap_or(148);
        self.last_error = Some(error);
        if response == 148 {
            self.retired.extend(self.hub.take());
            if self.owner.is_here() {
                self.shared.update(|state| state.lose_hub(self.epoch));
            }
        }
        response
    }

    /// Takes up a new connection and new orders, and more sequence numbers.
    #[cold]
    fn collect_mail(&mut self) {
        if self.sequence.is_empty() {
            self.sequence = self.shared.more_sequence_numbers();
        }
        if self.handle.has_mail.load(Ordering::Relaxed) && self.owner.is_here() {
            let mut state = self.shared.lock();
            self.handle.has_mail.store(false, Ordering::Relaxed);
            if let Some(client) = state.take_client(&self.handle) {
                self.retired.extend(self.hub.replace(client));
                self.epoch = state.epoch;
            }
            self.orders = Arc::clone(&state.orders);
            let is_filtered = self.shared.filters && self.orders.filter.is_some();
            self.is_direct = !(self.shared.has_local() || self.orders.is_stopped || is_filtered);
        }
        // It fails only for a hub that has ended, which is counted.
        let _ = self.settle(Duration::ZERO);
    }

    /// Waits for the hubs of earlier connections, and counts what they leave unconfirmed.
    fn settle(&mut self, timeout: Duration) -> crossmem::Result<()> {
        let mut outcome = Ok(());
        self.retired.retain(|client| {
            let flushed = match timeout {
                Duration::ZERO => client.try_flush(),
                _ => client.flush_timeout(timeout).map(|()| true),
            };
            if let Err(crossmem::Error::Unconfirmed { posts, .. }) = flushed {
                bump(&self.handle.unconfirmed, posts);
                self.shared.report_losses();
            }
            let is_open = matches!(flushed, Ok(false) | Err(crossmem::Error::TimedOut));
            if let Err(error) = flushed {
                outcome = Err(error);
            }
            is_open
        });
        outcome
    }

    /// Waits until the hub has processed every record of this clone. False if `timeout`
    /// runs out first.
    ///
    /// # Errors
    /// Response 148 if the hub ends before that.
    pub fn flush(&mut self, timeout: Duration) -> Result<bool> {
        let started = Instant::now();
        match self.hub.as_ref().map(|hub| hub.flush_timeout(timeout)) {
            Some(Err(crossmem::Error::TimedOut)) => return Ok(false),
            Some(Err(error)) => drop(self.note_failure(error)),
            Some(Ok(())) | None => {}
        }
        match self.settle(timeout.saturating_sub(started.elapsed())) {
            Ok(()) | Err(crossmem::Error::TimedOut) => Ok(self.retired.is_empty()),
            Err(error) => Err(error.into()),
        }
    }

    /// Waits until there is a connection to the hub.
    ///
    /// # Errors
    /// What the last attempt met, if there is none after `timeout`. Also if the target is
    /// no hub, although records would be sent to it.
    pub fn wait_for_hub(&mut self, timeout: Duration) -> Result<()> {
        if self.hub.is_none() {
            self.shared.wait_until(timeout, |state| !state.lacks_client(&self.handle));
            self.shared
                .wait_until(START_PATIENCE.min(timeout), |state| state.has_settled(&self.handle));
        }
        self.collect_mail();
        if self.hub.is_some() || !self.shared.has_hub {
            return self.shared.lock().refusal.clone().map_or(Ok(()), Err);
        }
        let cause = self.shared.lock().connect_error.clone();
        Err(cause.unwrap_or_else(|| Error::from(crossmem::Error::TimedOut)))
    }

    /// The counts of all clones together.
    pub fn counts(&self) -> Counts {
        self.shared.lock().counts()
    }

    /// How many of this clone's records a hub has yet to process.
    pub fn queued(&self) -> u64 {
        self.hub.iter().chain(&self.retired).map(Client::unconfirmed).sum()
    }

    /// Why this clone last failed to send.
    pub fn last_error(&self) -> Option<&crossmem::Error> {
        self.last_error.as_ref()
    }

    /// For a program that holds its own entry in the ID table.
    /// See [`NucleusOptions::own_entry`].
    pub fn desk(&self) -> Desk {
        Desk::new(Arc::clone(&self.shared))
    }

    /// Ends the local reports, for all clones, and gives them.
    ///
    /// # Errors
    /// If their history could be saved nowhere.
    #[cfg(feature = "monitor")]
    pub fn close_reports(&self) -> Result<Vec<crate::report::Report>> {
        let monitor = self.shared.local().and_then(|mut local| local.take());
        monitor.map_or(Ok(Vec::new()), crate::monitor::Monitor::close)
    }
}

#[inline(always)]
fn loan(hub: &Client, len: usize, waits: bool) -> crossmem::Result<Loan<'_>> {
    if waits { hub.loan_timeout(len, WAIT_SLICE) } else { hub.try_loan(len) }
}

fn encode<'a>(
    shared: &Shared,
    command: &Command,
    cut: Cut,
    sequence: u64,
    scratch: &'a mut Vec<u8>,
) -> Record<'a> {
    let excerpt = cut.apply(command.as_record());
    scratch.resize(excerpt.len, 0);
    shared.stamp.write(&excerpt, sequence, scratch);
    Record::parse(scratch).expect("the record has just been written")
}

/// A handle for another thread, with a connection of its own. It waits up to a second for that.
impl Clone for Nucleus {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.owner))
    }
}

/// What has been logged is still delivered.
impl Drop for Nucleus {
    fn drop(&mut self) {
        if self.owner.is_here() {
            let _ = self.settle(Duration::ZERO);
            self.shared.lock().remove_handle(&self.handle);
        }
    }
}

impl fmt::Debug for Nucleus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Nucleus").field("dbid", &self.shared.stamp.dbid).finish_non_exhaustive()
    }
}
