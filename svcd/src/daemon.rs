//! svcd's event loop.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use crossmem::daemon::{
    Context, Denial, Entry, Interest, LaneInfo, Message, Packets, Poller, descriptors,
    enable_barriers, raise_descriptor_limit,
};
use crossmem::{Result, Svc};

use crate::home::Home;
use crate::lobby::{Lobby, Visitor, deny};
use crate::registry::Registry;
use crate::timeouts::WatchClock;
use crate::token::Token;

/// How often svcd checks that its files have not been deleted.
const INSPECTION_INTERVAL: Duration = Duration::from_secs(1);
/// Beyond this many clients that wait for a handover, the oldest is turned away.
const MAX_DEFERRED: usize = 1024;

#[derive(Debug)]
pub struct Daemon {
    registry: Registry,
    lobby: Lobby,
    /// Clients of targets that have yet to hand over to this svcd.
    deferred: Vec<Visitor>,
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
        let lobby = Lobby::new()?;
        let (home, earlier_targets) = Home::open(svc, group)?;
        poller.add(&home.listener, Interest::Input, Token::Listener.into())?;
        let registry = Registry::recover(home, earlier_targets, poller)?;
        tracing::info!("svcd is serving SVC {} in {}", svc.number(), svc.dir().display());
        Ok(Self {
            registry,
            lobby,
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
            let mut visitors = std::mem::take(&mut self.deferred);
            for event in events {
                match Token::from(event.token) {
                    Token::Stop => return Ok(()),
                    Token::Listener => {
                        self.lobby.accept(&self.registry.home.listener, &self.registry.poller)
                    }
                    Token::Visitor(number) => {
                        visitors.extend(self.lobby.hear(number, &self.registry.poller))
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
            for visitor in visitors {
                self.serve(visitor)?;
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

    fn serve(&mut self, visitor: Visitor) -> Result<()> {
        let (pid, uid, gid) = (
            visitor.credentials.pid() as u32,
            visitor.credentials.uid(),
            visitor.credentials.gid(),
        );
        let outcome = match visitor.request {
            Message::Attach { id, nucid, job, relay } => {
                match self.registry.route(id, nucid, relay.is_some()) {
                    Ok(Some(target)) => {
                        descriptors(visitor.fds).map_err(Denial::from).and_then(|[pidfd]| {
                            self.registry.attach(
                                target,
                                &visitor.socket,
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
                        self.defer(visitor);
                        return Ok(());
                    }
                    Err(denial) => Err(denial),
                }
            }
            Message::Register(entry, force) => match descriptors(visitor.fds) {
                Ok([pidfd]) => {
                    let entry = Entry { pid, uid, token: entry.token | 1, ..entry }
                        .with_history_of(&Entry::default());
                    self.registry.register(entry, force, visitor.socket, pidfd);
                    return Ok(());
                }
                Err(error) => Err(error.into()),
            },
            Message::ShowQueue(id, nucid) => match self.registry.route(id, nucid, false) {
                Ok(Some(target)) => self.registry.show_queue(target, &visitor.socket, uid),
                Ok(None) => {
                    self.defer(visitor);
                    return Ok(());
                }
                Err(denial) => Err(denial),
            },
            Message::List => {
                self.inspect_home()?;
                self.list(&visitor.socket).map_err(Denial::from)
            }
            Message::TakeCensus => {
                self.registry.show_census(&visitor.socket, uid).map_err(Denial::from)
            }
            _ => Err(Denial::Failed("that is not a request".into())),
        };
        outcome.unwrap_or_else(|denial| deny(&visitor.socket, denial));
        Ok(())
    }

    fn defer(&mut self, visitor: Visitor) {
        if self.deferred.len() == MAX_DEFERRED {
            let why =
                "the target has not answered since svcd restarted; check whether it is stopped";
            deny(&self.deferred.remove(0).socket, Denial::Failed(why.into()));
        }
        self.deferred.push(visitor);
    }

    fn list(&mut self, socket: &Packets) -> Result<()> {
        self.registry.refresh();
        socket
            .send(&Message::Table, &[self.registry.home.table.read_only()?.as_fd()])
            .context("pass on the ID table")
    }
}
