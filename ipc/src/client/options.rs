//! Connecting to a target.

use std::time::Duration;

use super::dial::Dial;
use super::following::Following;
use super::handle::{Client, Route};
use crate::abi::{MessageType, Name, Naming};
use crate::control::{Address, Svc};
use crate::error::{Error, Result};
use crate::handle::Wait;
use crate::sys::{enable_barriers, own_name};

impl Client {
    /// The default [patience](ClientOptions::patience) for a name.
    pub const PATIENCE: Duration = Duration::from_secs(5);

    /// Connects to target `id` with the default options.
    pub fn connect(id: u16) -> Result<Self> {
        Self::options(id).connect()
    }

    /// Starts a connection to target `id` with other options.
    pub fn options(id: u16) -> ClientOptions {
        ClientOptions::new(id)
    }

    /// Connects to the target with this name, with the default options. See [`Self::named`].
    pub fn connect_to(name: &str) -> Result<Self> {
        Self::named(name).connect()
    }

    /// Starts a connection to the target with this name, or to all of its members.
    ///
    /// Such a client starts svcd [if need be](Svc::on_demand), [waits](ClientOptions::patience) for
    /// its target, and [reconnects](ClientOptions::reconnect) by itself.
    pub fn named(name: &str) -> ClientOptions {
        let name = Some(name.into());
        ClientOptions { name, patience: Self::PATIENCE, reconnect: true, ..ClientOptions::new(0) }
    }

    /// Like [`Self::options`] for an ID, and [`Self::named`] for a name.
    pub fn at(address: &Address) -> ClientOptions {
        address.name().map_or_else(|| Self::options(address.id()), Self::named)
    }
}

/// How to connect. Made by [`Client::options`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientOptions {
    id: u16,
    name: Option<String>,
    patience: Duration,
    reconnect: bool,
    nucid: Option<u16>,
    svc: Option<Svc>,
    job: Option<String>,
    wait: Wait,
    out_of_band: bool,
    message_type: Option<String>,
    is_own_only: bool,
    pub(crate) relay: Option<bool>,
}

impl ClientOptions {
    pub(super) fn new(id: u16) -> Self {
        Self {
            id,
            name: None,
            patience: Duration::ZERO,
            reconnect: false,
            nucid: None,
            svc: None,
            job: None,
            wait: Wait::default(),
            out_of_band: false,
            message_type: None,
            is_own_only: false,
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

    /// How long to wait for a target that is not there, in connecting and in each later send.
    /// The default is 5 s for a name, and not to wait for an ID.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Whether to go on with the next target that has the name or the ID, and with each of a name's
    /// members. The default is to do so for a name. Nothing is sent twice: a call in flight fails, and
    /// [may have run](Error::may_have_run).
    pub fn reconnect(self, reconnect: bool) -> Self {
        Self { reconnect, ..self }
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

    /// Takes only a target that [states](crate::TargetOptions::message_type) this type, and passes over
    /// members that state another. A codec alone takes any name. By default any target will do.
    pub fn message_type(self, message_type: impl Into<String>) -> Self {
        Self { message_type: Some(message_type.into()), ..self }
    }

    /// Takes only a target of this user on this machine. Any other gives response 200.
    pub fn own_only(self, is_own_only: bool) -> Self {
        Self { is_own_only, ..self }
    }

    /// Connects. This works while the target is busy or stopped.
    pub fn connect(&self) -> Result<Client> {
        self.connect_within(None)
    }

    /// Like [`Self::connect`], but waits for the target no longer than `timeout`, whatever the patience.
    pub fn connect_timeout(&self, timeout: Duration) -> Result<Client> {
        self.connect_within(Some(timeout))
    }

    fn connect_within(&self, timeout: Option<Duration>) -> Result<Client> {
        let dial = self.dial()?;
        Ok(Client(match self.reconnect {
            true => Route::Following(Box::new(Following::connect(&dial, timeout)?)),
            false => Route::Fixed(dial.persist(timeout, || dial.attach(dial.any_member()?))?),
        }))
    }

    fn dial(&self) -> Result<Dial> {
        if self.name.is_some() && self.nucid.is_some() {
            return Err(Error::Invalid("a named target has no NUCID".into()));
        }
        if self.nucid == Some(u16::MAX) {
            return Err(Error::Invalid("NUCID is 65535, but must be from 0 to 65000".into()));
        }
        enable_barriers()?;
        let svc = self.svc.clone().unwrap_or_default();
        self.name.as_deref().map(|name| Naming::new(name, false)).transpose()?;
        Ok(Dial {
            svc: if self.name.is_some() { svc.for_names() } else { svc },
            id: self.id,
            nucid: self.nucid,
            name: self.name.as_deref().map(Into::into),
            job: Name::new(&self.job.clone().unwrap_or_else(own_name))?,
            wait: self.wait,
            out_of_band: self.out_of_band,
            relay: self.relay,
            patience: self.patience,
            message_type: MessageType::new(self.message_type.as_deref())?,
            is_own_only: self.is_own_only,
        })
    }
}

impl Svc {
    /// Waits until a target has this name or ID, and fails with response 148 after `timeout`.
    pub fn wait_for(&self, target: impl Into<Address>, timeout: Duration) -> Result<()> {
        let dial = Client::at(&target.into()).svc(self).patience(timeout).dial()?;
        // A name needs no connection, which a busy target would have to keep.
        dial.persist(None, || match dial.any_member()? {
            None => dial.attach(None).map(drop),
            Some(_) => Ok(()),
        })
    }
}
