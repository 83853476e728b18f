//! A party stops for good, at each of its shared writes in turn. The others finish, see
//! no torn or unpublished message, and get the whole pool back.
//!
//! What the kernel and svcd do about a death runs on the dead party's thread, because
//! the kernel orders it after that party's last write.

use std::mem::forget;

use crossmem_on_loom::sys::has_stopped;

use crate::fixture::*;

#[test]
fn a_dead_client_leaves_what_it_published_and_no_quota() {
    let outcomes = explore_stops(1, |fate| {
        let ([client, heir], target, mut svcd) = site(2, 2);
        post(&client, LARGE, 1);
        let (mut is_sent, mut received) = (false, vec![receive(&target)]);
        let die = || {
            fate.run(|| {
                post(&client, LARGE, 2);
                is_sent = true;
            });
            svcd.bury_client();
        };
        let serve_to_the_end = || loop {
            let has_died = target.clients().len() == 1;
            received.extend(std::iter::from_fn(|| try_receive(&target)));
            if has_died {
                break;
            }
            target.arm().unwrap();
            if target.clients().len() == 2 {
                until_readable(&target);
            }
        };
        race(die, serve_to_the_end);
        assert_idle(&target);
        assert_pool_is_whole(&heir, 2);
        (is_sent, received)
    });
    // A send that never returned may have published.
    assert_eq!(outcomes, [(false, vec![1]), (false, vec![1, 2]), (true, vec![1, 2])]);
}

/// It may stop while it revokes its rival's lease, or claims a place in line.
#[test]
fn a_client_that_freezes_for_good_in_admission_holds_up_no_rival() {
    let admissions = explore_stops(1, |fate| {
        let ([frozen, rival], _target, mut svcd) = site(1, 1);
        drop(rival.try_loan(LARGE).unwrap());
        let mut is_admitted = false;
        let ((), rivals) = race(
            || fate.run(|| is_admitted = frozen.try_loan(LARGE).map(forget).is_ok()),
            || rival.try_loan(LARGE).ok(),
        );
        let rival_is_admitted = rivals.map(drop).is_some();
        assert!(!(is_admitted && rival_is_admitted), "the pool was exceeded");
        svcd.time_out();
        assert_pool_is_whole(&rival, 1);
        rival_is_admitted
    });
    assert_eq!(admissions, [false, true]);
}

#[test]
fn a_client_that_freezes_for_good_in_a_call_loses_its_quota_to_ct() {
    let requests = explore_stops(2, |fate| {
        let ([frozen, heir], target, mut svcd) = site(1, 1);
        let loan = filled(&frozen, LARGE, 10);
        let ((), early) =
            race(|| fate.run(|| forget(loan.call().unwrap())), || try_receive(&target));
        let request = early.or_else(|| try_receive(&target));
        svcd.time_out();
        assert_pool_is_whole(&heir, 1);
        request
    });
    assert_eq!(requests, [None, Some(10)]);
}

/// The target does not look again, so its closing of the account hides no leak.
#[test]
fn a_client_that_dies_with_a_reply_leaves_no_quota() {
    explore_stops(2, |fate| {
        let ([client, heir], target, mut svcd) = site(1, 1);
        let pending = call(&client, LARGE, 10);
        let request = target.receive().unwrap();
        let die = || {
            fate.run(|| assert_eq!(outcome(pending.wait()), Ok(11)));
            svcd.bury_client();
        };
        race(die, || serve(request));
        svcd.tick(CT);
        assert_pool_is_whole(&heir, 1);
    });
}

#[test]
fn a_dead_target_leaves_a_whole_reply_or_none() {
    let outcomes = explore_stops(2, |fate| {
        let ([client], target, svcd) = site(2, 2);
        post(&client, SMALL, 1);
        let pending = call(&client, LARGE, 10);
        let ((reply, is_flushed), finished) = race(
            || (outcome(pending.wait()), client.flush().is_ok()),
            || {
                fate.run(|| assert_eq!([receive(&target), receive(&target)], [1, 10]));
                svcd.end(Life::Dead);
                !has_stopped()
            },
        );
        assert!(!finished || (is_flushed, reply) == (true, Ok(11)), "finished work was lost");
        (is_flushed, reply)
    });
    assert_eq!(outcomes, [(false, Err(148)), (true, Ok(11)), (true, Err(148))]);
}

/// The client finishes with no svcd at all, and only then does the next one start.
#[test]
fn an_svcd_that_dies_in_a_timeout_leaves_one_verdict() {
    let replies = explore_stops(2, |fate| {
        let ([client], target, mut svcd) = site(1, 1);
        let pending = call(&client, LARGE, 10);
        receive(&target);
        let overdue = svcd.awaited();
        let collect = || {
            let reply = pending.wait().map_err(response)?;
            let byte = byte(&reply);
            reply.release().expect("a reply that was in time has expired");
            Ok(byte)
        };
        let time_out = || {
            svcd.expire(overdue);
            svcd.reclaim();
        };
        let (reply, ()) = race(collect, || fate.run(time_out));
        svcd.time_out();
        assert_lane_works(&client, &target, &mut svcd);
        reply
    });
    assert_eq!(replies, [Ok(11), Err(254)]);
}

#[test]
fn the_next_svcd_finishes_the_reclaim_of_one_that_died() {
    let admissions = explore_stops(1, |fate| {
        let ([frozen, heir], _target, mut svcd) = site(1, 1);
        let _loan = frozen.try_loan(LARGE).unwrap();
        svcd.tick(CT);
        let (loan, ()) = race(|| heir.try_loan(LARGE).ok(), || fate.run(|| svcd.tick(CT)));
        let is_admitted = loan.map(drop).is_some();
        svcd.time_out();
        assert_pool_is_whole(&heir, 1);
        is_admitted
    });
    assert_eq!(admissions, [false, true]);
}

#[test]
fn an_svcd_that_dies_in_a_trim_spares_the_next_post() {
    for restarts in [false, true] {
        explore_stops(1, move |fate| {
            let ([client], target, mut svcd) = site(1, 1);
            post(&client, SMALL, 1);
            receive(&target);
            let trim = || {
                fate.run(|| _ = svcd.trim());
                restarts.then(|| svcd.trim())
            };
            race(|| post(&client, SMALL, 2), trim);
            assert_eq!(receive(&target), 2);
            assert_lane_works(&client, &target, &mut svcd);
        });
    }
}
