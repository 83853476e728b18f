//! Connecting to a target.

use std::os::fd::AsFd;

use super::connection::Connection;
use super::handle::Client;
use super::size::Limits;
use crate::abi::{Message, Name};
use crate::control::{Svc, descriptors, unexpected_answer};
use crate::error::{Error, Result};
use crate::handle::{Origin, ProcessCell, Wait};
use crate::lane::{Lane, Producer};
use crate::quota::Pool;
use crate::sys::{Access, Wire, enable_barriers, failpoint, own_name, own_pidfd};

impl Client {
    /// Connects to target `id` with the default options.
    pub fn connect(id: u16) -> Result<Self> {
        Self::options(id).connect()
    }

    /// Starts a connection to target `id` with other options.
    pub fn options(id: u16) -> ClientOptions {
        ClientOptions::new(id)
    }
}

/// How to connect. Made by [`Client::options`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientOptions {
    id: u16,
    nucid: Option<u16>,
    svc: Option<Svc>,
    job: Option<String>,
    wait: Wait,
    out_of_band: bool,
    pub(crate) relay: Option<bool>,
}

impl ClientOptions {
    pub(super) fn new(id: u16) -> Self {
        Self {
            id,
            nucid: None,
            svc: None,
            job: None,
            wait: Wait::default(),
            out_of_band: false,
            relay: None,
        }
    }

    /// The svcd to go through. The default is [`Svc::default`].
    pub fn svc(self, svc: &Svc) -> Self {
        Self { svc: Some(svc.clone()), ..self }
    }

    /// One member of a cluster. The default is the member with the fewest clients.
    pub fn nucid(self, nucid: u16) -> Self {
        Self { nucid: Some(nucid), ..self }
    }

    /// A name of up to 32 bytes, for the target and svcd's log. The default is the process's.
    pub fn job(self, job: impl Into<String>) -> Self {
        Self { job: Some(job.into()), ..self }
    }

    /// How to wait for replies and for room.
    pub fn wait(self, wait: Wait) -> Self {
        Self { wait, ..self }
    }

    /// Keeps this client's calls out of the target's NC and NAB, so that they get through
    /// a full queue. It is for the occasional order or health check.
    pub fn out_of_band(self, out_of_band: bool) -> Self {
        Self { out_of_band, ..self }
    }

    /// Connects. This works while the target is busy or stopped.
    pub fn connect(&self) -> Result<Client> {
        if self.nucid == Some(u16::MAX) {
            return Err(Error::Invalid("NUCID is 65535, but must be from 0 to 65000".into()));
        }
        enable_barriers()?;
        let origin = Origin::here();
        let svc = self.svc.clone().unwrap_or_default();
        let job = Name::new(&self.job.clone().unwrap_or_else(own_name))?;
        let request = Message::Attach { id: self.id, nucid: self.nucid, job, relay: self.relay };
        let socket = svc.connect()?;
        failpoint("client.attach.connected");
        let (answer, fds) = svc.ask(&socket, &request, &[own_pidfd()?.as_fd()], self.id)?;
        let Message::Attached(entry, account) = answer else { return Err(unexpected_answer()) };
        failpoint("client.attach.answered");
        let [lane, wire, board, ledger, target] = descriptors(fds)?;
        let geometry = entry.geometry()?;
        if account >= geometry.accounts {
            return Err(unexpected_answer());
        }
        let mut pool = Pool::map(&board, Access::Read, &ledger, geometry)?;
        if self.out_of_band {
            pool = pool.with_own_ledger()?;
        }
        let producer = Producer::new(Lane::map(&lane.into(), Wire(wire), geometry, account)?, pool);
        let limits = Limits::of(&producer.lane.geometry);
        failpoint("client.attach.mapped");
        let connection =
            ProcessCell::new(origin, Connection::new(self.id, producer, target, self.wait)?);
        Ok(Client { connection, limits })
    }
}
