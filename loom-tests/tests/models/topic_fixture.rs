//! Sets up the shipped publisher, subscriber and svcd's topics.

use std::time::Duration;

use crossmem_on_loom::daemon::{Incoming, Message};
use crossmem_on_loom::outlet::InFlight;
use crossmem_on_loom::sys::{self, Fd, Packets, Poller};
use crossmem_on_loom::token::Token;
use crossmem_on_loom::topics::Topics;

use crate::fixture::*;

/// A message that fills a block. A log keeps one such block for those who are behind, beside the newest.
pub const BLOCK: usize = 100;

/// svcd, less its event loop.
pub struct Broker {
    pub topics: Topics,
    poller: Poller,
    /// In the order of joining.
    pidfds: Vec<Fd>,
}

impl Broker {
    pub fn new() -> Self {
        let poller = Poller::new().unwrap();
        Self {
            topics: Topics::new(poller.try_clone().unwrap(), InFlight::new(usize::MAX / 2)),
            poller,
            pidfds: Vec::new(),
        }
    }

    pub fn publisher(&mut self) -> Publisher {
        self.publisher_with(|options| options)
    }

    /// Its keeper thread is left for [`sys::take_spawned`].
    pub fn publisher_with(
        &mut self,
        adjust: impl FnOnce(PublisherOptions) -> PublisherOptions,
    ) -> Publisher {
        let options = Publisher::options("t").svc(&svc().on_demand(false)).backlog(192).timeout(CT);
        self.admit(|| adjust(options).create())
    }

    pub fn subscriber(&mut self) -> Subscriber {
        self.subscriber_with(|options| options)
    }

    pub fn subscriber_with(
        &mut self,
        adjust: impl FnOnce(SubscriberOptions) -> SubscriberOptions,
    ) -> Subscriber {
        self.admit(|| adjust(Subscriber::options("t").svc(&svc().on_demand(false))).create())
    }

    fn admit<T>(&mut self, create: impl FnOnce() -> Result<T>) -> T {
        sys::set_random(2 * (self.pidfds.len() as u64 + 1));
        let socket = Packets::expect_at(&paths().socket());
        let answer = || {
            let Ok(Incoming::Message(Message::Join(party, naming), fds)) = socket.receive() else {
                panic!("nobody asks to join")
            };
            self.pidfds.push(fds[0]);
            self.topics.join(naming, party, socket, fds);
        };
        sys::instead_of_sleeping(answer, create).unwrap()
    }

    /// The party that joined as this one, from 0, dies.
    pub fn bury(&mut self, party: usize) {
        self.pidfds[party].mark_dead();
        self.serve();
    }

    pub fn serve(&mut self) {
        for event in self.poller.wait::<8>(Some(Duration::ZERO)).unwrap() {
            match event.token.into() {
                Token::Topic(serial) => self.topics.serve(serial, false),
                Token::PartyDeath(serial) => self.topics.serve(serial, true),
                other => panic!("{other:?} is not about a topic"),
            }
        }
    }
}

/// A publisher, and a subscriber that has taken up its log.
pub fn pair() -> (Publisher, Subscriber, Broker) {
    let mut broker = Broker::new();
    let (publisher, subscriber) = (broker.publisher(), broker.subscriber());
    assert_eq!((publisher.subscribers().unwrap(), next(&subscriber)), (1, None));
    (publisher, subscriber, broker)
}

/// Each message is its number, from 1. It is written in two steps, so that a death can tear it.
pub fn publish(publisher: &Publisher, len: usize, numbers: impl IntoIterator<Item = u8>) {
    for number in numbers {
        let mut loan = publisher.loan(len).unwrap();
        loan[0] = number;
        loan.fill(number);
        loan.publish().unwrap();
    }
}

pub fn number(sample: &Sample) -> u8 {
    assert_eq!(u64::from(byte(sample)), sample.sequence() + 1, "a message has another's bytes");
    byte(sample)
}

/// The next message's number, and how many were missed before it.
pub fn next(subscriber: &Subscriber) -> Option<(u8, u64)> {
    subscriber.try_receive().unwrap().map(|sample| (number(&sample), sample.missed()))
}

/// Reads on from `seen`, and checks that each message after the first `start` is received or counted.
pub fn account(
    subscriber: &Subscriber,
    seen: impl IntoIterator<Item = (u8, u64)>,
    start: u8,
) -> Vec<u8> {
    let mut last = start;
    let check = |(number, missed): (u8, u64)| {
        assert_eq!(u64::from(number), u64::from(last) + 1 + missed, "a loss is miscounted");
        last = number;
        number
    };
    seen.into_iter().chain(std::iter::from_fn(|| next(subscriber))).map(check).collect()
}
