//! What a subscriber gets, and what it costs.

use std::collections::BTreeMap;

use crossmem::{Error, Limit};
use nix::sys::resource::{Resource, getrlimit};

use super::*;

#[test]
fn every_subscriber_that_was_first_reads_every_size_in_place() {
    let site = Site::new();
    let subscribers = [(); 3].map(|()| subscriber(&site).create().unwrap());
    let publisher = publisher(&site).create().unwrap();
    assert_eq!(publisher.subscribers().unwrap(), 3);
    let edges =
        [48, 1024, 65_408, 65_472, 131_000].into_iter().flat_map(|edge| edge - 1..=edge + 1);
    for (number, len) in (0..).zip([0, 1, 6_000_000, 0].into_iter().chain(edges)) {
        publish(&publisher, number..number + 1, len);
        for sample in subscribers.iter().map(receive) {
            assert_eq!((sample.sequence(), sample.len(), sample.missed()), (number, len, 0));
            assert!(sample.as_ptr().addr().is_multiple_of(16) && !sample.is_remote());
        }
    }
    let mut largest = publisher.loan(1 << 30).unwrap();
    largest[(1 << 30) - 1] = 7;
    largest.publish().unwrap();
    assert_eq!(subscribers[0].receive().unwrap().last(), Some(&7));
    for len in [(1 << 30) + 1, usize::MAX] {
        assert!(matches!(publisher.loan(len), Err(Error::TooLarge { limit: Limit::Topic, .. })));
    }
}

#[test]
fn loans_are_published_cut_and_cancelled_in_any_order() {
    let site = Site::new();
    let (subscriber, publisher) =
        (subscriber(&site).create().unwrap(), publisher(&site).create().unwrap());
    let (mut loans, mut number) = (Vec::new(), 0);
    for step in 0..20_000 {
        let [action, index, size] = [0, 1, 2].map(|part| scramble(3 * step + part) as usize);
        if loans.len() < 1 + action % 5 {
            loans
                .push(publisher.loan(size % [100, 3000, 30_000, 200_000][index % 13 / 4]).unwrap());
            loans.last_mut().unwrap().fill(0xff);
            continue;
        }
        let mut loan = loans.swap_remove(index % loans.len());
        if action % 7 != 0 {
            loan.truncate(if action % 3 == 0 { size % 2000 } else { usize::MAX });
            let len = loan.len();
            assert!(
                loan.iter().all(|&byte| byte == 0xff),
                "another message has overwritten a loan"
            );
            loan.copy_from_slice(&message(number, len));
            loan.publish().unwrap();
            let sample = receive(&subscriber);
            assert_eq!((sample.sequence(), sample.len()), (number, len));
            number += 1;
        }
    }
    assert!(info(&site).memory() < 8 << 20);
}

#[test]
fn publishers_keep_their_own_orders_and_take_turns() {
    let site = Site::new();
    let subscriber = subscriber(&site).create().unwrap();
    let publishers = [(); 3].map(|()| publisher(&site).create().unwrap());
    let mut counts = BTreeMap::new();
    for (range, samples) in [(0..1, 3), (1..1000, 30)] {
        publishers.iter().for_each(|publisher| publish(publisher, range.clone(), 100));
        for sample in (0..samples).map(|_| receive(&subscriber)) {
            assert_eq!(
                counts.insert(sample.publisher(), sample.sequence() + 1).unwrap_or(0),
                sample.sequence()
            );
        }
    }
    assert_eq!(Vec::from_iter(counts.into_values()), [11; 3]);
}

#[test]
fn a_subscriber_that_falls_behind_is_told_its_exact_loss_and_holds_on_to_its_sample() {
    let site = Site::new();
    let [all, latest] =
        [false, true].map(|latest| subscriber(&site).latest(latest).create().unwrap());
    let publisher = publisher(&site).create().unwrap();
    publish(&publisher, 0..1, 10_000);
    let held = receive(&all);
    publish(&publisher, 1..10_000, 10_000);
    let topic = info(&site);
    assert!((15 << 20..20 << 20).contains(&topic.memory()), "{}", topic.memory());
    let behind = topic.subscribers().find(|one| !one.is_latest()).unwrap();
    assert_eq!((behind.received(), behind.lag() + behind.missed()), (1, 9999));
    let received = account(&all, 1, 10_000);
    assert!((1500..2000).contains(&received) && received + all.missed() == 9999);
    assert_eq!(account(&latest, 0, 10_000), 1);
    drop((all, publisher));
    assert_whole(&held);
}

