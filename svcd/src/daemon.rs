//! svcd's event loop.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::time::{Duration, Instant};

use crossmem::daemon::{
    Abilities, Context, Denial, Entry, Fd, Interest, LaneInfo, Message, MessageType, Naming,
    Packets, Party, Poller, descriptors, enable_barriers, raise_descriptor_limit,
};
use crossmem::{Result, Svc};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::geteuid;

use crate::connections::{Connections, Request, deny};
use crate::directory::{Home, Key, Registration, Registry};
use crate::lanes::WatchClock;
use crate::outlet::InFlight;
use crate::token::Token;
use crate::topics::Topics;

/// How often svcd checks that its files have not been deleted.
const INSPECTION_INTERVAL: Duration = Duration::from_secs(1);
/// Beyond this many clients that wait for a handover, the next is turned away.
const MAX_DEFERRED: usize = 1024;
/// Less than a client waits for svcd, so that it learns whom to blame.
const LONGEST_DEFERRAL: Duration = Duration::from_secs(8);
/// How long one that was started on demand stays without an entry, a topic or a request.
const IDLE_LIFE: Duration = Duration::from_secs(10);
const LOG_BYTES: u64 = 1 << 20;

#[derive(Debug)]
pub struct Daemon {
    registry: Registry,
    topics: Topics,
    connections: Connections,
    /// Clients of targets that have yet to hand over to this svcd.
    deferred: Vec<(Request, Duration)>,
    is_on_demand: bool,
    /// When it last had a request or an entry.
    used_at: Duration,
    clock: WatchClock,
    next_inspection: Duration,
}

impl Daemon {
    /// Gets ready to serve until `stop` has input.
    pub fn start(
        svc: &Svc,
        group: Option<&str>,
        is_on_demand: bool,
        stop: BorrowedFd<'_>,
    ) -> Result<Self> {
        let in_flight = InFlight::within_users_limit();
        raise_descriptor_limit();
        enable_barriers()?;
        let poller = Poller::new()?;
        poller.add(stop, Interest::Input, Token::Stop.into())?;
        let (connections, topics) =
            (Connections::new()?, Topics::new(poller.try_clone()?, in_flight.clone()));
        let (home, earlier_targets) = Home::open(svc, group, is_on_demand)?;
        poller.add(&home.listener, Interest::Input, Token::Listener.into())?;
        let registry = Registry::recover(home, earlier_targets, poller, in_flight)?;
        tracing::info!("svcd is serving SVC {} in {}", svc.number(), svc.dir().display());
        Ok(Self {
            registry,
            topics,
            connections,
            deferred: Vec::new(),
            is_on_demand,
            used_at: Duration::ZERO,
            clock: WatchClock::default(),
            next_inspection: INSPECTION_INTERVAL,
        })
    }

    /// Takes this thread for good.
    pub fn run(mut self) -> Result<()> {
        // A write beyond `ulimit -f`, as to the log, then merely fails. The signal goes to the writer.
        SigSet::from(Signal::SIGXFSZ).thread_block().context("block a signal")?;
        loop {
            // Observations are dated before they are made, so the time that they take
            // must not count: a wait would seem longer than it was.
            let next_tick = self.registry.tick(self.clock.now());
            let started = Instant::now();
            let planned = next_tick
                .unwrap_or(Duration::MAX)
                .min(self.next_inspection)
                .saturating_sub(self.clock.now());
            self.registry.poller.check()?;
            let events = self.registry.poller.wait::<256>(Some(planned))?;
            let mut requests = std::mem::take(&mut self.deferred);
            for event in events {
                match Token::from(event.token) {
                    Token::Stop => return Ok(()),
                    Token::Listener => {
                        self.connections.accept(&self.registry.home.listener, &self.registry.poller)
                    }
                    Token::Connection(number) => {
                        let request = self.connections.hear(number, &self.registry.poller);
                        requests.extend(request.map(|request| (request, self.clock.now())))
                    }
                    Token::TargetSocket(serial) | Token::TargetDeath(serial) => {
                        self.registry.serve_target(serial)
                    }
                    Token::ClientGone(serial, account) => {
                        self.registry.client_gone(serial, account)
                    }
                    Token::Topic(serial) => self.topics.serve(serial, false),
                    Token::PartyDeath(serial) => self.topics.serve(serial, true),
                }
            }
            // Last, so that no event above is taken for a lane that was made after it.
            for (request, since) in requests {
                if !self.serve(request, since)? {
                    return Ok(());
                }
            }
            self.clock.advance(planned, started.elapsed());
            if self.clock.now() >= self.next_inspection {
                if self.is_on_demand && self.is_needless() {
                    tracing::info!("svcd ends, as nobody uses it");
                    return Ok(());
                }
                self.inspect_home()?;
                self.registry.in_flight.sweep();
                self.topics.tick();
                if self.is_on_demand {
                    bound_log(&self.registry.home.paths.log());
                }
            }
        }
    }

    /// Fails if another svcd has taken over meanwhile.
    fn inspect_home(&mut self) -> Result<()> {
        self.next_inspection = self.clock.now() + INSPECTION_INTERVAL;
        self.registry.sweep_sockets();
        if self.registry.restore()? {
            let Registry { home, poller, .. } = &self.registry;
            poller.remove(&home.listener);
            poller.add(&home.listener, Interest::Input, Token::Listener.into())?;
        }
        Ok(())
    }

