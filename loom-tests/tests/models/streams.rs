//! Streams. In a model, two items can wait to be read.

use std::task::Poll;
use std::time::Duration;

use crate::fixture::*;

/// A stream in which the target has sent items 1 to `sent`.
fn open<'a>(client: &'a Client, target: &'a Target, sent: u8) -> (Replies<'a>, ReplyStream<'a>) {
    let replies = client.stream(&[0]).unwrap();
    let mut stream = target.receive().unwrap().stream().unwrap();
    (1..=sent).for_each(|byte| stream.send(&[byte]).unwrap());
    (replies, stream)
}

#[test]
fn items_wake_their_caller_and_come_before_the_end() {
    explore(3, || {
        let ([client], target, _svcd) = elastic_site(1, 1);
        let (replies, mut stream) = open(&client, &target, 0);
        let send = || stream.send(&[1; HUGE]).and_then(|()| stream.finish()).unwrap();
        assert_eq!(race(|| Vec::from_iter(replies.map(outcome)), send).0, [Ok(1)]);
    });
}

#[test]
fn a_caller_that_makes_room_wakes_the_target_and_keeps_its_item() {
    for len in [SMALL, HUGE] {
        explore(3, move || {
            let ([client], target, _svcd) = elastic_site(1, 2);
            let (mut replies, mut stream) = open(&client, &target, 0);
            (1..=2).for_each(|byte| stream.send(&vec![byte; len]).unwrap());
            let (first, ()) =
                race(|| outcome(replies.next().unwrap()), || stream.send(&vec![3; len]).unwrap());
            stream.finish().unwrap();
            assert_eq!((first, Vec::from_iter(replies.map(outcome))), (Ok(1), vec![Ok(2), Ok(3)]));
        });
    }
}

#[test]
fn an_armed_target_hears_of_room_and_an_armed_caller_of_an_item() {
    explore(2, || {
        let ([client], target, _svcd) = elastic_site(1, 1);
        let (mut replies, mut stream) = open(&client, &target, 2);
        let read = || {
            [(); 3].map(|()| {
                loop {
                    if let Poll::Ready(item) = replies.try_next().unwrap() {
                        break byte(&item.unwrap());
                    }
                    client.arm().unwrap();
                    until_readable(&client);
                }
            })
        };
        let send = || {
            while !stream.try_send(&[3]).unwrap() {
                assert_idle(&target);
                target.arm().unwrap();
                until_readable(&target);
            }
        };
        assert_eq!(race(read, send).0, [1, 2, 3]);
    });
}

#[test]
fn a_cancel_wakes_a_target_that_waits_for_room() {
    explore(3, || {
        let ([client], target, _svcd) = elastic_site(1, 1);
        let (replies, mut stream) = open(&client, &target, 2);
        assert!(matches!(race(|| drop(replies), || stream.send(&[3])).1, Err(Error::Cancelled)));
    });
}

#[test]
fn a_read_that_races_ct_gets_its_item_or_254_and_the_target_agrees() {
    let reads = explore(3, || {
        let ([client], target, mut svcd) = elastic_site(1, 1);
        let (mut replies, mut stream) = open(&client, &target, 1);
        let overdue = svcd.awaited();
        let (read, expired) = race(|| outcome(replies.next().unwrap()), || svcd.expire(overdue));
        assert_eq!((read.is_err(), stream.send(&[2]).is_err()), (expired, expired));
        read
    });
    assert_eq!(reads, [Ok(1), Err(254)]);
}

#[test]
fn ct_wakes_a_target_that_waits_for_room_and_frees_the_element() {
    explore(1, || {
        let ([client], target, mut svcd) = elastic_site(1, 1);
        let (mut replies, mut stream) = open(&client, &target, 2);
        // So that svcd has already told the target of the lane's queue.
        [Duration::ZERO, CT / 2].into_iter().for_each(|time| svcd.tick(time));
        assert_idle(&target);
        assert_eq!(race(|| stream.send(&[3]).map_err(response), || svcd.tick(CT)).0, Err(254));
        drop(stream);
        svcd.tick(CT);
        assert!(svcd.in_use() == 0 && !svcd.trim());
        assert_eq!(outcome(replies.next().unwrap()), Err(254));
    });
}

#[test]
fn a_dead_targets_items_come_whole_and_then_148() {
    let streams = explore_stops(1, |fate| {
        let ([client], target, svcd) = elastic_site(1, 1);
        let (replies, mut stream) = open(&client, &target, 0);
        let die = || {
            fate.run(|| stream.send(&[1; HUGE]).unwrap());
            svcd.end(Life::Dead);
        };
        race(|| Vec::from_iter(replies.map(outcome)), die).0
    });
    assert_eq!(streams, [vec![Ok(1), Err(148)], vec![Err(148)]]);
}

#[test]
fn a_thread_that_receives_passes_on_the_ring_for_a_stream() {
    explore(1, || {
        let ([client], target, _svcd) = elastic_site(2, 1);
        let target = target.share().unwrap();
        let mut replies = client.stream(&[0]).unwrap();
        let mut stream = target.receive().unwrap().stream().unwrap();
        (1..=2).for_each(|byte| stream.send(&[byte]).unwrap());
        let read = || {
            assert_eq!([(); 3].map(|()| outcome(replies.next().unwrap())), [Ok(1), Ok(2), Ok(3)]);
            post(&client, SMALL, 9);
        };
        assert_eq!(
            race3(read, || stream.send(&[3]).unwrap(), || byte(&target.receive().unwrap())).2,
            9
        );
    });
}

#[test]
fn one_thread_waits_for_a_message_or_for_room() {
    explore(2, || {
        let ([client], target, _svcd) = elastic_site(1, 1);
        let (client, target) = (client.share().unwrap(), target.share().unwrap());
        let mut replies = client.stream(&[0]).unwrap();
        let mut stream = target.receive().unwrap().stream().unwrap();
        (1..=2).for_each(|byte| stream.send(&[byte]).unwrap());
        let send = || {
            while !stream.try_send(&[3]).unwrap() {
                assert!(target.receive_or_room(&[&stream], CT).unwrap().is_none());
            }
        };
        let read = || [(); 3].map(|()| outcome(replies.next().unwrap()));
        assert_eq!(race(read, send).0, [Ok(1), Ok(2), Ok(3)]);
    });
}