#[test]
fn a_late_subscriber_gets_what_is_retained_and_no_more() {
    let site = Site::new();
    for (retain, is_latest, first) in
        [(0, false, 300), (100, false, 200), (100, true, 299), (1000, false, 0)]
    {
        let publisher = publisher(&site).retain(retain).backlog(BACKLOG).create().unwrap();
        publish(&publisher, 0..300, 30_000);
        let subscriber = subscriber(&site).latest(is_latest).create().unwrap();
        publish(&publisher, 300..301 - u64::from(retain.min(1)), 8);
        assert_eq!(receive(&subscriber).sequence(), first);
        assert_eq!(subscriber.missed(), if is_latest { 99 } else { 0 });
    }
}

#[test]
fn a_subscriber_that_holds_its_share_fails_alone_and_can_go_on() {
    for (len, most) in [(8 << 20, 9), (40_000, 254)] {
        let site = Site::new();
        let [greedy, modest] = [(); 2].map(|()| subscriber(&site).create().unwrap());
        let (publisher, mut held) = (publisher(&site).create().unwrap(), Vec::new());
        for number in 0..most + 2 {
            publish(&publisher, number..number + 1, len);
            assert_eq!(receive(&modest).missed(), 0);
            match greedy.receive_timeout(PATIENCE) {
                Err(error) => assert!(matches!(error, Error::HoldsTooMuch { .. }), "{error}"),
                Ok(sample) => held.push(sample),
            }
        }
        assert_eq!(held.len() as u64, most);
        held.drain(..).for_each(|sample| assert_whole(&sample));
        assert_eq!(account(&greedy, most, most + 2), 2);
    }
}

#[test]
fn memory_follows_what_is_unread() {
    let site = Site::new();
    let (subscriber, publisher) =
        (subscriber(&site).create().unwrap(), publisher(&site).create().unwrap());
    publish(&publisher, 0..40, 1 << 20);
    account(&subscriber, 0, 40);
    let mut number = 40;
    until("the pages are given back", || {
        subscriber.arm().unwrap();
        publish(&publisher, number..number + 1, 8);
        number = receive(&subscriber).sequence() + 1;
        info(&site).memory() < 1 << 20
    });
}

#[test]
fn a_topic_takes_4096_subscribers() {
    if !require("16,384 descriptors", getrlimit(Resource::RLIMIT_NOFILE).unwrap().1 >= 16_384) {
        return;
    }
    let site = Site::new();
    let publisher = publisher(&site).create().unwrap();
    let mut crowds = [(); 4].map(|()| {
        site.actor(|cue| {
            let subscribers = Vec::from_iter((0..1024).map(|_| Subscriber::new(TOPIC).unwrap()));
            cue.go();
            subscribers.iter().for_each(|subscriber| assert_eq!(account(subscriber, 0, 3), 3));
        })
    });
    crowds.iter_mut().for_each(|crowd| crowd.wait());
    assert_eq!(publisher.wait_for_subscribers_timeout(4096, PATIENCE).unwrap(), 4096);
    publish(&publisher, 0..3, 100);
    crowds.iter_mut().for_each(|crowd| drop(crowd.succeeds()));
    until("all have gone", || publisher.subscribers().unwrap() == 0);
}

#[test]
fn bad_options_are_refused_by_name() {
    let site = Site::new();
    for (options, phrase) in [
        (Publisher::options("12"), "all digits"),
        (publisher(&site).retain(1_000_001), "retain"),
        (publisher(&site).backlog(1000), "backlog"),
        (publisher(&site).timeout(std::time::Duration::ZERO), "timeout"),
    ] {
        assert!(matches!(options.create(), Err(Error::Invalid(why)) if why.contains(phrase)));
    }
    let publisher = publisher(&site).retain(1_000_000).backlog(64 << 30).create().unwrap();
    let _loans = Vec::from_iter((0..2048).map(|_| publisher.loan(0).unwrap()));
    assert!(publisher.loan(0).unwrap_err().to_string().contains("2048 loans"));
}
