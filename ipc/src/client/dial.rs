//! Finding a target through svcd, waiting for it, and attaching to it.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use super::connection::Connection;
use super::single::Single;
use crate::abi::{Abilities, Entry, Message, MessageType, Name, Naming};
use crate::control::{Svc, descriptors, unexpected_answer};
use crate::error::{Absence, Error, Result};
use crate::handle::{Origin, Wait};
use crate::inspect::{advice_on, read_list};
use crate::lane::{Lane, Producer};
use crate::quota::Pool;
use crate::sys::{Access, Instant, Wire, failpoint, own_pidfd, own_uid, random, sleep};

/// The longest pause between two looks for a target.
pub const LOOK_INTERVAL: Duration = Duration::from_millis(20);

/// All that it takes to connect, now or later.
#[derive(Clone, Debug)]
pub struct Dial {
    pub svc: Svc,
    pub id: u16,
    pub nucid: Option<u16>,
    pub name: Option<Arc<str>>,
    pub job: Name,
    pub wait: Wait,
    pub out_of_band: bool,
    pub relay: Option<bool>,
    pub patience: Duration,
    pub message_type: MessageType,
    pub is_own_only: bool,
}

impl Dial {
    /// The tokens of the name's holders. For an ID, which svcd resolves as it attaches, one `None`.
    pub fn find(&self) -> Result<Vec<Option<u64>>> {
        let Some(name) = &self.name else { return Ok(vec![None]) };
        match self.svc.ask(&self.svc.connect()?, &Message::Find(Naming::new(name, false)?), &[], 0)
        {
            Ok((Message::Found, fds)) => {
                let [file] = descriptors(fds)?;
                Ok(read_list(file)?.into_iter().map(Some).collect())
            }
            Ok(_) => Err(unexpected_answer()),
            Err(error @ Error::System { .. }) => {
                self.svc.require(Abilities::NAMES, "names").and(Err(error))
            }
            Err(error) => Err(error),
        }
    }

    /// One of those.
    pub fn any_member(&self) -> Result<Option<u64>> {
        let tokens = self.find()?;
        let token = tokens.get(random() as usize % tokens.len().max(1));
        token.copied().ok_or_else(|| self.absence(Absence::NotRegistered))
    }

    pub fn attach(&self, token: Option<u64>) -> Result<Single> {
        let (origin, Self { svc, id, nucid, job, relay, .. }) = (Origin::here(), self);
        let request = match token {
            Some(token) => Message::AttachTo { token, job: *job, relay: *relay },
            None => Message::Attach { id: *id, nucid: *nucid, job: *job, relay: *relay },
        };
        let socket = svc.connect()?;
        failpoint("client.attach.connected");
        let answer = svc.ask(&socket, &request, &[own_pidfd()?.as_fd()], *id);
        let (answer, fds) = answer.map_err(|error| error.of_name(self.name.as_deref()))?;
        let Message::Attached(entry, account) = answer else { return Err(unexpected_answer()) };
        failpoint("client.attach.answered");
        let [lane, wire, board, ledger, target] = descriptors(fds)?;
        let geometry = entry.geometry()?;
        if account >= geometry.accounts {
            return Err(unexpected_answer());
        }
        let mut pool = Pool::map(&board, Access::Read, &ledger, geometry)?;
        self.check(&entry, &pool)?;
        if self.out_of_band {
            pool = pool.with_own_ledger()?;
        }
        let producer =
            Producer::new(Lane::map(&lane.into(), Wire(wire).into(), geometry, account)?, pool);
        failpoint("client.attach.mapped");
        let mut connection = Connection::new(*id, producer, target, self.wait)?;
        connection.name.clone_from(&self.name);
        Ok(Single::new(origin, connection, entry.token))
    }

    fn check(&self, entry: &Entry, pool: &Pool) -> Result<()> {
        let label = || self.name.as_ref().map_or(self.id.to_string(), |name| format!("{name:?}"));
        let (ours, theirs) = (self.message_type, || pool.message_type());
        if ours.is_stated() && !ours.agrees_with(&theirs()) {
            return Err(Error::TypeMismatch(format!(
                "this client states {ours:?}, but target {} in process {} states {:?}",
                label(),
                entry.pid,
                theirs()
            )));
        }
        let stranger = match entry.is_proxy() {
            _ if !self.is_own_only => return Ok(()),
            true => format!("is on node {}", entry.node.text()),
            false if entry.uid == own_uid() => return Ok(()),
            false => format!("belongs to user {}", entry.uid),
        };
        Err(Error::NotPermitted(format!(
            "target {} {stranger}, and this client trusts only its own user on this machine",
            label()
        )))
    }

    /// Repeats `attempt` while the target or svcd is away, within the patience and the `timeout`.
    pub fn persist<T>(
        &self,
        timeout: Option<Duration>,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let started = Instant::now();
        loop {
            match attempt() {
                Err(error) => sleep(self.pause_after(error, started.elapsed(), timeout)?),
                done => return done,
            }
        }
    }

    /// How long to pause after a failed attempt, unless there is no use in another.
    pub fn pause_after(
        &self,
        error: Error,
        waited: Duration,
        timeout: Option<Duration>,
    ) -> Result<Duration> {
        let left = timeout
            .map_or(self.patience, |timeout| timeout.min(self.patience))
            .saturating_sub(waited);
        let is_away = error.is_unsent() || matches!(error, Error::NoDaemon(_));
        match &self.name {
            _ if is_away && !left.is_zero() => {
                Ok((waited / 2 + LOOK_INTERVAL / 20).min(LOOK_INTERVAL).min(left))
            }
            // Not after a mere try, which must be quick.
            Some(name) if error.is_unsent() && timeout != Some(Duration::ZERO) => {
                Err(error.with_advice(advice_on(name, &self.svc.targets().unwrap_or_default())))
            }
            _ => Err(error),
        }
    }

    pub fn absence(&self, cause: Absence) -> Error {
        Error::not_active(self.id, cause).of_name(self.name.as_deref())
    }

    pub fn unconfirmed(&self, posts: u64) -> Error {
        Error::unconfirmed(self.id, posts).of_name(self.name.as_deref())
    }
}
