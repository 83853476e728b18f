//! One subscriber, and the feeds that it has yet to get.

use std::collections::{BTreeMap, VecDeque};

use crossmem::daemon::{Incoming, Message, Party, Standing};

use super::publication::{Publication, Seniority};
use super::watches::Link;

#[derive(Debug)]
pub struct Subscription {
    pub party: Party,
    pub seniority: Seniority,
    pub link: Link,
    /// It stays for as long as it holds messages.
    pub has_left: bool,
    /// The publishers whose feeds it has yet to be sent.
    pub waiting: VecDeque<u64>,
    /// So one that is stopped keeps no more than one dead log in its socket.
    has_untaken_feed: bool,
    /// Messages that have gone with feeds that it never got.
    pub untold: u64,
    is_answered: bool,
    /// With publishers that it has finished with.
    pub past: Standing,
}

impl Subscription {
    pub fn new(party: Party, seniority: Seniority, link: Link) -> Self {
        Self {
            party,
            seniority,
            link,
            has_left: false,
            waiting: VecDeque::new(),
            has_untaken_feed: false,
            untold: 0,
            is_answered: false,
            past: Standing::default(),
        }
    }

    pub fn listen(&mut self) {
        self.link.outlet.review();
        // Bounded, so that no flood holds svcd up. A subscriber says little.
        for _ in 0..16 {
            match self.link.outlet.socket.receive() {
                Ok(Incoming::Message(Message::Taken, _)) => self.has_untaken_feed = false,
                Ok(Incoming::Message(..) | Incoming::Unknown(_)) => {}
                Ok(Incoming::Nothing) | Err(_) => break,
                Ok(Incoming::Closed) => return self.has_left = true,
            }
        }
    }

    /// Sends what it is owed, as far as it takes it.
    pub fn feed(&mut self, publications: &mut BTreeMap<u64, Publication>) {
        let outlet = &self.link.outlet;
        if self.untold > 0
            && !self.has_untaken_feed
            && outlet.send(&Message::Missed(self.untold), &[])
        {
            self.untold = 0;
        }
        while let Some(publisher) = self.waiting.front().filter(|_| !self.has_untaken_feed) {
            match publications
                .get_mut(publisher)
                .and_then(|one| one.send_feed(self.party.token, outlet))
            {
                Some(false) => return,
                sent => self.has_untaken_feed = sent.is_some(),
            }
            self.waiting.pop_front();
        }
        let is_due_a_seat = || publications.values().any(|one| one.soon_seats(self.party.token));
        if self.waiting.is_empty() && !self.is_answered && !is_due_a_seat() {
            self.is_answered = outlet.send(&Message::Joined, &[]);
        }
    }
}
