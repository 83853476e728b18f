//! What the clones of a nucleus and its background threads share.
//!
//! Nobody waits for another process while holding the lock, so logging never does.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crossmem::{Address, Client, Svc, Wait};

use super::options::{EndHandler, Exit, NucleusOptions};
#[cfg(feature = "monitor")]
use crate::monitor::Monitor;
use crate::record::{Cut, Stamp};
use crate::wire::Orders;
use crate::{Error, Result};

/// Sequence numbers that a clone takes at once.
const SEQUENCE_BLOCK: u64 = 4096;
/// How long the end of a nucleus waits for svcd to take its leave-taking.
const END_PATIENCE: Duration = Duration::from_secs(2);

/// What a nucleus has done with its records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Sent to a hub, or added to the local reports.
    pub logged: u64,
    /// Wanted by no report.
    pub filtered: u64,
    /// Left out while an operator had stopped the nucleus.
    pub stopped: u64,
    /// Not sent, as the hub was absent, dead or full.
    pub dropped: u64,
    /// Sent to a hub that ended before it had confirmed them.
    pub unconfirmed: u64,
}

/// One clone. It alone writes its counts.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Handle {
    pub has_mail: AtomicBool,
    pub logged: AtomicU64,
    pub filtered: AtomicU64,
    pub stopped: AtomicU64,
    pub dropped: AtomicU64,
    pub unconfirmed: AtomicU64,
}

/// For a count with one writer, which needs no locked instruction.
#[inline(always)]
pub fn bump(count: &AtomicU64, more: u64) {
    count.store(count.load(Ordering::Relaxed) + more, Ordering::Relaxed);
}

impl Counts {
    fn plus(self, handle: &Handle) -> Self {
        Self {
            logged: self.logged + handle.logged.load(Ordering::Relaxed),
            filtered: self.filtered + handle.filtered.load(Ordering::Relaxed),
            stopped: self.stopped + handle.stopped.load(Ordering::Relaxed),
            dropped: self.dropped + handle.dropped.load(Ordering::Relaxed),
            unconfirmed: self.unconfirmed + handle.unconfirmed.load(Ordering::Relaxed),
        }
    }
}

#[derive(Debug)]
struct Mailbox {
    handle: Arc<Handle>,
    /// Whether it has been given a connection in this epoch, and that one until it is taken.
    is_served: bool,
    client: Option<Client>,
}

#[derive(Debug)]
pub struct State {
    pub hub: Option<Address>,
    /// Goes up whenever the connections to the hub are to be replaced.
    pub epoch: u64,
    pub orders: Arc<Orders>,
    pub connect_error: Option<Error>,
    /// Set if the hub's ID is that of some other kind of target.
    pub refusal: Option<Error>,
    pub has_entry: bool,
    pub check_in_is_due: bool,
    pub tick_is_due: bool,
    pub is_ending: bool,
    pub has_ended: bool,
    mailboxes: Vec<Mailbox>,
    of_past_handles: Counts,
}

impl State {
    pub fn counts(&self) -> Counts {
        self.mailboxes.iter().fold(self.of_past_handles, |sum, mailbox| sum.plus(&mailbox.handle))
    }

    pub fn remove_handle(&mut self, handle: &Arc<Handle>) {
        self.of_past_handles = self.of_past_handles.plus(handle);
        self.mailboxes.retain(|mailbox| !Arc::ptr_eq(&mailbox.handle, handle));
    }

    pub fn lacks_client(&self, handle: &Arc<Handle>) -> bool {
        let is_unserved = |m: &Mailbox| Arc::ptr_eq(&m.handle, handle) && !m.is_served;
        self.hub.is_some() && self.mailboxes.iter().any(is_unserved)
    }

    pub fn anyone_lacks_client(&self) -> bool {
        self.hub.is_some() && self.mailboxes.iter().any(|mailbox| !mailbox.is_served)
    }

    /// Whether waiting would bring a new clone nothing more.
    pub fn has_settled(&self, handle: &Arc<Handle>) -> bool {
        self.hub.is_none()
            || self.connect_error.is_some()
            || self.refusal.is_some()
            || (!self.lacks_client(handle) && self.orders.generation != 0)
    }

    pub fn deliver_client(&mut self, client: Client) {
        self.connect_error = None;
        if let Some(mailbox) = self.mailboxes.iter_mut().find(|mailbox| !mailbox.is_served) {
            (mailbox.is_served, mailbox.client) = (true, Some(client));
            mailbox.handle.has_mail.store(true, Ordering::Relaxed);
        }
    }

    pub fn take_client(&mut self, handle: &Arc<Handle>) -> Option<Client> {
        self.mailboxes.iter_mut().find(|m| Arc::ptr_eq(&m.handle, handle))?.client.take()
    }

    pub fn deliver_orders(&mut self, orders: Orders) {
        self.orders = Arc::new(orders);
        self.mailboxes.iter().for_each(|m| m.handle.has_mail.store(true, Ordering::Relaxed));
    }

