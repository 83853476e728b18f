//! Registering a target.

use std::time::Duration;

use super::dispatcher::Dispatcher;
use super::handle::Target;
use super::stopper::Stopper;
use crate::abi::{
    Abilities, BUFFER_BYTES, DEFAULT_TIMEOUT, Elastic, ElasticRow, Entry, Force, MAX_CLIENTS,
    MAX_ELASTIC_MESSAGE, MAX_MEMORY_LIMIT, MessageType, Name, Naming,
};
use crate::control::{Address, Registration, Svc};
use crate::error::{Error, Result};
use crate::handle::{Origin, ProcessCell, Wait};
use crate::quota::Pool;
use crate::sys::{
    Access, Poller, Signal, descriptor_limits, enable_barriers, memory_capacity, own_name, random,
};

const DESCRIPTORS_PER_CLIENT: u64 = 3;
const DESCRIPTORS_LEFT_FOR_THE_PROGRAM: u64 = 32;

impl Target {
    /// Registers under `id`, from 1 to 65535, with the default options.
    pub fn register(id: u16) -> Result<Self> {
        Self::options(id).register()
    }

    /// Starts a registration under `id` with other options.
    pub fn options(id: u16) -> TargetOptions {
        TargetOptions::new(id)
    }

    /// Registers under a name with the default options. See [`Self::named`].
    pub fn register_as(name: &str) -> Result<Self> {
        Self::named(name).register()
    }

    /// Starts a registration under a name: up to 255 bytes, not all digits, with no control character.
    ///
    /// Such a target is [elastic](TargetOptions::elastic), and its name is free as soon as it dies.
    /// It starts svcd [if need be](Svc::on_demand), and has a thread that attends to svcd.
    pub fn named(name: &str) -> TargetOptions {
        TargetOptions { name: Some(name.into()), elastic: true, ..TargetOptions::new(0) }
    }

    /// Like [`Self::options`] for an ID, and [`Self::named`] for a name.
    pub fn at(address: &Address) -> TargetOptions {
        address.name().map_or_else(|| Self::options(address.id()), Self::named)
    }
}

/// How to register. Made by [`Target::options`].
#[derive(Clone, Debug)]
#[must_use]
pub struct TargetOptions {
    id: u16,
    name: Option<String>,
    member: bool,
    nucid: u16,
    svc: Option<Svc>,
    job: Option<String>,
    kind: [u8; 8],
    message_type: Option<String>,
    pub(crate) node: String,
    elements: u32,
    buffers: u32,
    max_message: Option<usize>,
    elastic: bool,
    memory_limit: Option<usize>,
    timeout: Duration,
    force: Force,
    local: bool,
    wait: Wait,
    nap: Option<Duration>,
}

impl TargetOptions {
    pub(super) fn new(id: u16) -> Self {
        Self {
            id,
            name: None,
            member: false,
            nucid: 0,
            svc: None,
            job: None,
            kind: [0; 8],
            message_type: None,
            node: String::new(),
            elements: 200,
            buffers: 16,
            max_message: None,
            elastic: false,
            memory_limit: None,
            timeout: DEFAULT_TIMEOUT,
            force: Force::No,
            local: true,
            wait: Wait::default(),
            nap: None,
        }
    }

    /// The svcd to register with. The default is [`Svc::default`].
    pub fn svc(self, svc: &Svc) -> Self {
        Self { svc: Some(svc.clone()), ..self }
    }

    /// Registers as one member, from 1 to 65000, of a cluster that shares the ID.
    pub fn nucid(self, nucid: u16) -> Self {
        Self { nucid, ..self }
    }

    /// Shares its name with other members. Each call goes to one that has little to do.
    pub fn member(self, member: bool) -> Self {
        Self { member, ..self }
    }

    /// A name of up to 32 bytes for the ID table. The default is the process's.
    pub fn job(self, job: impl Into<String>) -> Self {
        Self { job: Some(job.into()), ..self }
    }

