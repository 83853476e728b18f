//! What only svcd can wake a party for, and its sockets to the target.

use std::mem::forget;
use std::time::Duration;

use crossmem_on_loom::daemon::SupervisedLane;

use crate::fixture::*;

/// Here the target is stopped, and so cannot wake the sender.
#[test]
fn room_that_ct_frees_wakes_a_sender() {
    explore(1, || {
        let ([frozen, waiter], _target, mut svcd) = site(1, 1);
        let _loan = frozen.try_loan(SMALL).unwrap();
        svcd.tick(CT);
        race(|| waiter.post(&[1]).unwrap(), || svcd.tick(CT));
    });
}

#[test]
fn room_that_a_death_frees_wakes_a_sender() {
    explore(2, || {
        let ([dead, waiter], _target, mut svcd) = site(1, 1);
        forget(dead.try_loan(SMALL).unwrap());
        race(|| waiter.post(&[1]).unwrap(), || svcd.bury_client());
    });
}

#[test]
fn a_sender_that_oversleeps_is_woken_at_the_second_look() {
    explore(2, || {
        let ([holder, waiter], _target, mut svcd) = site(1, 1);
        let loan = holder.try_loan(SMALL).unwrap();
        join_line(&waiter);
        drop(loan);
        let wait_then_post = || {
            until_readable(&waiter);
            post(&waiter, SMALL, 1);
        };
        race(wait_then_post, || (0..2).for_each(|_| svcd.tick(Duration::from_millis(250))));
    });
}

#[test]
fn a_post_whose_sender_froze_before_it_rang_is_delivered() {
    let outcomes = explore_stops(1, |fate| {
        let ([frozen], target, mut svcd) = site(1, 1);
        target.receive_timeout(CT).unwrap_err();
        let loan = filled(&frozen, SMALL, 1);
        fate.run(|| loan.post().unwrap());
        let is_published = svcd.on_lane(SupervisedLane::has_queue);
        is_published.then(|| race(|| receive(&target), || svcd.time_out()).0)
    });
    assert_eq!(outcomes, [None, Some(1)]);
}

#[test]
fn a_new_clients_first_post_reaches_the_target() {
    for sleeps in [true, false] {
        explore(2, move || {
            let ([], target, mut svcd) = site(1, 1);
            let take = || if sleeps { receive(&target) } else { spin(|| try_receive(&target)) };
            let connect = || {
                let client = svcd.connect();
                post(&client, SMALL, 1);
                client
            };
            assert_eq!(race(take, connect).0, 1);
        });
    }
}

#[test]
fn a_target_hands_over_to_a_new_svcd_and_loses_no_post() {
    for sleeps in [true, false] {
        explore(2, move || {
            let ([client], target, svcd) = site(1, 1);
            let take = || if sleeps { receive(&target) } else { spin(|| try_receive(&target)) };
            let restart = || {
                let mut svcd = svcd.restart();
                svcd.await_handover();
                post(&client, SMALL, 1);
                svcd
            };
            let (received, mut svcd) = race(take, restart);
            assert_eq!((received, svcd.supervisor.clients()), (1, 1));
            assert_lane_works(&client, &target, &mut svcd);
        });
    }
}

#[test]
fn a_stop_waits_for_a_lane_that_svcd_holds_back_unless_svcd_dies() {
    for svcd_dies in [false, true] {
        explore(2, move || {
            let ([], target, mut svcd) = site(1, 1);
            svcd.use_up_budget();
            let client = svcd.connect();
            post(&client, SMALL, 1);
            target.stopper().stop();
            // It reads the probe. The models' sockets tell no sender of that.
            assert_idle(&target);
            let drain = || Vec::from_iter(std::iter::from_fn(|| target.receive().ok().map(serve)));
            let go_on = || match svcd_dies {
                true => svcd.supervisor.control.socket.shut_down(),
                false => svcd.serve_socket(),
            };
            assert_eq!(race(drain, go_on).0, Vec::from_iter((!svcd_dies).then_some(1)));
        });
    }
}

#[test]
fn a_first_post_that_races_a_stop_is_not_stranded_in_svcd() {
    let outcomes = explore(2, || {
        let ([], target, mut svcd) = site(1, 1);
        svcd.use_up_budget();
        let client = svcd.connect();
        let stop = || {
            target.stopper().stop();
            target.try_receive().is_ok()
        };
        let (is_sent, goes_on) = race(|| client.post(&[1]).is_ok(), stop);
        assert!(goes_on || !is_sent);
        is_sent
    });
    assert_eq!(outcomes, [false, true]);
}
