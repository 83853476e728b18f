//! Creating a subscriber.

use std::sync::Arc;

use super::handle::Subscriber;
use super::inbox::Inbox;
use super::subscribing::Subscribing;
use crate::abi::{Naming, Party};
use crate::control::{Member, Svc};
use crate::error::Result;
use crate::handle::{Origin, ProcessCell, Wait};
use crate::sys::{AtomicU64, Poller};

impl Subscriber {
    /// Joins the topic `name` with the default options. See [`Self::options`].
    pub fn new(name: &str) -> Result<Self> {
        Self::options(name).create()
    }

    /// Starts a subscriber of the topic `name`, which need have no publisher yet. It starts svcd
    /// [if need be](Svc::on_demand).
    pub fn options(name: &str) -> SubscriberOptions {
        SubscriberOptions {
            name: name.into(),
            svc: None,
            job: None,
            message_type: None,
            flags: 0,
            wait: Wait::default(),
        }
    }
}

/// How to subscribe. Made by [`Subscriber::options`].
#[derive(Clone, Debug)]
#[must_use]
pub struct SubscriberOptions {
    name: Arc<str>,
    svc: Option<Svc>,
    job: Option<String>,
    message_type: Option<String>,
    flags: u32,
    wait: Wait,
}

impl SubscriberOptions {
    /// The svcd to meet publishers through. The default is [`Svc::default`].
    pub fn svc(self, svc: &Svc) -> Self {
        Self { svc: Some(svc.clone()), ..self }
    }

    /// A name of up to 32 bytes for `crossmem topics` and svcd's log. The default is the process's.
    pub fn job(self, job: impl Into<String>) -> Self {
        Self { job: Some(job.into()), ..self }
    }

    /// The [type](crate::PublisherOptions::message_type) that the topic must have. By default any will do.
    pub fn message_type(self, message_type: impl Into<String>) -> Self {
        Self { message_type: Some(message_type.into()), ..self }
    }

    /// Always gets a publisher's newest message, and counts those before it as missed. No publisher waits for it.
    pub fn latest(self, latest: bool) -> Self {
        self.flag(Party::LATEST, latest)
    }

    /// Whether to take only messages from this machine. The default is to take those that a gateway brings, too.
    pub fn local(self, local: bool) -> Self {
        self.flag(Party::LOCAL, local)
    }

    /// How to wait for messages.
    pub fn wait(self, wait: Wait) -> Self {
        Self { wait, ..self }
    }

    pub(crate) fn flag(self, flag: u32, is_set: bool) -> Self {
        Self { flags: if is_set { self.flags | flag } else { self.flags & !flag }, ..self }
    }

    /// Joins the topic. Every message that is published after this returns is received, or counted as missed.
    pub fn create(&self) -> Result<Subscriber> {
        let (naming, party) = (
            Naming::new(&self.name, false)?,
            Party::new(self.job.as_deref(), self.message_type.as_deref(), self.flags)?,
        );
        let has_news = Arc::new(AtomicU64::new(0));
        let inbox =
            Inbox { readers: Vec::new(), missed: 0, has_news, is_latest: party.is(Party::LATEST) };
        let poller = Poller::new()?;
        let member = Member::join(self.svc.as_ref(), party, naming, inbox, &poller)?;
        let subscribing =
            ProcessCell::new(Origin::here(), Subscribing::new(member, poller, self.wait));
        Ok(Subscriber { subscribing, name: Arc::clone(&self.name) })
    }
}
