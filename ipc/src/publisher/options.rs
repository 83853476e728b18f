//! Creating a publisher.

use std::sync::Arc;
use std::time::Duration;

use super::handle::Publisher;
use super::host::Host;
use super::publishing::Publishing;
use crate::abi::{DEFAULT_TIMEOUT, MAX_SUBSCRIBERS, Naming, Party, UNIT_BYTES};
use crate::control::{DESCRIPTOR_HEADROOM, Member, Svc};
use crate::error::{Error, Result};
use crate::handle::{Origin, ProcessCell, Wait};
use crate::sys::{Poller, descriptor_limits, reopen_read_only};
use crate::topic::{Audience, Keeping, Writer};

const MAX_RETAIN: u32 = 1_000_000;
const BACKLOGS: std::ops::RangeInclusive<usize> = UNIT_BYTES..=64 << 30;
const LEAST_TIMEOUT: Duration = Duration::from_millis(10);
const DESCRIPTORS_PER_SEAT: u64 = 2;

impl Publisher {
    /// Joins the topic `name` with the default options. See [`Self::options`].
    pub fn new(name: &str) -> Result<Self> {
        Self::options(name).create()
    }

    /// Starts a publisher of the topic `name`: up to 255 bytes, not all digits, with no control
    /// character. Topics and targets have separate names. It starts svcd [if need be](Svc::on_demand).
    pub fn options(name: &str) -> PublisherOptions {
        PublisherOptions {
            name: name.into(),
            svc: None,
            job: None,
            message_type: None,
            keeping: Keeping { retain: 0, backlog: None },
            flags: Party::PUBLISHES | Party::LOCAL,
            timeout: DEFAULT_TIMEOUT,
            wait: Wait::default(),
        }
    }
}

/// How to publish. Made by [`Publisher::options`].
#[derive(Clone, Debug)]
#[must_use]
pub struct PublisherOptions {
    name: Arc<str>,
    svc: Option<Svc>,
    job: Option<String>,
    message_type: Option<String>,
    keeping: Keeping,
    flags: u32,
    timeout: Duration,
    wait: Wait,
}

impl PublisherOptions {
    /// The svcd to meet subscribers through. The default is [`Svc::default`].
    pub fn svc(self, svc: &Svc) -> Self {
        Self { svc: Some(svc.clone()), ..self }
    }

    /// A name of up to 32 bytes for `crossmem topics`. The default is the process's.
    pub fn job(self, job: impl Into<String>) -> Self {
        Self { job: Some(job.into()), ..self }
    }

    /// Says what its messages are, as [a target does](crate::TargetOptions::message_type). All publishers
    /// of a topic must agree, and so must each subscriber that states a type.
    pub fn message_type(self, message_type: impl Into<String>) -> Self {
        Self { message_type: Some(message_type.into()), ..self }
    }

    /// Keeps its last `count` messages, up to a million, for subscribers that come later.
    pub fn retain(self, count: u32) -> Self {
        Self { keeping: Keeping { retain: count, ..self.keeping }, ..self }
    }

    /// How many bytes a subscriber may fall behind, from 64 KiB to 64 GiB. The default is 16 MiB,
    /// or eight of the largest messages that are kept, up to 256 MiB.
    pub fn backlog(self, bytes: usize) -> Self {
        Self { keeping: Keeping { backlog: Some(bytes), ..self.keeping }, ..self }
    }

    /// Waits when a subscriber is a whole [backlog](Self::backlog) behind, rather than let it miss messages.
    pub fn lossless(self, lossless: bool) -> Self {
        self.flag(Party::LOSSLESS, lossless)
    }

    /// How long a lossless publisher waits for a subscriber that reads nothing. That one then gets
    /// response 254, and is not waited for until it has caught up. At least 10 ms; the default is about 63 s.
    #[doc(alias = "CT")]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Whether to keep its messages from other machines, to which a gateway would otherwise
    /// carry them. The default is to keep them here.
    pub fn local(self, local: bool) -> Self {
        self.flag(Party::LOCAL, local)
    }

    /// How to wait for subscribers. Only [`Wait::Spin`] spins.
    pub fn wait(self, wait: Wait) -> Self {
        Self { wait, ..self }
    }

    pub(crate) fn flag(self, flag: u32, is_set: bool) -> Self {
        Self { flags: if is_set { self.flags | flag } else { self.flags & !flag }, ..self }
    }

    /// Joins the topic. The subscribers that are there get its first message.
    pub fn create(&self) -> Result<Publisher> {
        let (naming, party) = (Naming::new(&self.name, false)?, self.party()?);
        let (writer, attention) = Writer::create(self.keeping)?;
        let files = [
            Arc::clone(&writer.log.file),
            reopen_read_only(&*writer.log.file)?.into(),
            attention.into(),
        ];
        let (host, poller) = (Host { audience: Audience::default(), files }, Poller::new()?);
        let member = Member::join(self.svc.as_ref(), party, naming, host, &poller)?;
        let timeout = party.is(Party::LOSSLESS).then_some(self.timeout);
        let publishing = Publishing::new(writer, member, poller, self.wait, timeout)?;
        Ok(Publisher {
            publishing: ProcessCell::new(Origin::here(), publishing),
            name: Arc::clone(&self.name),
        })
    }

    fn party(&self) -> Result<Party> {
        let fault = match self.keeping {
            Keeping { retain, .. } if retain > MAX_RETAIN => {
                format!("retain is {retain}, but must be at most {MAX_RETAIN}")
            }
            Keeping { backlog: Some(bytes), .. } if !BACKLOGS.contains(&bytes) => {
                format!("the backlog is {bytes} bytes, but must be from 64 KiB to 64 GiB")
            }
            _ if self.timeout < LEAST_TIMEOUT => {
                format!("the timeout is {:?}, but must be at least {LEAST_TIMEOUT:?}", self.timeout)
            }
            keeping => {
                let spare = descriptor_limits().1.saturating_sub(DESCRIPTOR_HEADROOM);
                let max_seats =
                    (spare / DESCRIPTORS_PER_SEAT).clamp(3, MAX_SUBSCRIBERS.into()) as u32;
                let party =
                    Party::new(self.job.as_deref(), self.message_type.as_deref(), self.flags)?;
                return Ok(Party {
                    retain: keeping.retain,
                    entries: keeping.entries(),
                    max_seats,
                    ..party
                });
            }
        };
        Err(Error::Invalid(fault))
    }
}
