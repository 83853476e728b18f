//! One publisher's log, alive or not, and its seats.

use std::collections::{BTreeMap, VecDeque};
use std::os::fd::AsFd;
use std::sync::Arc;

use crossmem::Result;
use crossmem::daemon::{
    Context, Fd, Incoming, Instant, Message, OverseenLog, Party, Seat, Standing, Wire, descriptors,
    failpoint,
};

use super::watches::{Link, Subject, Watches};
use crate::outlet::Outlet;
use crate::token::Serial;

/// A publisher that takes no seat for so many ticks counts as stopped, and keeps no newcomer waiting.
const TICKS_OF_PATIENCE: u32 = 2;

/// When a party first joined, in nanoseconds from this svcd's start, and in which order here.
pub type Seniority = (i128, Serial);

/// A subscriber that is to get a seat.
#[derive(Clone, Copy, Debug)]
struct Arrival {
    party: Party,
    start: u64,
    /// It has yet to be told that it has joined, so its start can still move.
    is_newcomer: bool,
}

#[derive(Debug)]
pub struct Pair {
    pub subscriber: Party,
    seat: Seat,
    start: u64,
    /// The publisher's end.
    pub wire: Wire,
    serial: Serial,
    /// The seat and the other end, until the subscriber has them.
    unsent: Option<[Fd; 2]>,
    /// An earlier svcd made it, and may not have lived to send it.
    pub is_inherited: bool,
}

impl Pair {
    /// False if its subscriber has left, and only holds messages.
    pub fn is_wanted(&self) -> bool {
        self.seat.cursor().is_some()
    }
}

#[derive(Debug)]
pub struct Publication {
    pub party: Party,
    pub seniority: Seniority,
    pub log: OverseenLog,
    topic: Arc<str>,
    /// The log (read-only) and the attention word.
    files: [Fd; 2],
    /// `None` once it has ended.
    pub link: Option<Link>,
    pub ended_at: Option<Instant>,
    /// Whether all its seats are known.
    pub is_complete: bool,
    has_lost_a_seat: bool,
    is_answered: bool,
    arrivals: VecDeque<Arrival>,
    /// For how many ticks the first of those has waited.
    ticks_waited: u32,
    /// By the subscriber's token.
    pub pairs: BTreeMap<u64, Pair>,
}

impl Publication {
    pub fn new(
        topic: &Arc<str>,
        party: Party,
        seniority: Seniority,
        log: OverseenLog,
        files: [Fd; 2],
        link: Link,
    ) -> Self {
        Self {
            party,
            seniority,
            log,
            topic: Arc::clone(topic),
            files,
            link: Some(link),
            ended_at: None,
            is_complete: false,
            has_lost_a_seat: false,
            is_answered: false,
            arrivals: VecDeque::new(),
            ticks_waited: 0,
            pairs: BTreeMap::new(),
        }
    }

    /// False once it has hung up.
    pub fn listen(&mut self, watches: &mut Watches) -> bool {
        self.link.iter().for_each(|link| link.outlet.review());
        // Bounded, so that no flood holds svcd up. A socket holds far fewer.
        for _ in 0..4096 {
            let Some(link) = &self.link else { return false };
            match link.outlet.socket.receive() {
                Ok(Incoming::Message(Message::Seat(subscriber), fds)) if !self.is_complete => {
                    if let Err(error) = self.inherit(subscriber, fds, watches) {
                        tracing::error!(
                            "topic {} takes no more subscribers of process {}: {error}",
                            self.topic,
                            self.party.pid
                        );
                        self.has_lost_a_seat = true;
                    }
                }
                Ok(Incoming::Message(Message::Resumed, _)) => {
                    self.is_complete = !self.has_lost_a_seat
                }
                Ok(Incoming::Message(Message::Overdue(token), _)) => self.log_overdue(token),
                Ok(Incoming::Message(..) | Incoming::Unknown(_)) => {}
                Ok(Incoming::Nothing) | Err(_) => break,
                Ok(Incoming::Closed) => return false,
            }
        }
        true
    }

