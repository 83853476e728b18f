//! One topic: who meets whom, and how long a dead publisher's log is kept.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crossmem::daemon::{
    Denial, Fd, Instant, MAX_SUBSCRIBERS, Message, Naming, OverseenLog, Packets, Party, Standing,
    TopicRow, descriptors, scaled,
};

use super::publication::{Pair, Publication};
use super::subscription::Subscription;
use super::watches::{Subject, Watches};

/// So many logs of dead publishers are kept for those who have yet to read them, or the second
/// number if they are small together.
const DEAD_LOGS: usize = scaled(4, 0);
const SMALL_DEAD_LOGS: usize = scaled(64, 0);
const SMALL_BYTES: u64 = 16 << 20;
/// Any log is kept so long for its readers. Subscribers find a new svcd within that, too.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Topic {
    name: Arc<str>,
    svcd_started: Instant,
    /// By token.
    publications: BTreeMap<u64, Publication>,
    subscriptions: BTreeMap<u64, Subscription>,
    /// The messages and bytes of logs that are gone.
    past: (u64, u64),
}

impl Topic {
    pub fn new(name: Arc<str>, svcd_started: Instant) -> Self {
        Self {
            name,
            svcd_started,
            publications: BTreeMap::new(),
            subscriptions: BTreeMap::new(),
            past: (0, 0),
        }
    }

    pub fn is_unused(&self) -> bool {
        self.publications.is_empty() && self.subscriptions.is_empty()
    }

    pub fn join(&mut self, party: Party, socket: Packets, mut fds: Vec<Fd>, watches: &mut Watches) {
        let deny =
            |socket: &Packets, denial: Denial| _ = socket.send(&Message::Denied(denial), &[]);
        let others = fds.split_off(fds.len().min(1));
        let checked = self.check(&party).and_then(|()| {
            let [pidfd] = descriptors(fds)?;
            if !party.is(Party::PUBLISHES) {
                return Ok((pidfd, None));
            }
            let [log, read_only, attention] = descriptors(others)?;
            Ok((pidfd, Some((OverseenLog::map(log, party)?, [read_only, attention]))))
        });
        let (pidfd, log) = match checked {
            Ok(checked) => checked,
            Err(denial) => return deny(&socket, denial),
        };
        let subject = if log.is_some() {
            Subject::Publisher(party.token)
        } else {
            Subject::Subscriber(party.token)
        };
        let (link, watched) = watches.link(&self.name, subject, socket, pidfd);
        if let Err(error) = watched {
            deny(&link.outlet.socket, error.into());
            return watches.unlink(link);
        }
        let seniority = (
            self.svcd_started.elapsed().as_nanos() as i128 - i128::from(party.age_ns),
            link.serial,
        );
        if let Some((log, files)) = log {
            self.publications.insert(
                party.token,
                Publication::new(&self.name, party, seniority, log, files, link),
            );
            return self.serve(subject, false, watches);
        }
        self.subscriptions.insert(party.token, Subscription::new(party, seniority, link));
        let mut publishers =
            Vec::from_iter(self.publications.values().map(|one| (one.seniority, one.party.token)));
        publishers.sort_unstable();
        let mut waiting = Vec::new();
        for (_, publisher) in publishers {
            self.publications.entry(publisher).and_modify(|one| one.expect(party, seniority));
            waiting.extend(self.seat_arrivals(publisher, watches));
        }
        waiting.into_iter().chain([party.token]).for_each(|subscriber| self.feed(subscriber));
    }

    fn live_parties(&self) -> impl Iterator<Item = &Party> {
        let publishers = self.publications.values().filter(|one| one.link.is_some());
        let subscribers = self.subscriptions.values().filter(|one| !one.has_left);
        publishers.map(|one| &one.party).chain(subscribers.map(|one| &one.party))
    }