    /// Starts afresh with `self.hub`, unless that has been done since `epoch`.
    pub fn lose_hub(&mut self, epoch: u64) {
        if epoch == self.epoch {
            self.epoch += 1;
            (self.check_in_is_due, self.refusal) = (true, None);
            self.mailboxes.iter_mut().for_each(|m| (m.is_served, m.client) = (false, None));
            self.deliver_orders(Orders::SEND_ALL);
        }
    }
}

pub struct Shared {
    pub stamp: Stamp,
    pub cut: Cut,
    pub is_lossless: bool,
    pub filters: bool,
    pub has_hub: bool,
    pub exit: Option<Exit>,
    pub on_end: Option<EndHandler>,
    pub svc: Svc,
    pub job: Option<String>,
    pub wait: Wait,
    /// Whether the hub has yet to be told of a loss. It spares further losses the lock.
    pub has_untold_losses: AtomicBool,
    #[cfg(feature = "monitor")]
    monitor: Option<Mutex<Option<Monitor>>>,
    next_sequence: AtomicU64,
    state: Mutex<State>,
    changed: Condvar,
    pub pid: u32,
}

impl Shared {
    pub fn new(options: NucleusOptions) -> Result<Self> {
        let state = State {
            hub: options.hub.clone(),
            epoch: 0,
            orders: Arc::new(Orders::SEND_ALL),
            connect_error: None,
            refusal: None,
            has_entry: options.has_own_entry,
            check_in_is_due: true,
            tick_is_due: false,
            is_ending: false,
            has_ended: false,
            mailboxes: Vec::new(),
            of_past_handles: Counts::default(),
        };
        #[cfg(feature = "monitor")]
        let monitor = options
            .local
            .map(|local| local.prepare(&options.svc, &(options.dbid.into(), options.nucid)))
            .map(|local| local.start_as(options.dbid, options.is_lossless));
        Ok(Self {
            stamp: Stamp::new(options.dbid, options.nucid, options.system_fields),
            cut: options.cut,
            is_lossless: options.is_lossless,
            filters: options.filters,
            has_hub: options.hub.is_some(),
            exit: options.exit,
            on_end: options.on_end,
            svc: options.svc,
            job: options.job,
            wait: options.wait,
            has_untold_losses: AtomicBool::new(false),
            #[cfg(feature = "monitor")]
            monitor: monitor.transpose()?.map(|monitor| Mutex::new(Some(monitor))),
            next_sequence: AtomicU64::new(1),
            state: Mutex::new(state),
            changed: Condvar::new(),
            pid: std::process::id(),
        })
    }

    pub fn has_local(&self) -> bool {
        #[cfg(feature = "monitor")]
        return self.monitor.is_some();
        #[cfg(not(feature = "monitor"))]
        false
    }

    /// The local monitor, until it is closed. Take this lock before the other.
    #[cfg(feature = "monitor")]
    pub fn local(&self) -> Option<MutexGuard<'_, Option<Monitor>>> {
        self.monitor.as_ref().map(|local| local.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the state, and wakes whoever waits for that.
    pub fn update(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.lock());
        self.changed.notify_all();
    }

    pub fn wait_until(&self, timeout: Duration, holds: impl Fn(&State) -> bool) {
        drop(self.changed.wait_timeout_while(self.lock(), timeout, |state| !holds(state)));
    }

    pub fn add_handle(&self) -> Arc<Handle> {
        let handle = Arc::new(Handle { has_mail: true.into(), ..Handle::default() });
        let mailbox = Mailbox { handle: Arc::clone(&handle), is_served: false, client: None };
        self.update(|state| state.mailboxes.push(mailbox));
        handle
    }

    pub fn more_sequence_numbers(&self) -> Range<u64> {
        let first = self.next_sequence.fetch_add(SEQUENCE_BLOCK, Ordering::Relaxed);
        first..first + SEQUENCE_BLOCK
    }

    /// Call after counting a loss.
    pub fn report_losses(&self) {
        // AcqRel: pairs with the background thread's exchange, made before it reads the counts.
        if !self.has_untold_losses.swap(true, Ordering::AcqRel) && self.pid == std::process::id() {
            self.update(|state| state.check_in_is_due = true);
        }
    }
}

/// Ends the nucleus when the last clone lets go of it.
pub struct Owner(pub Arc<Shared>);

impl Owner {
    /// False in a forked child, which has none of the threads and may find the lock taken.
    pub fn is_here(&self) -> bool {
        self.0.pid == std::process::id()
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        if !self.is_here() {
            return;
        }
        self.0.update(|state| state.is_ending = true);
        #[cfg(feature = "monitor")]
        if let Some(Err(error)) = self.0.local().and_then(|mut l| l.take()).map(Monitor::close) {
            tracing::error!("{error}");
        }
        self.0.wait_until(END_PATIENCE, |state| state.has_ended);
    }
}
