//! Publishers and subscribers.

mod batches;
mod commands;
mod delivery;
mod faults;
mod lossless;
mod waits;

use crossmem::{Publisher, PublisherOptions, Sample, Subscriber, SubscriberOptions, TopicInfo};

use crate::fixture::*;

const TOPIC: &str = "camera/left";
/// The least that a publisher can have.
const BACKLOG: usize = 64 << 10;

fn publisher(site: &Site) -> PublisherOptions {
    Publisher::options(TOPIC).svc(&site.svc)
}

fn subscriber(site: &Site) -> SubscriberOptions {
    Subscriber::options(TOPIC).svc(&site.svc)
}

#[track_caller]
fn info(site: &Site) -> TopicInfo {
    site.svc.topics().unwrap().pop().expect("there is no topic")
}

fn publish(publisher: &Publisher, numbers: std::ops::Range<u64>, len: usize) {
    numbers.for_each(|number| publisher.publish(&message(number, len)).unwrap());
}

#[track_caller]
fn assert_whole(sample: &Sample) {
    assert!(
        **sample == message(sample.sequence(), sample.len()),
        "message {} is torn",
        sample.sequence()
    );
}

#[track_caller]
fn receive(subscriber: &Subscriber) -> Sample {
    subscriber.receive_timeout(PATIENCE).inspect(assert_whole).unwrap()
}

/// Receives the messages of one publisher from `start` up to `end`, with each loss counted. Gives how many came.
#[track_caller]
fn account(subscriber: &Subscriber, mut start: u64, end: u64) -> u64 {
    let mut received = 0;
    while start < end {
        let sample = receive(subscriber);
        assert_eq!(sample.sequence(), start + sample.missed());
        (start, received) = (sample.sequence() + 1, received + 1);
    }
    received
}