    fn check(&self, party: &Party) -> Result<(), Denial> {
        let (name, count) = (&self.name, self.subscriptions.len());
        let mut publishers =
            self.publications.values().filter(|one| Publication::reaches(&one.party, party));
        let why = if self.publications.contains_key(&party.token)
            || self.subscriptions.contains_key(&party.token)
            || party.token == 0
        {
            format!("that party of {name} has joined already")
        } else if party.age_ns != 0 {
            return Ok(());
        } else if let Some(other) = self.live_parties().find(|other| other.disagrees_with(party)) {
            let role =
                |one: &Party| if one.is(Party::PUBLISHES) { "publisher" } else { "subscriber" };
            return Err(Denial::TypeMismatch(format!(
                "this {} states {:?}, but a {} in process {} states {:?} for topic {name:?}",
                role(party),
                party.message_type,
                role(other),
                other.pid,
                other.message_type
            )));
        } else if party.is(Party::PUBLISHES) {
            if count <= party.max_seats as usize {
                return Ok(());
            }
            format!(
                "{name} has {count} subscribers, and this process has descriptors for {}; raise `ulimit -Hn`",
                party.max_seats
            )
        } else if count >= MAX_SUBSCRIBERS as usize {
            format!("{name} has {MAX_SUBSCRIBERS} subscribers, which is the most")
        } else if let Some(Publication { party: full, .. }) = publishers.find(|one| one.is_full()) {
            format!(
                "process {}, which publishes {name}, has descriptors for {} subscribers; raise its `ulimit -Hn`",
                full.pid, full.max_seats
            )
        } else {
            return Ok(());
        };
        Err(Denial::Failed(why))
    }

    pub fn serve(&mut self, subject: Subject, has_died: bool, watches: &mut Watches) {
        match subject {
            Subject::Publisher(publisher) => self.serve_publisher(publisher, has_died, watches),
            Subject::Subscriber(subscriber) => self.serve_subscriber(subscriber, has_died, watches),
            Subject::Seat { publisher, subscriber } => {
                self.lose_seat(publisher, subscriber, watches)
            }
        }
        self.free_dead_logs(watches);
    }

    fn serve_publisher(&mut self, token: u64, has_died: bool, watches: &mut Watches) {
        let Some(publication) = self.publications.get_mut(&token) else { return };
        let was_complete = publication.is_complete;
        let is_connected = publication.listen(watches);
        if !was_complete {
            let present = self.subscriptions.values().filter(|one| !one.has_left);
            present.for_each(|one| publication.expect(one.party, one.seniority));
        }
        if has_died || !is_connected {
            publication.end(watches);
        }
        self.seat_arrivals(token, watches).into_iter().for_each(|subscriber| self.feed(subscriber));
    }

    /// Gives those who now have a feed to get.
    fn seat_arrivals(&mut self, publisher: u64, watches: &mut Watches) -> Vec<u64> {
        let seated = self
            .publications
            .get_mut(&publisher)
            .map(|one| one.seat_arrivals(watches))
            .unwrap_or_default();
        for &subscriber in &seated {
            self.subscriptions.entry(subscriber).and_modify(|one| one.waiting.push_back(publisher));
        }
        seated
    }

    fn feed(&mut self, subscriber: u64) {
        self.subscriptions.entry(subscriber).and_modify(|one| one.feed(&mut self.publications));
    }

    fn serve_subscriber(&mut self, token: u64, has_died: bool, watches: &mut Watches) {
        let Some(subscription) = self.subscriptions.get_mut(&token) else { return };
        subscription.listen();
        subscription.has_left |= has_died;
        if !subscription.has_left {
            return subscription.feed(&mut self.publications);
        }
        let Party { pid, uid, .. } = subscription.party;
        for publication in self.publications.values_mut() {
            publication.stop_expecting(token, watches);
            // A forked child may keep the wire open. The token alone could be another's.
            let is_own = |pair: &&Pair| (pair.subscriber.pid, pair.subscriber.uid) == (pid, uid);
            publication
                .pairs
                .get(&token)
                .filter(is_own)
                .filter(|_| has_died)
                .inspect(|pair| pair.wire.shut_down());
        }
        self.forget_if_done(token, has_died, watches);
    }

    fn forget_if_done(&mut self, subscriber: u64, has_died: bool, watches: &mut Watches) {
        let holds = || self.publications.values().any(|one| one.pairs.contains_key(&subscriber));
        if self.subscriptions.get(&subscriber).is_some_and(|one| one.has_left)
            && (has_died || !holds())
        {
            self.subscriptions
                .remove(&subscriber)
                .into_iter()
                .for_each(|gone| watches.unlink(gone.link));
        }
    }

