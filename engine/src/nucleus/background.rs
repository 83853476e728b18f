//! A nucleus's background thread. It does all that can block: registering, connecting,
//! and checking in with the hub. With nothing to do it sleeps for good.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossmem::{Address, Stopper, Target, TargetOptions};

use super::shared::{Shared, State};
use super::{Desk, End, Event};
use crate::wire::{self, CheckIn, Orders, Question};
use crate::{Error, Result};

/// Between two attempts at something that failed, and between two reports of losses.
const RETRY: Duration = Duration::from_millis(100);

/// How often a nucleus checks in by itself: to see whether its hub is still the same, if it
/// may be sending nothing, and for new orders, if its hub is on another node.
const WATCH: Duration = Duration::from_secs(1);

struct Background {
    shared: Arc<Shared>,
    run: u64,
    unregistered: Option<TargetOptions>,
    desk: Option<(Stopper, JoinHandle<()>)>,
    /// The epoch and the hub that the exit has been told are open.
    open: Option<(u64, Address)>,
    next_attempt: Instant,
    next_tick: Option<Instant>,
    next_watch: Option<Instant>,
}

/// `unregistered` is for an entry that has yet to be made, because svcd is not running.
pub fn start(
    shared: &Arc<Shared>,
    target: Option<Target>,
    unregistered: Option<TargetOptions>,
) -> Result<()> {
    let mut background = Background {
        shared: Arc::clone(shared),
        run: wire::new_run(),
        unregistered,
        desk: None,
        open: None,
        next_attempt: Instant::now(),
        next_tick: None,
        next_watch: None,
    };
    target.into_iter().try_for_each(|target| background.open_desk(target))?;
    spawn("review-connect", move || background.run()).map(drop)
}

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let spawned = std::thread::Builder::new().name(name.into()).spawn(body);
    spawned.map_err(|error| Error::failed(format!("cannot start a thread: {error}")))
}

impl Background {
    fn run(mut self) {
        while self.await_work() {
            self.do_due_work();
            if self.open.is_some() && Instant::now() >= self.next_attempt {
                self.check_in();
            }
        }
        self.close();
        if let Some((stopper, desk)) = self.desk.take() {
            stopper.stop();
            let _ = desk.join();
        }
        self.shared.update(|state| state.has_ended = true);
    }

    /// False once the nucleus ends.
    fn await_work(&self) -> bool {
        let is_urgent = |state: &State| {
            state.is_ending
                || state.tick_is_due
                || self.open.as_ref().is_some_and(|open| open.0 != state.epoch)
        };
        let has_work = |state: &State| {
            self.unregistered.is_some()
                || state.anyone_lacks_client()
                || (state.check_in_is_due && self.open.is_some())
        };
        let until = |time: Instant| time.saturating_duration_since(Instant::now());
        let tick =
            || self.next_tick.into_iter().chain(self.next_watch).min().map_or(Duration::MAX, until);
        self.shared.wait_until(until(self.next_attempt).min(tick()), is_urgent);
        self.shared.wait_until(tick(), |state| is_urgent(state) || has_work(state));
        !self.shared.lock().is_ending
    }

    fn do_due_work(&mut self) {
        #[cfg(feature = "monitor")]
        self.tick();
        if self.next_watch.take_if(|watch| *watch <= Instant::now()).is_some() {
            self.shared.lock().check_in_is_due = true;
        }
        if self.open.as_ref().is_some_and(|open| open.0 != self.shared.lock().epoch) {
            self.close();
            self.next_attempt = Instant::now();
        }
        if Instant::now() >= self.next_attempt && !(self.register() && self.connect()) {
            self.next_attempt = Instant::now() + RETRY;
        }
    }

    #[cfg(feature = "monitor")]
    fn tick(&mut self) {
        use crate::monitor::{Monitor, TICK_DELAY};
        if std::mem::take(&mut self.shared.lock().tick_is_due) {
            self.next_tick = self.next_tick.into_iter().chain([Instant::now() + TICK_DELAY]).min();
        }
        if self.next_tick.is_some_and(|tick| tick <= Instant::now()) {
            self.next_tick =
                self.shared.local().and_then(|mut local| local.as_mut().and_then(Monitor::tick));
        }
    }

    /// False if it must be tried again.
    fn register(&mut self) -> bool {
        match self.unregistered.as_ref().map(TargetOptions::register) {
            Some(Err(error @ crossmem::Error::NoDaemon(_))) => {
                self.shared.update(|state| state.connect_error = Some(error.into()));
                return false;
            }
            // If the entry is another's, this nucleus logs without one.
            Some(Ok(target)) => drop(self.open_desk(target)),
            Some(Err(_)) | None => {}
        }
        self.unregistered = None;
        true
    }

