//! Bringing publishers and subscribers together. Nothing here is stored: they tell each new svcd.

mod publication;
mod subscription;
mod topic;
mod watches;

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::sync::Arc;

use crossmem::Result;
use crossmem::daemon::{
    Context, Fd, Instant, Message, Naming, Packets, Party, Poller, file_holding,
};
use crossmem::zerocopy::IntoBytes;
use topic::Topic;
use watches::Watches;

use crate::outlet::InFlight;
use crate::token::Serial;

#[derive(Debug)]
pub struct Topics {
    topics: BTreeMap<Arc<str>, Topic>,
    watches: Watches,
    started: Instant,
}

impl Topics {
    /// Its events on `poller` are for [`Self::serve`].
    pub fn new(poller: Poller, in_flight: InFlight) -> Self {
        Self {
            topics: BTreeMap::new(),
            watches: Watches::new(poller, in_flight),
            started: Instant::now(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.topics.is_empty()
    }

    pub fn join(&mut self, naming: Naming, party: Party, socket: Packets, fds: Vec<Fd>) {
        let name: Arc<str> = naming.name().unwrap_or_default().into();
        let topic = self
            .topics
            .entry(Arc::clone(&name))
            .or_insert_with(|| Topic::new(Arc::clone(&name), self.started));
        topic.join(party, socket, fds, &mut self.watches);
        self.drop_if_unused(&name);
    }

    pub fn serve(&mut self, serial: Serial, has_died: bool) {
        let Some((name, subject)) = self.watches.subject(serial) else { return };
        if let Some(topic) = self.topics.get_mut(&name) {
            topic.serve(subject, has_died, &mut self.watches);
        }
        self.drop_if_unused(&name);
    }

    fn drop_if_unused(&mut self, name: &str) {
        if self.topics.get(name).is_some_and(Topic::is_unused) {
            self.topics.remove(name);
        }
    }

    /// Call about once a second.
    pub fn tick(&mut self) {
        self.topics.retain(|_, topic| {
            topic.tick(&mut self.watches);
            !topic.is_unused()
        });
    }

    pub fn show(&self, socket: &Packets) -> Result<()> {
        let file =
            file_holding(Vec::from_iter(self.topics.values().flat_map(Topic::rows)).as_bytes())?;
        socket.send(&Message::Topics, &[file.as_fd()]).context("pass on the topics")
    }
}
