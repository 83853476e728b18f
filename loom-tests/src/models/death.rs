//! A party stops for good, at each of its shared writes in turn. The others finish, see
//! no torn or unpublished message, and get the whole pool back.
//!
//! What the kernel and svcd do about a death runs on the dead party's thread, because
//! the kernel orders it after that party's last write.

use crate::explore::{explore_stops, race};
use crate::fixture::{Kind, LARGE, Life, Refusal, SMALL, World};
use crate::sys::has_stopped;

#[test]
fn a_dead_client_leaves_what_it_published_and_no_quota() {
    let outcomes = explore_stops(1, |fate| {
        let world = World::new(2, 2);
        let ([mut client, mut heir], mut target, mut svcd) = world.attach_two();
        let mut sent = 0;
        let ((), received) = race(
            || {
                fate.run(|| {
                    for (kind, byte) in [(Kind::Post, 1), (Kind::Call, 2)] {
                        client.submit(kind, LARGE, byte);
                        sent += 1;
                    }
                });
                client.hang_up();
                svcd.reclaim_from_departed();
            },
            move || Vec::from_iter(std::iter::from_fn(|| target.serve_while_clients_live())),
        );
        // svcd's next tick. The account is still open, so closing it hides no leak.
        svcd.reclaim_from_departed();
        world.assert_pool_is_whole(&mut heir);
        (sent, received)
    });
    // A send that never returned may have published.
    let legal = [(0, vec![]), (0, vec![1]), (1, vec![1]), (1, vec![1, 2]), (2, vec![1, 2])];
    assert_eq!(outcomes, legal);
}

/// It may stop while it revokes its rival's lease, or claims a place in line.
#[test]
fn a_client_that_freezes_for_good_in_admission_holds_up_no_rival() {
    let admissions = explore_stops(1, |fate| {
        let world = World::new(1, 1);
        let ([mut frozen, mut rival], _, mut svcd) = world.attach_two();
        let loan = rival.try_loan(LARGE).unwrap();
        rival.release(loan).unwrap();
        let mut is_admitted = false;
        let ((), (rivals, mut rival)) = race(
            || fate.run(|| is_admitted = frozen.try_loan(LARGE).is_ok()),
            move || (rival.try_loan(LARGE).ok(), rival),
        );
        assert!(!(is_admitted && rivals.is_some()), "the pool was exceeded");
        rivals.into_iter().for_each(|loan| rival.release(loan).unwrap());
        svcd.time_out();
        world.assert_pool_is_whole(&mut rival);
        rivals.is_some()
    });
    assert_eq!(admissions, [false, true]);
}

#[test]
fn a_client_that_freezes_for_good_in_a_call_loses_its_quota_to_ct() {
    let requests = explore_stops(2, |fate| {
        let world = World::new(1, 1);
        let ([mut frozen, mut heir], mut target, mut svcd) = world.attach_two();
        let loan = frozen.try_loan(LARGE).unwrap();
        let ((), (early, mut target)) = race(
            || fate.run(|| frozen.send(loan, Kind::Call, 10).unwrap()),
            move || (target.try_serve(), target),
        );
        let request = early.or_else(|| target.try_serve());
        svcd.time_out();
        world.assert_pool_is_whole(&mut heir);
        request
    });
    assert_eq!(requests, [None, Some(10)]);
}

#[test]
fn a_client_that_dies_with_a_reply_leaves_no_quota() {
    explore_stops(2, |fate| {
        let world = World::new(1, 1);
        let ([mut client, mut heir], mut target, mut svcd) = world.attach_two();
        let call = client.submit(Kind::Call, LARGE, 10);
        let die = || {
            fate.run(|| {
                assert!(client.sleep_for_answer(call));
                assert_eq!(client.collect(call), Ok(11));
                client.release(call).unwrap();
            });
            client.hang_up();
            svcd.reclaim_from_departed();
        };
        race(die, move || target.serve_next());
        svcd.reclaim_from_departed();
        world.assert_pool_is_whole(&mut heir);
    });
}

#[test]
fn a_dead_target_leaves_a_whole_reply_or_none() {
    let outcomes = explore_stops(2, |fate| {
        let (mut client, mut target, svcd) = World::new(2, 2).attach();
        client.submit(Kind::Post, SMALL, 1);
        let call = client.submit(Kind::Call, LARGE, 10);
        let (outcome, finished) = race(
            || {
                let reply = client.sleep_for_answer(call).then(|| client.collect(call).unwrap());
                (client.flush(), reply)
            },
            move || {
                fate.run(|| assert_eq!([target.serve_next(), target.serve_next()], [1, 10]));
                svcd.end(Life::Dead);
                !has_stopped()
            },
        );
        assert!(!finished || outcome == (true, Some(11)), "finished work was lost");
        outcome
    });
    assert_eq!(outcomes, [(false, None), (true, None), (true, Some(11))]);
}

/// The client finishes with no svcd at all, and only then does the next one start.
#[test]
fn an_svcd_that_dies_in_a_timeout_leaves_one_verdict() {
    let replies = explore_stops(2, |fate| {
        let world = World::new(1, 1);
        let (mut client, mut target, mut svcd) = world.attach();
        let call = client.submit(Kind::Call, LARGE, 10);
        target.serve_next();
        let overdue = svcd.awaited();
        let ((reply, released), mut svcd) = race(
            || (client.collect(call), client.release(call)),
            move || {
                fate.run(|| {
                    svcd.expire(overdue);
                    svcd.reclaim();
                });
                svcd
            },
        );
        assert_eq!(reply.err(), released.err());
        svcd.time_out();
        world.assert_lane_works(&mut client, &mut target);
        reply.map_err(|refusal| assert_eq!(refusal, Refusal::Expired)).ok()
    });
    assert_eq!(replies, [None, Some(11)]);
}

#[test]
fn the_next_svcd_finishes_the_reclaim_of_one_that_died() {
    let admissions = explore_stops(1, |fate| {
        let world = World::new(1, 1);
        let ([mut frozen, mut heir], _, mut svcd) = world.attach_two();
        frozen.try_loan(LARGE).unwrap();
        let (loan, mut svcd) = race(
            || heir.try_loan(LARGE).ok(),
            move || {
                fate.run(|| svcd.time_out());
                svcd
            },
        );
        svcd.time_out();
        loan.into_iter().for_each(|loan| heir.release(loan).unwrap());
        world.assert_pool_is_whole(&mut heir);
        loan.is_some()
    });
    assert_eq!(admissions, [false, true]);
}

#[test]
fn an_svcd_that_dies_in_a_trim_spares_the_next_post() {
    for restarts in [false, true] {
        explore_stops(1, move |fate| {
            let world = World::new(1, 1);
            let (mut client, mut target, mut svcd) = world.attach();
            client.submit(Kind::Post, SMALL, 1);
            target.serve_next();
            let trim = move || {
                fate.run(|| _ = svcd.trim());
                restarts.then(|| svcd.trim())
            };
            race(|| client.submit(Kind::Post, SMALL, 2), trim);
            assert_eq!(target.receive_and_serve(), 2);
            world.assert_lane_works(&mut client, &mut target);
        });
    }
}
