//! A svcd for one target and the processes that it starts. Not a stable interface.
//!
//! It has no folder, table or log, so nothing stays behind however its process ends. Each party reaches it
//! through a *door*: a pair of packet sockets.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossmem::daemon::{
    Abilities, Context, Denial, Entry, Fd, Incoming, Interest, LaneInfo, Life, Message, Packets,
    Poller, Signal, SupervisedPool, descriptors, file_holding, has_input, through_door,
};
use crossmem::{Client, Error, Result, Target, TargetOptions};
use nix::unistd::{getegid, geteuid};

use crate::connections::deny;
use crate::lanes::{Supervisor, WatchClock, tick_interval};
use crate::outlet::InFlight;
use crate::token::Token;

/// That of its target.
pub const ID: u16 = 1;

/// A thread of this process. Dropping it ends the target.
#[derive(Debug)]
pub struct PrivateSvcd {
    /// A process and its door, or `None` to end.
    orders: mpsc::Sender<Option<(u32, Packets)>>,
    bell: Signal,
    thread: Option<JoinHandle<Result<()>>>,
    process: u32,
}

impl PrivateSvcd {
    /// `options` must be for [`ID`], and state no type.
    pub fn start(options: TargetOptions) -> Result<(Self, Target)> {
        let (near, far) = Packets::pair().context("create a socket pair with socketpair(2)")?;
        let (bell, poller, (orders, inbox)) = (Signal::new()?, Poller::new()?, mpsc::channel());
        poller.add(bell.as_fd(), Interest::Input, Token::Listener.into())?;
        let run = move || Doorman::await_target(far, poller)?.run(&inbox);
        let thread = std::thread::Builder::new().name("svcd".into()).spawn(run);
        let thread = Some(thread.context("start svcd's thread")?);
        let svcd = Self { orders, bell, thread, process: std::process::id() };
        let target = options.svc(&through_door(near.0)).register()?;
        Ok((svcd, target))
    }

    /// Lets process `pid` [connect] through the other end of `door`.
    pub fn admit(&self, pid: u32, door: OwnedFd) {
        self.order(Some((pid, Packets(Fd::new(door)))));
    }

    fn order(&self, order: Option<(u32, Packets)>) {
        // If the thread has ended, the door closes and its client is told.
        let _ = self.orders.send(order);
        self.bell.raise();
    }
}

impl Drop for PrivateSvcd {
    fn drop(&mut self) {
        let thread = self.thread.take();
        if std::process::id() == self.process && self.bell.is_open() {
            self.order(None);
            let _ = thread.map(JoinHandle::join);
        } else {
            // As for `Svcd`.
            std::mem::forget(thread);
        }
    }
}

/// Waits until it has been [admitted](PrivateSvcd::admit).
pub fn connect(door: OwnedFd) -> Result<Client> {
    Client::options(ID).svc(&through_door(Fd::new(door))).connect()
}

struct Doorman {
    entry: Entry,
    supervisor: Supervisor,
    poller: Poller,
    doors: BTreeMap<u32, Packets>,
}

impl Doorman {
    fn await_target(socket: Packets, poller: Poller) -> Result<Self> {
        loop {
            has_input(&socket, Duration::from_secs(1));
            match socket.receive()? {
                Incoming::Nothing => {}
                Incoming::Message(Message::Greeting(_), _) => {
                    socket.send(&Message::Greeting(Abilities::OURS), &[]).context("greet")?;
                }
                Incoming::Message(Message::Register(entry, _), fds) => {
                    let entry = Entry { pid: std::process::id(), uid: geteuid().as_raw(), ..entry };
                    let prepare = || {
                        Ok((
                            descriptors(fds)?,
                            SupervisedPool::create(&entry)?,
                            file_holding(&[0; 8])?,
                        ))
                    };
                    let ([pidfd], pool, epoch) = prepare().inspect_err(|error: &Error| {
                        deny(&socket, Denial::Failed(error.to_string()))
                    })?;
                    let control = InFlight::within_users_limit().outlet(socket);
                    let supervisor = Supervisor::new(0, control, Some(pidfd), Some(pool), &poller)?;
                    supervisor.welcome(entry, epoch.as_fd());
                    return Ok(Self { entry, supervisor, poller, doors: BTreeMap::new() });
                }
                _ => return Err(Error::Stopped),
            }
        }
    }

    fn run(mut self, orders: &mpsc::Receiver<Option<(u32, Packets)>>) -> Result<()> {
        let (mut clock, mut next_tick) = (WatchClock::default(), Duration::ZERO);
        while !self.supervisor.life().is_over() {
            if clock.now() >= next_tick {
                next_tick = clock.now() + tick_interval(self.entry.timeout());
                self.supervisor.tick(&mut self.entry, clock.now(), &self.poller);
            }
            let (started, planned) = (Instant::now(), next_tick - clock.now());
            let mut knocks = Vec::new();
            self.poller.check()?;
            for event in self.poller.wait::<64>(Some(planned))? {
                match Token::from(event.token) {
                    Token::Connection(pid) => knocks.push(pid),
                    Token::ClientGone(_, account) => {
                        self.supervisor.client_gone(account, &self.poller)
                    }
                    _ => self.supervisor.serve_socket(&mut self.entry, &self.poller),
                }
            }
            // Last, so that no event above is taken for a lane that was made after it.
            knocks.into_iter().for_each(|pid| self.answer(pid));
            for order in orders.try_iter() {
                match order {
                    Some((pid, door)) => self.watch(pid, door),
                    None => self.supervisor.pool.iter().for_each(|pool| pool.advance(Life::Ended)),
                }
            }
            clock.advance(planned, started.elapsed());
        }
        self.supervisor.end(Life::Ended, &self.poller);
        Ok(())
    }

    fn watch(&mut self, pid: u32, door: Packets) {
        match self.poller.add(&door, Interest::Input, Token::Connection(pid).into()) {
            Ok(()) => drop(self.doors.insert(pid, door)),
            Err(error) => deny(&door, error.into()),
        }
    }

    /// A door serves once.
    fn answer(&mut self, pid: u32) {
        let Some(door) = self.doors.remove(&pid) else { return };
        self.poller.remove(&door);
        let Ok(Incoming::Message(Message::Attach { job, .. }, fds)) = door.receive() else {
            return;
        };
        let (uid, gid) = (self.entry.uid, getegid().as_raw());
        let client = LaneInfo { account: 0, pid, uid, gid, job, may_operate: 1, is_remote: 0 };
        let attached = descriptors(fds).map_err(Denial::from).and_then(|[pidfd]| {
            self.supervisor.attach(&self.entry, &door, client, pidfd, &self.poller)
        });
        attached.unwrap_or_else(|denial| deny(&door, denial));
    }
}
