//! Connecting to a target.

use std::os::fd::AsFd;

use super::{Client, Session};
use crate::control::{Message, descriptors};
use crate::entry::Name;
use crate::error::{Error, Result};
use crate::protocol::lane::Lane;
use crate::protocol::pool::Pool;
use crate::protocol::producer::Producer;
use crate::svc::{Svc, unexpected_answer};
use crate::sys::fork::{HomeCell, Origin};
use crate::sys::process::{own_name, own_pidfd};
use crate::sys::region::{Access, Region, create_sealed};
use crate::sys::{Wire, enable_barriers, failpoint};
use crate::wait::Wait;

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
        let board = Region::map_sealed(&board.into(), geometry.board_bytes(), Access::Read)?;
        let ledger =
            Region::map_sealed(&ledger.into(), geometry.ledger_bytes(), Access::ReadWrite)?;
        let lane = Region::map_sealed(&lane.into(), geometry.lane_bytes(), Access::ReadWrite)?;
        let mut pool = Pool::new(board, ledger, geometry);
        if self.out_of_band {
            let len = geometry.ledger_bytes();
            let ledger = create_sealed("crossmem-own-ledger", len)?;
            pool = pool.with_own_ledger(Region::map_sealed(&ledger, len, Access::ReadWrite)?);
        }
        let producer = Producer::new(Lane::new(lane, Wire(wire), geometry, account), pool);
        failpoint("client.attach.mapped");
        let session = HomeCell::new(origin, Session::new(self.id, producer, target, self.wait)?);
        Ok(Client { session, max_message: geometry.max_message })
    }
}
