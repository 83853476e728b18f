//! A publisher's or a subscriber's connection to svcd, and to each svcd after it.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use super::keeper::{Attended, Keeper, Outlook, REGISTRATION, RETRY};
use super::socket::{Incoming, keep_headroom};
use super::svc::Svc;
use crate::abi::{Abilities, Denial, Message, Naming, Party};
use crate::error::{Context, Result};
use crate::handle::Origin;
use crate::sys::{
    Event, Fd, Instant, Interest, Mutex, MutexGuard, Packets, Poller, enable_barriers, failpoint,
    is_backpressure, own_pidfd, raise_descriptor_limit, sleep,
};

/// A svcd may end just as it is asked.
const JOIN_TRIES: usize = 3;

/// A message for svcd, and its descriptors.
pub type Letter = (Message, Vec<Arc<dyn AsFd + Send + Sync>>);

/// What sets a publisher apart from a subscriber.
pub trait Role: Send + 'static {
    /// Adds to the `Join` at the head of `letters` what a new svcd needs.
    fn introduce(&mut self, _letters: &mut VecDeque<Letter>, _keeper: &Keeper) {}

    /// Takes a message from svcd, and may give an answer. After an error, the message comes again.
    fn take(&mut self, message: Message, fds: Vec<Fd>, keeper: &Keeper) -> Result<Option<Message>>;

    /// For a descriptor that it has added to the keeper's poller.
    fn hear(&mut self, _event: Event, _keeper: &Keeper) {}
}

pub struct Membership<R> {
    pub role: R,
    keeper: Arc<Keeper>,
    party: Party,
    naming: Naming,
    first_joined: Option<Instant>,
    socket: Option<Packets>,
    outbox: VecDeque<Letter>,
    /// Whether the present svcd has let it in.
    answer: Option<Result<(), Denial>>,
    /// A message waits that could not be taken.
    is_blocked: bool,
    has_ended: bool,
}

impl<R: Role> Membership<R> {
    /// Takes all that svcd has said.
    pub fn serve(&mut self) -> Result<()> {
        let outcome = self.read_all();
        if outcome.is_err() {
            raise_descriptor_limit();
        }
        let _ = self.send_all();
        let was_blocked = std::mem::replace(&mut self.is_blocked, outcome.is_err());
        if self.is_blocked && !was_blocked {
            self.keeper.call.raise();
        }
        outcome
    }

    fn read_all(&mut self) -> Result<()> {
        while let Some(socket) = &self.socket {
            // A peek, as descriptors for which there is no room would be lost.
            match socket.peek()? {
                Incoming::Nothing => break,
                Incoming::Message(Message::Joined, _) => self.answer = Some(Ok(())),
                Incoming::Message(Message::Denied(denial), _) => self.answer = Some(Err(denial)),
                Incoming::Message(message, fds) => {
                    fds.last().inspect(|newest| keep_headroom(newest));
                    let answer = self.role.take(message, fds, &self.keeper)?;
                    self.outbox.extend(answer.map(|answer| (answer, Vec::new())));
                }
                Incoming::Unknown(_) => {}
                Incoming::Closed => {
                    self.keeper.poller.remove(socket);
                    self.socket = None;
                    self.outbox.clear();
                    // This thread may have taken the keeper's event.
                    self.keeper.call.raise();
                    break;
                }
            }
            socket.skip();
        }
        Ok(())
    }

    /// It is lost if svcd is down.
    pub fn tell(&mut self, message: Message) {
        self.outbox.extend(self.socket.is_some().then(|| (message, Vec::new())));
        let _ = self.send_all();
    }