    fn lose_seat(&mut self, publisher: u64, subscriber: u64, watches: &mut Watches) {
        let Some(publication) = self.publications.get_mut(&publisher) else { return };
        let Some((pair, standing)) = publication.unseat(subscriber, watches) else { return };
        // Or a subscriber that has shut only half of it would keep its seat.
        pair.wire.shut_down();
        let Some(subscription) = self.subscriptions.get_mut(&subscriber) else { return };
        if pair.is_inherited && !subscription.has_left {
            publication.expect(subscription.party, subscription.seniority);
        }
        subscription.past = subscription.past.and(Standing { lag: 0, ..standing });
        self.seat_arrivals(publisher, watches)
            .into_iter()
            .for_each(|subscriber| self.feed(subscriber));
        self.forget_if_done(subscriber, false, watches);
    }

    fn free_dead_logs(&mut self, watches: &mut Watches) {
        let dead =
            self.publications.values().filter_map(|one| Some((one.ended_at?, one.party.token)));
        let mut dead = Vec::from_iter(dead);
        dead.sort_unstable();
        let (mut kept, mut bytes) = (0, 0);
        for (ended_at, token) in dead.into_iter().rev() {
            let publication = &self.publications[&token];
            let is_needless = if publication.is_awaited() {
                (kept, bytes) = (kept + 1, bytes + publication.log.memory());
                let is_few = kept <= DEAD_LOGS || (kept <= SMALL_DEAD_LOGS && bytes <= SMALL_BYTES);
                !is_few && ended_at.elapsed() >= GRACE
            } else {
                self.svcd_started.elapsed() >= GRACE
            };
            if is_needless {
                self.free(token, watches);
            }
        }
    }

    fn free(&mut self, publisher: u64, watches: &mut Watches) {
        let Some(publication) = self.publications.remove(&publisher) else { return };
        self.past.0 = self.past.0.saturating_add(publication.log.published());
        self.past.1 = self.past.1.saturating_add(publication.log.bytes());
        for (subscriber, standing, is_untold) in publication.free(watches) {
            let Some(subscription) = self.subscriptions.get_mut(&subscriber) else { continue };
            subscription.past = subscription.past.and(Standing { lag: 0, ..standing });
            subscription.untold =
                subscription.untold.saturating_add(if is_untold { standing.missed } else { 0 });
            subscription.waiting.retain(|&waiting| waiting != publisher);
            self.feed(subscriber);
            self.forget_if_done(subscriber, false, watches);
        }
    }

    /// Tries again what had failed for want of descriptors, or had waited for a stopped publisher.
    pub fn tick(&mut self, watches: &mut Watches) {
        let links = self.publications.values().flat_map(|one| &one.link);
        links
            .chain(self.subscriptions.values().map(|one| &one.link))
            .for_each(|link| link.outlet.unthrottle());
        self.publications.values_mut().for_each(Publication::tick);
        for publisher in Vec::from_iter(self.publications.keys().copied()) {
            self.seat_arrivals(publisher, watches);
        }
        self.subscriptions.values_mut().for_each(|one| one.feed(&mut self.publications));
        self.free_dead_logs(watches);
    }

    /// None, if nobody lives.
    pub fn rows(&self) -> Vec<TopicRow> {
        let blank = TopicRow {
            naming: Naming::new(&self.name, false).unwrap_or_default(),
            ..TopicRow::default()
        };
        let party = Party { flags: Party::PUBLISHES, ..Party::default() };
        let mut rows = vec![TopicRow { party, messages: self.past.0, bytes: self.past.1, ..blank }];
        let present = self.subscriptions.values().filter(|one| !one.has_left);
        let mut standings =
            BTreeMap::from_iter(present.map(|one| (one.party.token, (one.party, one.past))));
        for publication @ Publication { log, .. } in self.publications.values() {
            let party = if publication.link.is_some() { publication.party } else { party };
            rows.push(TopicRow {
                party,
                messages: log.published(),
                bytes: log.bytes(),
                memory: log.memory(),
                ..blank
            });
            for (token, pair) in &publication.pairs {
                // One that is stopped is known only by its seat.
                if pair.is_inherited && pair.is_wanted() && !self.subscriptions.contains_key(token)
                {
                    standings.entry(*token).or_insert((pair.subscriber, Standing::default()));
                }
                standings
                    .entry(*token)
                    .and_modify(|(_, sum)| *sum = sum.and(publication.standing(pair)));
            }
        }
        rows.extend(standings.into_values().map(|(party, Standing { received, missed, lag })| {
            TopicRow { party, messages: received, lag, missed, ..blank }
        }));
        rows.sort_by_key(|row| (row.party.pid, row.party.token));
        if rows.iter().all(|row| row.party.token == 0) { Vec::new() } else { rows }
    }
}
