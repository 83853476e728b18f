//! A topic's log: pins against reuse, joining, and deaths.

use std::mem::forget;
use std::time::Duration;

use crossmem_on_loom::sys;

use crate::fixture::*;
use crate::topic_fixture::*;

#[test]
fn a_block_is_pinned_or_retired_and_every_loss_is_counted() {
    let outcomes = explore(3, || {
        let (publisher, subscriber, _broker) = pair();
        publish(&publisher, BLOCK, 1..=2);
        let (first, ()) = race(
            || subscriber.try_receive().unwrap().unwrap(),
            || publish(&publisher, BLOCK, 3..=4),
        );
        account(&subscriber, [(number(&first), first.missed())], 0)
    });
    assert!(outcomes.contains(&vec![1, 3, 4]) && outcomes.contains(&vec![3, 4]), "{outcomes:?}");
}

#[test]
fn a_reader_follows_the_publisher_through_records_and_blocks() {
    for is_latest in [false, true] {
        let outcomes = explore(2, move || {
            let mut broker = Broker::new();
            let publisher = broker.publisher();
            let subscriber = broker.subscriber_with(|options| options.latest(is_latest));
            assert_eq!(next(&subscriber), None);
            let (seen, ()) =
                race(|| [(); 3].map(|()| next(&subscriber)), || publish(&publisher, SMALL, 1..=3));
            account(&subscriber, seen.into_iter().flatten(), 0)
        });
        assert_eq!(outcomes.len(), if is_latest { 4 } else { 1 }, "{outcomes:?}");
        assert!(outcomes.iter().all(|numbers| numbers.ends_with(&[3])));
    }
}

#[test]
fn a_block_is_reused_only_after_its_last_sample_is_read() {
    explore(2, || {
        let (publisher, subscriber, _broker) = pair();
        publish(&publisher, BLOCK, 1..=2);
        let first = subscriber.receive().unwrap();
        let read = || {
            assert_eq!(number(&first), 1);
            drop(first);
            next(&subscriber).unwrap()
        };
        race(read, || publish(&publisher, BLOCK, 3..=4));
    });
}

#[test]
fn a_sample_on_another_thread_keeps_its_block() {
    explore(2, || {
        let (publisher, subscriber, _broker) = pair();
        publish(&publisher, BLOCK, 1..=2);
        let first = subscriber.receive().unwrap();
        race3(
            move || assert_eq!(number(&first), 1),
            || next(&subscriber),
            || publish(&publisher, BLOCK, [3]),
        );
    });
}

#[test]
fn a_pin_that_another_thread_has_freed_can_be_set_again() {
    explore(2, || {
        let (publisher, subscriber, _broker) = pair();
        publish(&publisher, BLOCK, [1]);
        let first = subscriber.receive().unwrap();
        publish(&publisher, BLOCK, [2]);
        assert_eq!(next(&subscriber), Some((2, 0)));
        publish(&publisher, BLOCK, [3]);
        race3(
            move || assert_eq!(number(&first), 1),
            || next(&subscriber),
            || publish(&publisher, BLOCK, [4]),
        );
    });
}

#[test]
fn a_subscriber_that_joins_amid_reuse_keeps_what_it_gets() {
    let firsts = explore(2, || {
        let mut broker = Broker::new();
        let publisher = broker.publisher_with(|options| options.retain(2));
        publish(&publisher, BLOCK, 1..=3);
        let join = || {
            let subscriber = broker.subscriber();
            (subscriber.try_receive().unwrap(), subscriber)
        };
        let ((first, subscriber), ()) = race(join, || publish(&publisher, BLOCK, 4..=5));
        let first = first.or_else(|| subscriber.try_receive().unwrap()).unwrap();
        assert!(account(&subscriber, [], number(&first)).last().is_none_or(|&last| last == 5));
        number(&first)
    });
    assert!(firsts.contains(&2) && firsts.contains(&4), "{firsts:?}");
}

#[test]
fn a_subscriber_that_joins_a_lossless_topic_misses_nothing() {
    let firsts = explore(2, || {
        let mut broker = Broker::new();
        let publisher = broker.publisher_with(|options| options.lossless(true));
        publish(&publisher, BLOCK, [1]);
        let try_all = || {
            (2..=4).take_while(|&number| publisher.try_publish(&[number; BLOCK]).is_ok()).count()
        };
        let (subscriber, _) = race(|| broker.subscriber(), try_all);
        let seen = Vec::from_iter(std::iter::from_fn(|| next(&subscriber)));
        assert_eq!(subscriber.missed(), 0);
        seen.first().copied()
    });
    assert!(firsts.contains(&None) && firsts.contains(&Some((2, 0))), "{firsts:?}");
}

#[test]
fn a_dead_publisher_leaves_whole_messages_and_wakes_its_subscriber() {
    let outcomes = explore_stops(1, |fate| {
        let (publisher, subscriber, mut broker) = pair();
        publish(&publisher, BLOCK, [1]);
        let (mut is_published, mut seen) = (false, Vec::from_iter(next(&subscriber)));
        let die = || {
            fate.run(|| {
                publish(&publisher, BLOCK, [2]);
                is_published = true;
            });
            broker.bury(0);
        };
        let wait = || {
            subscriber.arm().unwrap();
            until_readable(&subscriber);
            seen.extend(next(&subscriber));
        };
        race(die, wait);
        forget(publisher);
        (is_published, account(&subscriber, seen, 0))
    });
    assert_eq!(outcomes, [(false, vec![1]), (false, vec![1, 2]), (true, vec![1, 2])]);
}

#[test]
fn the_last_message_of_a_publisher_that_ends_or_dies_is_not_lost() {
    for (dies, earlier) in [(false, 0), (true, 0), (false, 1), (true, 1)] {
        explore(3, move || {
            let (publisher, subscriber, mut broker) = pair();
            publish(&publisher, SMALL, 1..=earlier);
            account(&subscriber, [], 0);
            let end = || {
                publish(&publisher, SMALL, [earlier + 1]);
                if dies { broker.bury(0) } else { drop(publisher) }
            };
            assert_eq!(
                account(&subscriber, race(|| next(&subscriber), end).0, earlier),
                [earlier + 1]
            );
        });
    }
}

#[test]
fn a_subscriber_that_stops_at_any_step_costs_the_others_nothing() {
    explore_stops(1, |fate| {
        let (publisher, frozen, mut broker) = pair();
        let other = broker.subscriber();
        publish(&publisher, BLOCK, [1]);
        assert_eq!(next(&other), Some((1, 0)));
        other.arm().unwrap();
        let read_and_sleep = || {
            next(&frozen);
            frozen.arm().unwrap();
        };
        race(|| fate.run(read_and_sleep), || publish(&publisher, BLOCK, 2..=3));
        forget(frozen);
        assert!(is_readable(&other));
        assert_eq!(account(&other, [], 1), [2, 3]);
    });
}

#[test]
fn svcd_frees_a_dead_log_but_for_what_is_pinned() {
    let outcomes = explore(3, || {
        let (publisher, subscriber, mut broker) = pair();
        publish(&publisher, BLOCK, 1..=2);
        broker.bury(0);
        sys::sleep(Duration::from_secs(2));
        let (first, ()) = race(|| subscriber.try_receive().unwrap(), || broker.topics.tick());
        assert_eq!(next(&subscriber), None);
        (first.as_ref().map(number), subscriber.missed())
    });
    assert_eq!(outcomes, [(None, 2), (Some(1), 1)]);
}