    fn log_overdue(&self, token: u64) {
        let Some(Pair { subscriber, .. }) = self.pairs.get(&token) else { return };
        tracing::warn!(
            "ADAM93 user gone: topic {}, job {}, user {}, pid {}: it read nothing within the timeout; process {} no longer waits for it",
            self.topic,
            subscriber.job.text(),
            subscriber.uid,
            subscriber.pid,
            self.party.pid,
        );
    }

    fn inherit(&mut self, subscriber: Party, fds: Vec<Fd>, watches: &mut Watches) -> Result<()> {
        let [file, wire] = descriptors(fds)?;
        let (seat, wire) = (Seat::watch(file)?, Wire(wire));
        self.unseat(subscriber.token, watches);
        let serial = self.watch(subscriber.token, &wire, watches)?;
        // Its messages are counted from here.
        let start = self.log.standing(&seat, 0).received;
        let pair = Pair { subscriber, seat, start, wire, serial, unsent: None, is_inherited: true };
        self.pairs.insert(subscriber.token, pair);
        Ok(())
    }

    fn watch(&self, subscriber: u64, wire: &Wire, watches: &mut Watches) -> Result<Serial> {
        watches.watch_wire(
            &self.topic,
            Subject::Seat { publisher: self.party.token, subscriber },
            wire,
        )
    }

    /// Whether its messages are for that subscriber.
    pub fn reaches(publisher: &Party, subscriber: &Party) -> bool {
        match (publisher.is(Party::RELAY), subscriber.is(Party::RELAY)) {
            (false, false) => true,
            (true, false) => !subscriber.is(Party::LOCAL),
            (false, true) => !publisher.is(Party::LOCAL),
            (true, true) => false,
        }
    }

    pub fn is_full(&self) -> bool {
        self.link.is_some()
            && self.pairs.len() + self.arrivals.len() >= self.party.max_seats as usize
    }

    /// Lets a subscriber wait for a seat, if it should have one and has none.
    pub fn expect(&mut self, party: Party, seniority: Seniority) {
        let was_first = seniority < self.seniority;
        // Under an earlier svcd, the subscriber may have read all of an ended log.
        let may_read = !self.log.has_ended() || (was_first && self.party.age_ns == 0);
        if self.is_complete
            && may_read
            && Self::reaches(&self.party, &party)
            && !self.pairs.contains_key(&party.token)
        {
            let start = if was_first { 0 } else { self.log.newcomers_start() };
            self.arrivals.push_back(Arrival {
                party,
                start,
                is_newcomer: !was_first && party.age_ns == 0,
            });
        }
    }

    /// Seats as many as the publisher's socket takes, and gives their tokens.
    pub fn seat_arrivals(&mut self, watches: &mut Watches) -> Vec<u64> {
        let mut seated = Vec::new();
        while let Some(&arrival) = self.arrivals.front() {
            match self.seat(arrival, watches) {
                Ok(true) => {
                    self.ticks_waited = 0;
                    seated.extend(self.arrivals.pop_front().map(|arrival| arrival.party.token))
                }
                waits => {
                    if let Err(error) = waits {
                        tracing::error!("a subscriber of {} has to wait: {error}", self.topic);
                    }
                    if self.ticks_waited >= TICKS_OF_PATIENCE {
                        self.arrivals.iter_mut().for_each(|arrival| arrival.is_newcomer = false);
                    }
                    return seated;
                }
            }
        }
        if let Some(link) = self.link.as_ref().filter(|_| self.is_complete && !self.is_answered) {
            self.is_answered = link.outlet.send(&Message::Joined, &[]);
        }
        seated
    }

    pub fn tick(&mut self) {
        self.ticks_waited = if self.arrivals.is_empty() { 0 } else { self.ticks_waited + 1 };
    }