    /// False if it is time to end.
    fn serve(&mut self, request: Request, since: Duration) -> Result<bool> {
        let (pid, uid, gid) = (
            request.credentials.pid() as u32,
            request.credentials.uid(),
            request.credentials.gid(),
        );
        let client = |job, relay: Option<bool>| {
            let (may_operate, is_remote) = (relay.unwrap_or(true).into(), relay.is_some().into());
            LaneInfo { account: 0, pid, uid, gid, job, may_operate, is_remote }
        };
        let (socket, now) = (&request.socket, self.clock.now());
        self.used_at = now;
        let outcome = match request.message {
            Message::Attach { id, nucid, job, relay } => {
                match self.registry.route(id, nucid, relay.is_some()) {
                    Ok(Some(target)) => {
                        self.attach(target, socket, request.fds, client(job, relay))
                    }
                    Ok(None) => {
                        self.defer(request, id, since);
                        return Ok(true);
                    }
                    Err(denial) => Err(denial),
                }
            }
            Message::AttachTo { token, job, relay } => self
                .registry
                .route_to(token, relay.is_some())
                .and_then(|target| self.attach(target, socket, request.fds, client(job, relay))),
            Message::ShowQueueOf(token) => (self.registry.route_to(token, false))
                .and_then(|target| self.registry.show_queue(target, socket, uid)),
            Message::Register(entry, force)
            | Message::RegisterNamed(entry, force, _)
            | Message::RegisterTyped(entry, force, ..) => match descriptors(request.fds) {
                Ok([pidfd]) => {
                    let entry = Entry { pid, uid, token: entry.token | 1, ..entry }
                        .with_history_of(&Entry::default());
                    let (naming, message_type) = match request.message {
                        Message::RegisterNamed(.., naming) => (naming, MessageType::default()),
                        Message::RegisterTyped(.., naming, message_type) => (naming, message_type),
                        _ => (Naming::default(), MessageType::default()),
                    };
                    self.registry.register(
                        Registration { entry, naming, message_type },
                        force,
                        request.socket,
                        pidfd,
                    );
                    return Ok(true);
                }
                Err(error) => Err(error.into()),
            },
            Message::ShowQueue(id, nucid) => match self.registry.route(id, nucid, false) {
                Ok(Some(target)) => self.registry.show_queue(target, socket, uid),
                Ok(None) => {
                    self.defer(request, id, since);
                    return Ok(true);
                }
                Err(denial) => Err(denial),
            },
            Message::List => {
                self.inspect_home()?;
                self.list(socket).map_err(Denial::from)
            }
            Message::Find(naming) => {
                self.registry.show_members(&naming, socket).map_err(Denial::from)
            }
            Message::ShowDetails => self.registry.show_details(socket, now).map_err(Denial::from),
            Message::TakeCensus => self.registry.show_census(socket, uid).map_err(Denial::from),
            Message::Join(party, naming) => {
                self.topics.join(naming, Party { pid, uid, ..party }, request.socket, request.fds);
                return Ok(true);
            }
            Message::ShowTopics => self.topics.show(socket).map_err(Denial::from),
            Message::Greeting(_) => {
                let sent = socket.send(&Message::Greeting(Abilities::OURS), &[]);
                sent.context("answer a greeting").map_err(Denial::from)
            }
            Message::GiveWay if self.is_on_demand && uid == geteuid().as_raw() => {
                tracing::info!("svcd gives way to process {pid}");
                return Ok(false);
            }
            _ => Err(Denial::Failed("that is not a request".into())),
        };
        outcome.unwrap_or_else(|denial| deny(&request.socket, denial));
        Ok(true)
    }

    fn attach(
        &mut self,
        target: Key,
        socket: &Packets,
        fds: Vec<Fd>,
        client: LaneInfo,
    ) -> Result<(), Denial> {
        let [pidfd] = descriptors(fds)?;
        self.registry.attach(target, socket, client, pidfd)
    }

    fn defer(&mut self, request: Request, id: u16, since: Duration) {
        if self.deferred.len() < MAX_DEFERRED && self.clock.now() - since < LONGEST_DEFERRAL {
            self.deferred.push((request, since));
        } else {
            let pid = self.registry.silent_process(id).unwrap_or(0);
            let why = format!(
                "target {id}, process {pid}, has not received since svcd restarted; check whether it is stopped or busy"
            );
            deny(&request.socket, Denial::Failed(why));
        }
    }

    /// Whether one that was started on demand has nothing left to do.
    fn is_needless(&mut self) -> bool {
        if !(self.registry.is_empty() && self.topics.is_empty()) {
            self.used_at = self.clock.now();
            return false;
        }
        self.clock.now() - self.used_at >= IDLE_LIFE || !self.registry.home.paths.home().exists()
    }

    fn list(&mut self, socket: &Packets) -> Result<()> {
        self.registry.refresh();
        socket
            .send(&Message::Table, &[self.registry.home.table.read_only()?.as_fd()])
            .context("pass on the ID table")
    }
}

/// Standard error appends to it, so it is copied and emptied rather than renamed.
fn bound_log(log: &Path) {
    if log.metadata().is_ok_and(|file| file.len() > LOG_BYTES) {
        let _ = std::fs::copy(log, log.with_extension("log.1"));
        let _ = std::fs::write(log, "");
    }
}
