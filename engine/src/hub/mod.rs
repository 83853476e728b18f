//! The hub: a target that reads log records in place, and gives them to its monitor.
//!
//! ```no_run
//! use crossmem::{Svc, Target};
//! use crossmem_engine::{hub::Hub, monitor::MonitorOptions};
//!
//! let monitor = MonitorOptions::default().repository("history.db");
//! Hub::register(&Svc::default(), Target::options(202), monitor)?.run()?;
//! # Ok::<(), crossmem_engine::Error>(())
//! ```

mod client_list;
mod clients;
mod notifier;

use std::time::{Duration, Instant, SystemTime};

use clients::Clients;
use crossmem::{Peer, Request, Stopper, Svc, Target, TargetOptions};
use notifier::Notifier;
use serde_json::json;

use crate::monitor::{Answer, Monitor, MonitorOptions, TICK_DELAY};
use crate::operator::Operator;
use crate::record::Record;
use crate::wire::{Answers, Question, Response, encode};
use crate::{Error, Result};

/// Every hub's [`kind`](crossmem::TargetInfo::kind) in the ID table.
pub const KIND: [u8; 8] = *b"XMRV-HUB";
/// Short enough that the default pool outlasts it at 80,000 records a second.
const WAKE_INTERVAL: Duration = Duration::from_millis(1);
/// Messages between two looks at the clock while they keep coming.
const BATCH: usize = 1024;
/// The least time between two looks at how much of the pool is in use.
const SAMPLE_INTERVAL: Duration = Duration::from_micros(500);

/// Serves any number of nuclei.
pub struct Hub {
    target: Target,
    service: Service,
}

/// How a hub's run went.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Totals {
    /// Log records that were processed.
    pub records: u64,
    /// Posts that were not log records of this version.
    pub rejected: u64,
    /// Posts that were still queued at ADAEND. Their nuclei count them as unconfirmed.
    pub dropped: u64,
    /// Whether CANCEL ended it. The process should then exit at once, with status 253:
    /// its entry stays in the ID table, and the present interval is not saved.
    pub is_cancelled: bool,
    /// The most elements and buffers that it has found in use, out of NC and NAB.
    pub high_water: (u32, u32),
}

/// All but the target, which requests borrow.
struct Service {
    monitor: Monitor,
    clients: Clients,
    notifier: Notifier,
    answers: Answers,
    totals: Totals,
    /// As of the start of the batch.
    now: SystemTime,
    sampled: SystemTime,
    svc: Svc,
}

/// The calls whose answers are in the making.
type Waiting<'a> = Vec<(Request<'a>, Answer)>;