    /// Whether a newcomer should wait for its seat, before it is told that it has joined.
    pub fn soon_seats(&self, subscriber: u64) -> bool {
        self.arrivals.iter().any(|arrival| arrival.party.token == subscriber && arrival.is_newcomer)
    }

    /// False if the publisher must first read its socket.
    fn seat(
        &mut self,
        Arrival { party, start, is_newcomer }: Arrival,
        watches: &mut Watches,
    ) -> Result<bool> {
        let (seat, file) = self.log.make_seat(start)?;
        let (wire, far_end) = Wire::pair().context("create a socket pair with socketpair(2)")?;
        let serial = self.watch(party.token, &wire, watches)?;
        // A publisher that has gone reuses nothing.
        if self.link.as_ref().is_some_and(|link| {
            !link.outlet.send(&Message::Seat(party), &[file.as_fd(), wire.as_fd()])
        }) {
            watches.unwatch_wire(serial, &wire);
            return Ok(false);
        }
        failpoint("svcd.topic.sent_seat");
        self.log.announce_seat(&seat, is_newcomer);
        failpoint("svcd.topic.announced_seat");
        let (start, unsent) = (seat.cursor().unwrap_or(start), Some([file, far_end.0]));
        let pair =
            Pair { subscriber: party, seat, start, wire, serial, unsent, is_inherited: false };
        self.pairs.insert(party.token, pair);
        Ok(true)
    }

    /// `None` if there is none to send, and false if it must be tried again.
    pub fn send_feed(&mut self, subscriber: u64, outlet: &Outlet) -> Option<bool> {
        let pair = self.pairs.get_mut(&subscriber)?;
        let fds = Vec::from_iter(self.files.iter().chain(pair.unsent.as_ref()?).map(AsFd::as_fd));
        let is_sent = outlet.send(&Message::Feed(self.party), &fds);
        Some(pair.unsent.take_if(|_| is_sent).is_some())
    }

    pub fn standing(&self, pair: &Pair) -> Standing {
        self.log.standing(&pair.seat, pair.start)
    }

    /// For a subscriber that has left. It keeps a seat that it has been sent until it hangs up.
    pub fn stop_expecting(&mut self, subscriber: u64, watches: &mut Watches) {
        self.arrivals.retain(|arrival| arrival.party.token != subscriber);
        if self.pairs.get(&subscriber).is_some_and(|pair| pair.unsent.is_some()) {
            self.unseat(subscriber, watches).inspect(|(pair, _)| pair.wire.shut_down());
        }
    }

    pub fn unseat(&mut self, subscriber: u64, watches: &mut Watches) -> Option<(Pair, Standing)> {
        let pair = self.pairs.remove(&subscriber)?;
        watches.unwatch_wire(pair.serial, &pair.wire);
        let standing = self.standing(&pair);
        Some((pair, standing))
    }

    pub fn end(&mut self, watches: &mut Watches) {
        let Some(link) = self.link.take() else { return };
        watches.unlink(link);
        self.ended_at = Some(Instant::now());
        self.log.mark_ended();
        self.pairs.values().for_each(|pair| _ = pair.wire.ring());
    }

    pub fn is_awaited(&self) -> bool {
        !(self.pairs.is_empty() && self.arrivals.is_empty())
    }

    /// Frees an ended log. Gives each subscriber's token and standing, and whether it never got the log.
    pub fn free(mut self, watches: &mut Watches) -> Vec<(u64, Standing, bool)> {
        if self.is_complete {
            self.log.free(self.pairs.values().map(|pair| &pair.seat));
        }
        let published = self.log.published();
        let unseated = self.arrivals.drain(..).map(|Arrival { party, start, .. }| {
            (
                party.token,
                Standing { missed: published.saturating_sub(start), ..Standing::default() },
                true,
            )
        });
        let mut all = Vec::from_iter(unseated);
        while let Some(&token) = self.pairs.keys().next() {
            all.extend(
                self.unseat(token, watches)
                    .map(|(pair, standing)| (token, standing, pair.unsent.is_some())),
            );
        }
        all
    }
}