    /// A tag for the ID table that says what the target serves, so that a tool can tell
    /// without sending it anything. Tags that begin with `XM` are crossmem's own.
    pub fn kind(self, kind: [u8; 8]) -> Self {
        Self { kind, ..self }
    }

    /// Says what its messages are, in up to 64 bytes: a codec, and after a space a name with a version,
    /// such as `msgpack Quote/2`. A client that states another is refused. [Typed handles](crate::typed) set it.
    pub fn message_type(self, message_type: impl Into<String>) -> Self {
        Self { message_type: Some(message_type.into()), ..self }
    }

    /// The most messages in flight over all clients, from 20 to 32767. The default is 200.
    #[doc(alias = "NC")]
    pub fn elements(self, elements: u32) -> Self {
        Self { elements, ..self }
    }

    /// The payload space of all clients together, in buffers of 4096 bytes, from 1 to
    /// 262144. The default is 16. A message of up to 160 bytes takes none.
    #[doc(alias = "NAB")]
    pub fn buffers(self, buffers: u32) -> Self {
        Self { buffers, ..self }
    }

    /// The largest request or reply in bytes. The default is all the buffers together, or 1 GiB
    /// for an elastic target. That is also the most.
    #[doc(alias = "LU")]
    pub fn max_message(self, bytes: usize) -> Self {
        Self { max_message: Some(bytes), ..self }
    }

    /// Takes requests and gives replies of any size up to [`max_message`](Self::max_message),
    /// whatever its buffers and with nothing reserved, and can [stream](crate::Request::stream).
    pub fn elastic(self, elastic: bool) -> Self {
        Self { elastic, ..self }
    }

    /// The most bytes that an elastic target's requests in flight may take beyond its buffers, from
    /// 4096 to 63 GiB. A client whose unread replies take more sends nothing until it drops some.
    /// The default is a quarter of the machine's memory, or of the cgroup's if that is less.
    pub fn memory_limit(self, bytes: usize) -> Self {
        Self { memory_limit: Some(bytes), ..self }
    }

    /// How long a client may keep a loan or a reply before svcd takes the element back.
    /// At least 10 ms; the default is about 63 s. Waiting on the target never counts.
    #[doc(alias = "CT")]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// What to do if the ID is taken.
    pub fn force(self, force: Force) -> Self {
        Self { force, ..self }
    }

    /// Whether to hide the target from other machines, which a gateway would otherwise let
    /// call it. The default is to hide it.
    pub fn local(self, local: bool) -> Self {
        Self { local, ..self }
    }

    /// How to wait for messages.
    pub fn wait(self, wait: Wait) -> Self {
        Self { wait, ..self }
    }

    /// While posts keep coming, wakes every `interval` (in whole milliseconds) to
    /// collect them, so that posters make no system call. A post then waits for up to
    /// `interval`. A call, a flush or a half-full queue still wakes the target at once.
    pub fn batch_wakeups(self, interval: Duration) -> Self {
        Self { nap: Some(interval), ..self }
    }

    /// The ID or name to register under, and the NUCID.
    #[doc(hidden)]
    pub fn place(&self) -> (Address, u16) {
        (self.name.clone().map_or(Address::Id(self.id), Address::Name), self.nucid)
    }

    /// Registers. Clients can connect as soon as this returns.
    pub fn register(&self) -> Result<Target> {
        let entry = self.entry()?;
        let geometry = entry.geometry()?;
        enable_barriers()?;
        let origin = Origin::here();
        let poller = Poller::new()?;
        let alarm = Signal::new()?;
        let naming = self.name.as_deref().map(|name| Naming::new(name, self.member)).transpose()?;
        let svc = self.svc.clone().unwrap_or_default();
        let svc = if naming.is_some() { svc.for_names() } else { svc };
        let mut registration = self.enter(&svc, entry, naming)?;
        let pool = registration.with_board_and_ledger(|board, ledger| {
            Pool::map(board, Access::ReadWrite, ledger, geometry)
        });
        let follow = |pool: Pool| {
            let for_keeper = pool.clone();
            match naming.is_some() || svc.starts_on_demand() {
                true => registration
                    .follow_on_thread(&svc, &poller, move || for_keeper.call_attention()),
                false => registration.follow(&poller),
            }
            .map(|()| pool)
        };
        let pool = pool.and_then(follow).inspect_err(|_| registration.end(true))?;
        let dispatcher =
            Dispatcher::new(pool.clone(), registration, poller, &alarm, self.wait, self.nap)?;
        let stopper = Stopper::new(pool, alarm, origin);
        Ok(Target {
            dispatcher: ProcessCell::new(origin, dispatcher),
            stopper,
            id: self.id,
            name: self.name.as_deref().map(Into::into),
        })
    }