/// Why the hub ends, with the operator's call that waits to hear of it.
enum Ending<'a> {
    Signal,
    AdaEnd(Request<'a>),
    Cancel(Request<'a>),
}

impl Hub {
    /// Registers the hub with `svc`. It batches its wake-ups, so that nuclei make no system calls.
    ///
    /// # Errors
    /// If the ID is taken, or the monitor cannot start.
    pub fn register(svc: &Svc, entry: TargetOptions, monitor: MonitorOptions) -> Result<Self> {
        let place = entry.place();
        let holder = Operator::at(svc, &place.0);
        let holder = if place.0.name().is_some() { holder } else { holder.nucid(place.1) };
        let monitor = monitor.take_over_from(&holder)?.prepare(svc, &place);
        let target = entry.svc(svc).kind(KIND).batch_wakeups(WAKE_INTERVAL).register()?;
        let svc = svc.clone().with_patience(Duration::ZERO);
        let service = Service {
            monitor: monitor.start_as(target.id(), true)?,
            clients: Clients::new(),
            notifier: Notifier::start(svc.clone())?,
            answers: Answers::default(),
            totals: Totals::default(),
            now: SystemTime::now(),
            sampled: SystemTime::UNIX_EPOCH,
            svc: svc.on_demand(false),
        };
        Ok(Self { target, service })
    }

    /// Makes [`Self::run`] process what is queued, and return.
    pub fn stopper(&self) -> Stopper {
        self.target.stopper()
    }

    /// Serves until it is stopped, or an operator ends it. Then it saves its history.
    ///
    /// # Errors
    /// If it is forced out, or some history could be saved nowhere.
    pub fn run(self) -> Result<Totals> {
        let Self { target, mut service } = self;
        let mut waiting = Waiting::new();
        let ending = service.serve(&target, &mut waiting);
        for (call, answer) in waiting {
            service.answers.reply(call, answer.wait());
        }
        let totals = service.finish(ending, &target)?;
        if totals.is_cancelled {
            // Dropping it would be a normal end.
            std::mem::forget(target);
        }
        Ok(totals)
    }
}

impl Service {
    fn finish(self, ending: crossmem::Result<Ending<'_>>, target: &Target) -> Result<Totals> {
        let id = target.name().map_or_else(|| target.id().to_string(), Into::into);
        let Self { monitor, mut answers, mut totals, .. } = self;
        match ending {
            Ok(Ending::Cancel(call)) => {
                answers.reply(call, encode(Ok(Response::said(format!("Hub {id} is cancelled")))));
                totals.is_cancelled = true;
            }
            Ok(Ending::AdaEnd(call)) => {
                totals.dropped = abandon_queue(target);
                let closed = monitor.close();
                let text =
                    format!("Hub {id} has ended; {} queued records were dropped", totals.dropped);
                let json = json!({ "message": text, "records": totals.records, "dropped": totals.dropped });
                answers.reply(
                    call,
                    encode(closed.as_ref().map(|_| Response { text, json }).map_err(Error::clone)),
                );
                closed?;
            }
            Ok(Ending::Signal) => drop(monitor.close()?),
            Err(error) => return monitor.close().and(Err(error.into())),
        }
        Ok(totals)
    }

    fn serve<'a>(
        &mut self,
        target: &'a Target,
        waiting: &mut Waiting<'a>,
    ) -> crossmem::Result<Ending<'a>> {
        let mut next_tick: Option<Instant> = None;
        loop {
            let first = match next_tick {
                _ if !waiting.is_empty() => target.receive_timeout(WAKE_INTERVAL),
                Some(tick) => {
                    target.receive_timeout(tick.saturating_duration_since(Instant::now()))
                }
                None => target.receive(),
            };
            let has_message = first.is_ok();
            let served = match first {
                Err(crossmem::Error::TimedOut) => Ok(None),
                first => first.and_then(|first| self.serve_batch(first, target, waiting)),
            };
            match served {
                Ok(Some(ending)) => return Ok(ending),
                Err(crossmem::Error::Stopped) => return Ok(Ending::Signal),
                served => drop(served?),
            }
            if has_message && self.monitor.asks_for_tick() {
                next_tick = next_tick.into_iter().chain([Instant::now() + TICK_DELAY]).min();
            }
            if next_tick.is_some_and(|tick| tick <= Instant::now()) {
                next_tick = self.monitor.tick();
                self.pass_on_changes();
            }
            self.send_answers(waiting);
        }
    }

    fn send_answers(&mut self, waiting: &mut Waiting<'_>) {
        for index in (0..waiting.len()).rev() {
            if let Some(answer) = waiting[index].1.try_take() {
                self.answers.reply(waiting.remove(index).0, answer);
            }
        }
    }

    fn pass_on_changes(&mut self) {
        if self.monitor.take_change() {
            self.clients.change_orders();
            self.notifier.notify(self.clients.local_stragglers());
        }
    }

    fn sample_pool(&mut self, target: &Target) {
        if !self.now.duration_since(self.sampled).is_ok_and(|since| since < SAMPLE_INTERVAL) {
            let (most, now) = (self.totals.high_water, target.in_use());
            (self.totals.high_water, self.sampled) =
                ((most.0.max(now.0), most.1.max(now.1)), self.now);
        }
    }

    fn serve_batch<'a>(
        &mut self,
        first: Request<'a>,
        target: &'a Target,
        waiting: &mut Waiting<'a>,
    ) -> crossmem::Result<Option<Ending<'a>>> {
        self.now = SystemTime::now();
        if !first.is_call() {
            self.sample_pool(target);
        }
        let (mut request, mut left) = (first, BATCH);
        loop {
            if request.is_call() {
                self.clients.credit(self.now);
                return Ok(self.answer(request, target, waiting));
            }
            let sender = request.sender();
            let posts = request.batch(left);
            left -= posts.len();
            for post in posts {
                self.take(post, &sender);
            }
            drop(request);
            match if left > 0 { target.try_receive()? } else { None } {
                Some(next) => request = next,
                None => break,
            }
        }
        self.clients.credit(self.now);
        Ok(None)
    }

    #[inline(always)]
    fn take(&mut self, post: &[u8], sender: &Peer) {
        match Record::parse(post) {
            Ok(record) => {
                self.monitor.add(&record);
                self.clients.count((record.dbid(), record.nucid()), self.now);
                self.totals.records += 1;
            }
            Err(error) => {
                self.totals.rejected += 1;
                warn_of_rejection(sender, &error, self.totals.rejected);
            }
        }
    }

    #[cold]
    fn answer<'a>(
        &mut self,
        call: Request<'a>,
        target: &Target,
        waiting: &mut Waiting<'a>,
    ) -> Option<Ending<'a>> {
        let (question, call) = self.answers.hear(call)?;
        let command = if let Question::Command { name, value, .. } = &question {
            (name.as_str(), value.as_deref())
        } else {
            ("", None)
        };
        if !matches!(question, Question::CheckIn(_)) {
            self.clients.call_roll(&target.clients());
        }
        self.pass_on_changes();
        let svc = self.svc.clone();
        let answer = match (&question, command) {
            (Question::CheckIn(check_in), _) => {
                Answer::of(Ok(self.clients.check_in(*check_in, &call.sender(), &self.monitor)))
            }
            (Question::IsHub, _) => Answer::of(Ok(())),
            (Question::Stragglers, _) => {
                let list = self.clients.list_stragglers(&self.monitor);
                self.monitor.worker.answer(move || Ok(list.confirmed(&svc).count_registered()))
            }
            (_, ("ADAEND", _)) => return Some(Ending::AdaEnd(call)),
            (_, ("CANCEL", _)) => return Some(Ending::Cancel(call)),
            (_, ("DCLIENT", value)) => {
                let list = database(value).map(|dbid| self.clients.list(dbid, &self.monitor));
                self.monitor.worker.answer(move || Ok(list?.confirmed(&svc).show()))
            }
            (_, ("STOPCLIENT", value)) => Answer::of(self.order_clients(value, true)),
            (_, ("STARTCLIENT", value)) => Answer::of(self.order_clients(value, false)),
            _ => self.monitor.answer(&question).unwrap_or_else(|| {
                Answer::of::<()>(Err(Error::invalid("that is for a nucleus, but this is a hub")))
            }),
        };
        self.pass_on_changes();
        waiting.push((call, answer));
        None
    }

    fn order_clients(&mut self, value: Option<&str>, stops: bool) -> Result<Response> {
        let dbid = database(value)?;
        let count = self.clients.set_stopped(dbid, stops);
        self.notifier.notify(self.clients.local_stragglers());
        if let Some(dbid) = dbid.filter(|_| count == 0) {
            return Err(Error::failed(format!("no client of database {dbid} is registered")));
        }
        let text = format!(
            "Clients ordered to {} sending: {count}",
            if stops { "stop" } else { "resume" }
        );
        Ok(Response { json: json!({ "message": text, "clients": count }), text })
    }
}

/// Counts the queued posts, and confirms none of them.
fn abandon_queue(target: &Target) -> u64 {
    target.stopper().stop();
    let queue = std::iter::from_fn(|| target.receive().ok());
    queue.map(std::mem::ManuallyDrop::new).filter(|request| !request.is_call()).count() as u64
}

/// `None` for all.
fn database(value: Option<&str>) -> Result<Option<u16>> {
    let dbid = value.filter(|value| !value.eq_ignore_ascii_case("ALL")).map(str::parse).transpose();
    dbid.map_err(|_| Error::invalid("the command takes ALL, or a DBID from 1 to 65535"))
}

impl std::fmt::Debug for Hub {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Hub").field("target", &self.target).finish_non_exhaustive()
    }
}

/// Ever more rarely, so that a faulty client cannot flood the log.
#[cold]
fn warn_of_rejection(sender: &Peer, cause: &dyn std::fmt::Display, count: u64) {
    if count.is_power_of_two() {
        tracing::warn!(
            "rejected a post from job {}, pid {} ({count} so far): {cause}",
            sender.job(),
            sender.pid()
        );
    }
}
