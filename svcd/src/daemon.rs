//! svcd's event loop.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use crossmem::daemon::{
    Abilities, Context, Denial, Entry, Interest, LaneInfo, Message, Packets, Poller, descriptors,
    enable_barriers, raise_descriptor_limit,
};
use crossmem::{Result, Svc};

use crate::connections::{Connections, Request, deny};
use crate::directory::Home;
use crate::directory::Registry;
use crate::lanes::WatchClock;
use crate::token::Token;

/// How often svcd checks that its files have not been deleted.
const INSPECTION_INTERVAL: Duration = Duration::from_secs(1);
/// Beyond this many clients that wait for a handover, the oldest is turned away.
const MAX_DEFERRED: usize = 1024;

#[derive(Debug)]
pub struct Daemon {
    registry: Registry,
    connections: Connections,
    /// Clients of targets that have yet to hand over to this svcd.
    deferred: Vec<Request>,
    clock: WatchClock,
    next_inspection: Duration,
}

impl Daemon {
    /// Gets ready to serve until `stop` has input.
    pub fn start(svc: &Svc, group: Option<&str>, stop: BorrowedFd<'_>) -> Result<Self> {
        raise_descriptor_limit();
        enable_barriers()?;
        let poller = Poller::new()?;
        poller.add(stop, Interest::Input, Token::Stop.into())?;
        let connections = Connections::new()?;
        let (home, earlier_targets) = Home::open(svc, group)?;
        poller.add(&home.listener, Interest::Input, Token::Listener.into())?;
        let registry = Registry::recover(home, earlier_targets, poller)?;
        tracing::info!("svcd is serving SVC {} in {}", svc.number(), svc.dir().display());
        Ok(Self {
            registry,
            connections,
            deferred: Vec::new(),
            clock: WatchClock::default(),
            next_inspection: INSPECTION_INTERVAL,
        })
    }

    pub fn run(mut self) -> Result<()> {
        loop {
            // Observations are dated before they are made, so the time that they take
            // must not count: a wait would seem longer than it was.
            let next_tick = self.registry.tick(self.clock.now());
            let started = Instant::now();
            let planned = next_tick
                .unwrap_or(Duration::MAX)
                .min(self.next_inspection)
                .saturating_sub(self.clock.now());
            let events = self.registry.poller.wait::<256>(Some(planned))?;
            let mut requests = std::mem::take(&mut self.deferred);
            for event in events {
                match Token::from(event.token) {
                    Token::Stop => return Ok(()),
                    Token::Listener => {
                        self.connections.accept(&self.registry.home.listener, &self.registry.poller)
                    }
                    Token::Connection(number) => {
                        requests.extend(self.connections.hear(number, &self.registry.poller))
                    }
                    Token::TargetSocket(serial) | Token::TargetDeath(serial) => {
                        self.registry.serve_target(serial)
                    }
                    Token::ClientGone(serial, account) => {
                        self.registry.client_gone(serial, account)
                    }
                }
            }
            // Last, so that no event above is taken for a lane that was made after it.
            for request in requests {
                self.serve(request)?;
            }
            self.clock.advance(planned, started.elapsed());
            if self.clock.now() >= self.next_inspection {
                self.inspect_home()?;
            }
        }
    }

    /// Fails if another svcd has taken over meanwhile.
    fn inspect_home(&mut self) -> Result<()> {
        self.next_inspection = self.clock.now() + INSPECTION_INTERVAL;
        if self.registry.restore()? {
            let Registry { home, poller, .. } = &self.registry;
            poller.remove(&home.listener);
            poller.add(&home.listener, Interest::Input, Token::Listener.into())?;
        }
        Ok(())
    }

    fn serve(&mut self, request: Request) -> Result<()> {
        let (pid, uid, gid) = (
            request.credentials.pid() as u32,
            request.credentials.uid(),
            request.credentials.gid(),
        );
        let outcome = match request.message {
            Message::Attach { id, nucid, job, relay } => {
                match self.registry.route(id, nucid, relay.is_some()) {
                    Ok(Some(target)) => {
                        descriptors(request.fds).map_err(Denial::from).and_then(|[pidfd]| {
                            self.registry.attach(
                                target,
                                &request.socket,
                                LaneInfo {
                                    account: 0,
                                    pid,
                                    uid,
                                    gid,
                                    job,
                                    may_operate: relay.unwrap_or(true).into(),
                                    is_remote: relay.is_some().into(),
                                },
                                pidfd,
                            )
                        })
                    }
                    Ok(None) => {
                        self.defer(request);
                        return Ok(());
                    }
                    Err(denial) => Err(denial),
                }
            }
            Message::Register(entry, force) => match descriptors(request.fds) {
                Ok([pidfd]) => {
                    let entry = Entry { pid, uid, token: entry.token | 1, ..entry }
                        .with_history_of(&Entry::default());
                    self.registry.register(entry, force, request.socket, pidfd);
                    return Ok(());
                }
                Err(error) => Err(error.into()),
            },
            Message::ShowQueue(id, nucid) => match self.registry.route(id, nucid, false) {
                Ok(Some(target)) => self.registry.show_queue(target, &request.socket, uid),
                Ok(None) => {
                    self.defer(request);
                    return Ok(());
                }
                Err(denial) => Err(denial),
            },
            Message::List => {
                self.inspect_home()?;
                self.list(&request.socket).map_err(Denial::from)
            }
            Message::TakeCensus => {
                self.registry.show_census(&request.socket, uid).map_err(Denial::from)
            }
            Message::Greeting(_) => {
                let sent = request.socket.send(&Message::Greeting(Abilities::OURS), &[]);
                sent.context("answer a greeting").map_err(Denial::from)
            }
            _ => Err(Denial::Failed("that is not a request".into())),
        };
        outcome.unwrap_or_else(|denial| deny(&request.socket, denial));
        Ok(())
    }

    fn defer(&mut self, request: Request) {
        if self.deferred.len() == MAX_DEFERRED {
            let why =
                "the target has not answered since svcd restarted; check whether it is stopped";
            deny(&self.deferred.remove(0).socket, Denial::Failed(why.into()));
        }
        self.deferred.push(request);
    }

    fn list(&mut self, socket: &Packets) -> Result<()> {
        self.registry.refresh();
        socket
            .send(&Message::Table, &[self.registry.home.table.read_only()?.as_fd()])
            .context("pass on the ID table")
    }
}