    fn enter(&self, svc: &Svc, entry: Entry, naming: Option<Naming>) -> Result<Registration> {
        let message_type = MessageType::new(self.message_type.as_deref())?;
        let attempt = |entry| {
            match naming {
                _ if message_type.is_stated() => svc.require(Abilities::TYPES, "a typed target")?,
                Some(_) => svc.require(Abilities::NAMES, "names")?,
                None if self.elastic => svc.require(Abilities::ELASTIC, "an elastic target")?,
                None => {}
            }
            Registration::register(svc, entry, self.force, naming, message_type)
        };
        let entered = match attempt(entry) {
            // One that was started on demand may just have ended, for want of users.
            Err(Error::NoDaemon(_)) if svc.starts_on_demand() => {
                attempt(Entry { token: random() | 1, ..entry })
            }
            entered => entered,
        };
        entered.map_err(|error| error.of_name(self.name.as_deref()))
    }

    fn limits(&self) -> Result<Option<Elastic>> {
        if !self.elastic {
            let why =
                "memory_limit is for an elastic target; make this one elastic, or set its NAB";
            return self.memory_limit.map_or(Ok(None), |_| Err(Error::Invalid(why.into())));
        }
        let max_message = self.max_message.unwrap_or(MAX_ELASTIC_MESSAGE);
        let default_limit = || (memory_capacity() as usize / 4).min(MAX_MEMORY_LIMIT);
        let memory_limit = self.memory_limit.unwrap_or_else(default_limit);
        Elastic { max_message, memory_limit }.checked().map(Some)
    }

    fn entry(&self) -> Result<Entry> {
        let fault = match self.name {
            None if self.id == 0 => Some("the ID is 0, but must be from 1 to 65535"),
            None if self.member => {
                Some("only a named target can be a member; give a numbered one a NUCID")
            }
            Some(_) if self.nucid != 0 => Some("a named target has no NUCID; make it a member"),
            _ => None,
        };
        fault.map_or(Ok(()), |fault| Err(Error::Invalid(fault.into())))?;
        let (limits, all_buffers) = (self.limits()?, self.buffers as usize * BUFFER_BYTES);
        // Clients of the first release go by this, also on an elastic target.
        let max_message = match limits {
            Some(limits) => limits.max_message.min(all_buffers),
            None => self.max_message.unwrap_or(all_buffers),
        };
        let descriptors = descriptor_limits().1.saturating_sub(DESCRIPTORS_LEFT_FOR_THE_PROGRAM);
        Ok(Entry {
            token: random() | 1,
            timeout_ns: self.timeout.as_nanos().try_into().unwrap_or(u64::MAX),
            elements: self.elements,
            buffers: self.buffers,
            max_message: max_message.try_into().unwrap_or(u32::MAX),
            max_clients: (descriptors / DESCRIPTORS_PER_CLIENT).min(MAX_CLIENTS.into()) as u32,
            id: self.id,
            nucid: self.nucid,
            local: self.local.into(),
            job: Name::new(&self.job.clone().unwrap_or_else(own_name))?,
            kind: self.kind,
            node: Name::new(&self.node)?,
            elastic: limits.map_or(ElasticRow::FIXED, ElasticRow::new),
            ..Entry::default()
        })
    }
}
