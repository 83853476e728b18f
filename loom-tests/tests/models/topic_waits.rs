//! Waking subscribers, and a publisher that waits for them.

use std::time::Duration;

use crossmem_on_loom::sys;

use crate::fixture::*;
use crate::topic_fixture::*;

#[test]
fn a_message_wakes_a_subscriber_that_blocks_or_arms() {
    // After one message, the publisher passes only a light barrier.
    for (earlier, arms) in [(0, false), (1, false), (0, true), (1, true)] {
        explore(3, move || {
            let (publisher, subscriber, _broker) = pair();
            publish(&publisher, SMALL, 1..=earlier);
            account(&subscriber, [], 0);
            let receive = || {
                if !arms {
                    return number(&subscriber.receive().unwrap());
                }
                loop {
                    subscriber.arm().unwrap();
                    until_readable(&subscriber);
                    if let Some((number, _)) = next(&subscriber) {
                        return number;
                    }
                }
            };
            assert_eq!(race(receive, || publish(&publisher, SMALL, [earlier + 1])).0, earlier + 1);
        });
    }
}

#[test]
fn a_subscriber_that_sleeps_for_each_message_is_woken_for_each() {
    for (messages, preemptions) in [(2, 2), (3, 1)] {
        explore(preemptions, move || {
            let (publisher, subscriber, _broker) = pair();
            let receive = || {
                (1..=messages)
                    .for_each(|next| assert_eq!(number(&subscriber.receive().unwrap()), next))
            };
            race(receive, || publish(&publisher, SMALL, 1..=messages));
        });
    }
}

#[test]
fn one_sleepers_call_hides_no_others() {
    for earlier in [0, 1] {
        explore(2, move || {
            let (publisher, first, mut broker) = pair();
            let second = broker.subscriber();
            publish(&publisher, SMALL, 1..=earlier);
            account(&second, [], 0);
            account(&first, [], 0);
            first.arm().unwrap();
            race(|| second.arm().unwrap(), || publish(&publisher, SMALL, [earlier + 1]));
            assert!(is_readable(&first) && is_readable(&second));
        });
    }
}

#[test]
fn a_call_that_races_the_look_at_the_bells_is_heard_then_or_next_time() {
    explore(3, || {
        let (publisher, first, mut broker) = pair();
        let second = broker.subscriber();
        assert_eq!((publisher.subscribers().unwrap(), next(&second)), (2, None));
        first.arm().unwrap();
        let read_and_arm = || {
            next(&second);
            second.arm().unwrap();
        };
        race(read_and_arm, || publish(&publisher, SMALL, [1]));
        publish(&publisher, SMALL, [2]);
        assert!(is_readable(&second));
    });
}

#[test]
fn a_subscriber_that_has_just_joined_is_woken() {
    explore(2, || {
        let mut broker = Broker::new();
        let publisher = broker.publisher_with(|options| options.retain(1));
        let join = || number(&broker.subscriber().receive().unwrap());
        assert_eq!(race(join, || publish(&publisher, SMALL, [1])).0, 1);
    });
}

#[test]
fn the_keeper_brings_a_new_publisher_to_a_subscriber_that_sleeps() {
    explore(1, || {
        let mut broker = Broker::new();
        let (subscriber, keeper) = (broker.subscriber(), sys::take_spawned());
        let publisher = broker.publisher();
        let receive = move || number(&subscriber.receive().unwrap());
        assert_eq!(race3(receive, || publish(&publisher, SMALL, [1]), keeper).0, 1);
    });
}

#[test]
fn a_publisher_that_waits_for_subscribers_hears_of_one() {
    explore(1, || {
        let mut broker = Broker::new();
        let (publisher, keeper) = (broker.publisher(), sys::take_spawned());
        let wait = move || publisher.wait_for_subscribers(1).unwrap();
        assert_eq!(race3(wait, || broker.subscriber(), keeper).0, 1);
    });
}

/// The subscriber is a whole backlog behind.
fn backlogged() -> (Publisher, Subscriber, Broker, impl FnOnce()) {
    let mut broker = Broker::new();
    let (publisher, keeper) =
        (broker.publisher_with(|options| options.lossless(true)), sys::take_spawned());
    let subscriber = broker.subscriber();
    publish(&publisher, BLOCK, 1..=2);
    assert_eq!(publisher.try_loan(BLOCK).map(drop).map_err(response), Err(255));
    (publisher, subscriber, broker, keeper)
}

#[test]
fn a_read_wakes_a_lossless_publisher_however_it_waits() {
    for way in ["blocks", "arms", "shares"] {
        explore(1, move || {
            let (publisher, subscriber, _broker, keeper) = backlogged();
            let wait = move || match way {
                "blocks" => publish(&publisher, BLOCK, [3]),
                "shares" => publisher.share().unwrap().publish(&[3; BLOCK]).unwrap(),
                _ => {
                    while publisher.try_publish(&[3; BLOCK]).is_err() {
                        publisher.arm().unwrap();
                        until_readable(&publisher);
                    }
                }
            };
            let first = race3(wait, || next(&subscriber), keeper).1;
            assert_eq!(account(&subscriber, first, 0), [1, 2, 3]);
        });
    }
}

#[test]
fn a_subscriber_that_leaves_or_dies_frees_a_lossless_publisher() {
    for dies in [false, true] {
        explore(1, move || {
            let (publisher, subscriber, mut broker, keeper) = backlogged();
            let mut subscriber = Some(subscriber);
            let go = || if dies { broker.bury(1) } else { subscriber = None };
            race3(move || publish(&publisher, BLOCK, [3]), go, keeper);
        });
    }
}

#[test]
fn a_subscriber_that_stops_is_waited_for_until_the_timeout() {
    let waits = explore_stops(1, |fate| {
        let (publisher, subscriber, _broker, keeper) = backlogged();
        sys::let_timers_run_out();
        let began = sys::Instant::now();
        let wait = move || {
            publish(&publisher, BLOCK, [3]);
            began.elapsed()
        };
        let subscriber = std::mem::ManuallyDrop::new(subscriber);
        race3(wait, || fate.run(|| _ = next(&subscriber)), keeper).0
    });
    assert_eq!((waits[0], waits[waits.len() - 1]), (Duration::ZERO, CT));
}

#[test]
fn two_threads_of_a_shared_subscriber_each_get_a_message() {
    explore(1, || {
        let (publisher, subscriber, _broker) = pair();
        let subscriber = subscriber.share().unwrap();
        let receive = || number(&subscriber.receive().unwrap());
        let (one, other, ()) = race3(receive, receive, || publish(&publisher, SMALL, 1..=2));
        assert_eq!(one + other, 3);
    });
}
