//! A publisher that waits.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crossmem::{Error, Wait};

use super::*;

#[test]
fn slow_subscribers_lose_nothing_in_any_way_of_waiting() {
    for wait in [Wait::Sleep, Wait::Adaptive, Wait::Spin] {
        let site = Site::new();
        let publisher =
            publisher(&site).lossless(true).backlog(BACKLOG).wait(wait).create().unwrap();
        let _idle = subscriber(&site).latest(true).create().unwrap();
        let subscribers = [Wait::Sleep, Wait::Adaptive]
            .map(|wait| subscriber(&site).wait(wait).create().unwrap());
        std::thread::scope(|scope| {
            for subscriber in subscribers {
                scope.spawn(move || {
                    for number in 0..2000 {
                        assert_eq!(receive(&subscriber).sequence(), number);
                        dawdle(number);
                    }
                });
            }
            publish(&publisher, 0..2000, 3000);
        });
    }
}

#[test]
fn a_frozen_subscriber_is_named_after_the_timeout_gets_254_and_is_awaited_again() {
    let mut site = Site::new();
    let timeout = Duration::from_millis(200);
    let publisher =
        publisher(&site).lossless(true).backlog(BACKLOG).timeout(timeout).create().unwrap();
    let mut slow = site.ready_actor(|cue| {
        let subscriber = Subscriber::options(TOPIC).job("sluggard").create().unwrap();
        cue.pause();
        let Err(error @ Error::Overtaken { missed, .. }) = subscriber.receive() else {
            panic!("no 254")
        };
        assert_eq!((error.response(), missed + account(&subscriber, 0, 1000)), (Some(254), 1000));
        cue.pause();
    });
    slow.freeze();
    let began = Instant::now();
    publish(&publisher, 0..1000, 3000);
    assert!(began.elapsed() >= timeout);
    let pid = format!("pid {}", slow.pid());
    until("svcd names it", || {
        ["ADAM93", TOPIC, "sluggard", &pid].iter().all(|word| site.svcd().log().contains(word))
    });
    slow.thaw();
    slow.pause();
    let refused = (0..100).find_map(|_| publisher.try_publish(&[0; 3000]).err());
    assert!(matches!(refused, Some(Error::Backlogged)));
    assert_eq!(site.svcd().log().matches("ADAM93").count(), 1);
}

#[test]
fn a_wait_ends_at_its_deadline_or_with_the_subscriber() {
    let site = Site::new();
    let publisher = publisher(&site).lossless(true).backlog(BACKLOG).create().unwrap();
    let mut stuck = site.ready_actor(|cue| {
        let _subscriber = Subscriber::new(TOPIC).unwrap();
        // It keeps every descriptor, until the test ends.
        if split().is_none() {
            while !cue.has_news() {}
            // SAFETY: it takes no pointers.
            unsafe { libc::_exit(0) };
        }
        cue.pause();
    });
    while publisher.try_publish(&[0; 3000]).is_ok() {}
    assert_eq!(response(publisher.loan_timeout(3000, BRIEFLY)), 255);
    stuck.kill();
    publisher.publish_timeout(&[0; 3000], PATIENCE / 2).unwrap();
}

#[test]
fn loans_that_overlap_are_held_back_too() {
    for (at_once, len) in [(2, 25_000), (100, 10), (2000, 40_000)] {
        let site = Site::new();
        let publisher = publisher(&site).lossless(true).backlog(BACKLOG).create().unwrap();
        let subscriber = subscriber(&site).create().unwrap();
        let (mut loans, mut published) = (VecDeque::new(), 0);
        let mut publish_oldest = |loans: &mut VecDeque<crossmem::SampleLoan<'_>>| {
            let mut loan = loans.pop_front().unwrap();
            loan.copy_from_slice(&message(published, len));
            loan.publish().unwrap();
            published += 1;
        };
        for loan in (0..10_000).map_while(|_| publisher.try_loan(len).ok()) {
            loans.push_back(loan);
            if loans.len() == at_once {
                publish_oldest(&mut loans);
            }
        }
        (0..loans.len()).for_each(|_| publish_oldest(&mut loans));
        assert!(published < 10_000 && account(&subscriber, 0, published) == published);
    }
}

#[test]
fn a_publisher_that_is_held_back_finds_a_new_svcd() {
    let mut site = Site::new();
    let _reader = site.ready_actor(|cue| {
        let subscriber = Subscriber::new(TOPIC).unwrap();
        cue.go();
        while let Ok(sample) = subscriber.receive() {
            dawdle(sample.sequence());
        }
    });
    let _writer = site.ready_actor(|cue| {
        let options = Publisher::options(TOPIC).svc(&crossmem::Svc::default().on_demand(false));
        let publisher = options.lossless(true).backlog(BACKLOG).create().unwrap();
        cue.go();
        publish(&publisher, 0..u64::MAX, 3000);
    });
    site.svcd().kill();
    site.start_svcd();
    receive(&subscriber(&site).create().unwrap());
}
