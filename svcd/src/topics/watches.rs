//! Which publisher, subscriber or seat an event is about.

use std::collections::BTreeMap;
use std::sync::Arc;

use crossmem::Result;
use crossmem::daemon::{Fd, Interest, Packets, Poller, Wire};

use crate::outlet::{InFlight, Outlet};
use crate::token::{Serial, Token};

/// By their tokens.
#[derive(Clone, Copy, Debug)]
pub enum Subject {
    Publisher(u64),
    Subscriber(u64),
    Seat { publisher: u64, subscriber: u64 },
}

/// A party's socket and process, which are being watched.
#[derive(Debug)]
pub struct Link {
    pub outlet: Outlet,
    pidfd: Fd,
    /// A later one is greater.
    pub serial: Serial,
}

#[derive(Debug)]
pub struct Watches {
    poller: Poller,
    in_flight: InFlight,
    subjects: BTreeMap<Serial, (Arc<str>, Subject)>,
    last: Serial,
}

impl Watches {
    pub fn new(poller: Poller, in_flight: InFlight) -> Self {
        Self { poller, in_flight, subjects: BTreeMap::new(), last: 0 }
    }

    pub fn subject(&self, serial: Serial) -> Option<(Arc<str>, Subject)> {
        self.subjects.get(&serial).cloned()
    }

    fn add(&mut self, topic: &Arc<str>, subject: Subject) -> Serial {
        while self.subjects.contains_key(&self.last) || self.last == 0 {
            self.last = self.last.wrapping_add(1);
        }
        let serial = self.last;
        self.subjects.insert(serial, (Arc::clone(topic), subject));
        self.last = serial.wrapping_add(1);
        serial
    }

    /// Call [`Self::unlink`] even if this fails.
    pub fn link(
        &mut self,
        topic: &Arc<str>,
        subject: Subject,
        socket: Packets,
        pidfd: Fd,
    ) -> (Link, Result<()>) {
        let link =
            Link { outlet: self.in_flight.outlet(socket), pidfd, serial: self.add(topic, subject) };
        let watched = (self.poller.add(
            &link.outlet.socket,
            Interest::InputAndOutput,
            Token::Topic(link.serial).into(),
        ))
        .and_then(|()| {
            self.poller.add(&link.pidfd, Interest::Input, Token::PartyDeath(link.serial).into())
        });
        (link, watched)
    }

    pub fn unlink(&mut self, link: Link) {
        self.poller.remove(&link.outlet.socket);
        self.poller.remove(&link.pidfd);
        self.subjects.remove(&link.serial);
    }

    pub fn watch_wire(
        &mut self,
        topic: &Arc<str>,
        subject: Subject,
        wire: &Wire,
    ) -> Result<Serial> {
        let serial = self.add(topic, subject);
        let watched = self.poller.add(wire, Interest::HangUp, Token::Topic(serial).into());
        watched.map(|()| serial).inspect_err(|_| _ = self.subjects.remove(&serial))
    }

    pub fn unwatch_wire(&mut self, serial: Serial, wire: &Wire) {
        self.poller.remove(wire);
        self.subjects.remove(&serial);
    }
}