    fn open_desk(&mut self, target: Target) -> Result<()> {
        let (shared, stopper) = (Arc::clone(&self.shared), target.stopper());
        let serve = move || {
            let mut desk = Desk::new(Arc::clone(&shared));
            let end = loop {
                match target.receive() {
                    Ok(request) => drop(desk.serve(request)),
                    Err(error) => break error,
                }
            };
            if matches!(end, crossmem::Error::ForcedOut) {
                shared.update(|state| (state.has_entry, state.check_in_is_due) = (false, true));
                shared.on_end.iter().for_each(|end| end(End::ForcedOut));
            }
        };
        self.shared.update(|state| (state.has_entry, state.check_in_is_due) = (true, true));
        self.desk = Some((stopper, spawn("review-desk", serve)?));
        Ok(())
    }

    /// Gives each clone a connection. False if it must be tried again.
    fn connect(&mut self) -> bool {
        let shared = Arc::clone(&self.shared);
        loop {
            let state = shared.lock();
            let (epoch, Some(hub), true) =
                (state.epoch, state.hub.clone(), state.anyone_lacks_client())
            else {
                return true;
            };
            drop(state);
            let options = wire::dial(&shared.svc, &hub).wait(shared.wait);
            match shared.job.iter().fold(options, |options, job| options.job(job)).connect() {
                Ok(client) => {
                    if self.open != Some((epoch, hub.clone())) {
                        self.close();
                        self.open = Some((epoch, hub.clone()));
                        self.tell(&Event::Opened(hub.id()));
                    }
                    shared.update(|state| {
                        if state.epoch == epoch {
                            state.deliver_client(client);
                        }
                    });
                }
                Err(error) => {
                    shared.update(|state| state.connect_error = Some(error.into()));
                    return false;
                }
            }
        }
    }

    fn check_in(&mut self) {
        let Some((epoch, hub)) = self.open.clone() else { return };
        let shared = Arc::clone(&self.shared);
        if !std::mem::take(&mut shared.lock().check_in_is_due) {
            return;
        }
        // AcqRel: pairs with `Shared::report_losses`.
        let tells_of_losses = shared.has_untold_losses.swap(false, Ordering::AcqRel);
        let question = self.question(false);
        let is_patient = || {
            self.do_due_work();
            let state = shared.lock();
            !state.is_ending && state.epoch == epoch
        };
        let answer = wire::connect(&shared.svc, &hub, None)
            .map_err(Error::from)
            .and_then(|client| wire::ask::<Orders>(&client, &question, RETRY, is_patient));
        if answer.is_err() || tells_of_losses {
            self.next_attempt = Instant::now() + RETRY;
        }
        let needs_watch =
            |orders: &Orders| orders.is_stopped || orders.filter.is_some() || orders.is_remote;
        self.next_watch = answer.as_ref().is_ok_and(needs_watch).then(|| Instant::now() + WATCH);
        shared.update(|state| match answer {
            _ if state.epoch != epoch => {}
            Ok(orders) if ![0, orders.hub_run].contains(&state.orders.hub_run) => {
                state.lose_hub(epoch)
            }
            Ok(orders) if orders.generation == state.orders.generation => {}
            Ok(orders) => {
                state.deliver_orders(orders);
                // So that the hub knows that they are followed.
                state.check_in_is_due = true;
            }
            Err(error) if error.is_end_of_target() => state.lose_hub(epoch),
            // A target that is no hub would only refuse again.
            Err(error) if error.is_invalid() || matches!(error.response(), Some(22 | 152)) => {
                state.refusal =
                    Some(error.within(format!("target {hub} does not answer as a hub")));
            }
            Err(_) => state.check_in_is_due = true,
        });
    }

    fn question(&self, is_leaving: bool) -> Question {
        let state = self.shared.lock();
        let counts = state.counts();
        Question::CheckIn(CheckIn {
            dbid: self.shared.stamp.dbid,
            nucid: self.shared.stamp.nucid,
            run: self.run,
            dropped: counts.dropped + counts.unconfirmed,
            follows: state.orders.generation,
            has_entry: state.has_entry,
            is_leaving,
        })
    }

    /// Takes leave of the hub with the last counts, and does not wait for its answer.
    fn close(&mut self) {
        let Some((_, hub)) = self.open.take() else { return };
        if let Ok(client) = wire::connect(&self.shared.svc, &hub, None) {
            drop(wire::put(&client, &self.question(true), 0));
        }
        self.tell(&Event::Closed(hub.id()));
    }

    fn tell(&self, event: &Event<'_>) {
        self.shared.exit.iter().for_each(|exit| _ = exit(event));
    }
}