    /// Fails if this process may not send at all.
    fn send_all(&mut self) -> Result<()> {
        while let (Some(socket), Some((message, files))) = (&self.socket, self.outbox.front()) {
            let fds = Vec::from_iter(files.iter().map(|file| file.as_fd()));
            match socket.send(message, &fds) {
                Err(error) if is_backpressure(&error) => break,
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::PermissionDenied | ErrorKind::Unsupported
                    ) =>
                {
                    self.outbox.clear();
                    return Err(error).context("write to svcd with sendmsg(2)");
                }
                // After any other error this svcd has gone too, as the next read will show.
                _ => {}
            }
            self.outbox.pop_front();
            failpoint("publisher+subscriber.topic.told_svcd");
        }
        Ok(())
    }

    fn join(&mut self, socket: Packets) -> Result<()> {
        let pidfd = own_pidfd()?;
        self.keeper.poller.add(&socket, Interest::InputAndOutput, REGISTRATION)?;
        let age_ns = self.first_joined.map_or(0, |time| time.elapsed().as_nanos() as u64 + 1);
        self.first_joined.get_or_insert_with(Instant::now);
        self.outbox.push_back((
            Message::Join(Party { age_ns, ..self.party }, self.naming),
            vec![Arc::new(pidfd)],
        ));
        self.role.introduce(&mut self.outbox, &self.keeper);
        self.outbox.push_back((Message::Resumed, Vec::new()));
        (self.socket, self.answer) = (Some(socket), None);
        self.send_all()
    }

    /// False if svcd has ended first.
    fn await_answer(&mut self, svc: &Svc) -> Result<bool> {
        // Counted in slices, so that time during which this process is stopped is not.
        let (mut waited, slice) = (Duration::ZERO, svc.answer_time / 100);
        while waited < svc.answer_time {
            // The first failure raises the limit on descriptors.
            self.serve().or_else(|_| self.serve())?;
            match self.answer.take() {
                Some(Ok(())) => return Ok(true),
                Some(Err(denial)) => {
                    svc.require(Abilities::TOPICS, "topics")?;
                    return Err(denial.into_error(0));
                }
                None if self.socket.is_none() => return Ok(false),
                None => {}
            }
            let began = Instant::now();
            if !self.outbox.is_empty() {
                sleep(RETRY);
            }
            for event in self.keeper.poller.wait::<64>(Some(slice))? {
                self.role.hear(event, &self.keeper);
            }
            waited += began.elapsed().min(slice);
        }
        Err(svc.silence())
    }

    fn end(&mut self) {
        self.has_ended = true;
        self.socket.take().inspect(Packets::shut_down);
        self.keeper.call.raise();
    }
}

impl<R: Role> Attended for Membership<R> {
    const DIALS: bool = true;

    fn attend(&mut self, _: &Poller, events: impl Iterator<Item = Event>) -> Option<Outlook> {
        if self.has_ended {
            return None;
        }
        events.for_each(|event| self.role.hear(event, &self.keeper));
        let must_retry = self.serve().is_err() || !self.outbox.is_empty();
        Some(Outlook { has_news: false, has_svcd: self.socket.is_some(), must_retry })
    }

    fn dial(&mut self, socket: Packets, _: &Poller) {
        if !self.has_ended {
            // The keeper tries again.
            let _ = self.join(socket);
        }
    }
}

/// A handle's share in its membership, which a [`Keeper`] has too. Dropping it leaves the topic.
pub struct Member<R: Role> {
    membership: Arc<Mutex<Membership<R>>>,
    origin: Origin,
}

impl<R: Role> Member<R> {
    /// Returns once it has met all who were there. `poller` then reports the keeper's news.
    pub fn join(
        svc: Option<&Svc>,
        party: Party,
        naming: Naming,
        role: R,
        poller: &Poller,
    ) -> Result<Self> {
        enable_barriers()?;
        let (svc, keeper) = (svc.cloned().unwrap_or_default().for_names(), Keeper::new()?);
        keep_headroom(&keeper.news);
        poller.add(&keeper.news, Interest::Input, REGISTRATION)?;
        let membership = Membership {
            role,
            keeper: Arc::clone(&keeper),
            party,
            naming,
            first_joined: None,
            socket: None,
            outbox: VecDeque::new(),
            answer: None,
            is_blocked: false,
            has_ended: false,
        };
        let member = Self { membership: Arc::new(Mutex::new(membership)), origin: Origin::here() };
        for _ in 0..JOIN_TRIES {
            let mut membership = member.lock();
            membership.join(svc.connect()?)?;
            if membership.await_answer(&svc)? {
                drop(membership);
                return keeper
                    .start(Arc::downgrade(&member.membership), svc, || {})
                    .map(|()| member);
            }
        }
        Err(svc.early_end())
    }

    /// Not in a forked child.
    pub fn lock(&self) -> MutexGuard<'_, Membership<R>> {
        self.membership.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<R: Role> Drop for Member<R> {
    fn drop(&mut self) {
        if self.origin.is_here() {
            self.lock().end();
        }
    }
}
