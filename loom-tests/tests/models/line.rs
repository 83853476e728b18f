//! Senders that wait for room all get it, with no timer and no help from svcd.

use crossmem_on_loom::sys::let_timers_run_out;

use crate::fixture::*;

/// How a sender that is refused passes the time.
const WAYS_TO_POST: [fn(Client, u8); 3] = [
    |client, byte| client.post(&[byte]).unwrap(),
    |client, byte| {
        while client.try_post(&[byte]).is_err() {
            client.arm().unwrap();
            until_readable(&client);
        }
    },
    |client, byte| {
        let client = client.share().unwrap();
        block_on(&client.driver().unwrap(), client.post_async(&[byte])).unwrap();
    },
];

#[test]
fn a_release_wakes_a_sender_that_has_filled_the_pool() {
    for wait_and_post in WAYS_TO_POST {
        explore(2, move || {
            let ([client], target, _) = site(1, 1);
            post(&client, SMALL, 1);
            let (received, ()) =
                race(|| [(); 2].map(|()| receive(&target)), || wait_and_post(client, 2));
            assert_eq!(received, [1, 2]);
        });
    }
}

#[test]
fn a_release_wakes_a_sender_with_nothing_queued() {
    for wait_and_post in WAYS_TO_POST {
        explore(2, move || {
            let ([first, second], target, _) = site(1, 1);
            post(&first, SMALL, 1);
            let (received, ()) =
                race(|| [(); 2].map(|()| receive(&target)), || wait_and_post(second, 2));
            assert_eq!(received, [1, 2]);
        });
    }
}

/// The target returns a post's quota a moment before its slot, and keeps the next post.
#[test]
fn a_release_wakes_a_sender_that_waits_for_a_slot() {
    explore(2, || {
        let ([client], target, mut svcd) = site(2, 1);
        // Between them, these fill the lane's four slots.
        (0..2).for_each(|_| keep_expired_loan(&client, &mut svcd));
        let [oldest, _kept] = [1, 2].map(|byte| {
            post(&client, SMALL, byte);
            target.receive().unwrap()
        });
        let (received, ()) =
            race(|| [serve(oldest), receive(&target)], || client.post(&[3]).unwrap());
        assert_eq!(received, [1, 3]);
    });
}

/// A cancelled loan never passes through the target, which must still hear of the room.
#[test]
fn a_cancelled_loan_wakes_another_client_that_sleeps_for_room() {
    for target_has_heard in [false, true] {
        explore(2, move || {
            let ([holder, waiter], target, _) = site(1, 1);
            let loan = holder.try_loan(SMALL).unwrap();
            join_line(&waiter);
            if target_has_heard {
                assert_idle(&target);
            }
            let cancel_then_post = || {
                drop(loan);
                until_readable(&waiter);
                post(&waiter, SMALL, 1);
            };
            assert_eq!(race(|| receive(&target), cancel_then_post).0, 1);
        });
    }
}

#[test]
fn a_cancelled_loan_reaches_another_client_that_is_falling_asleep() {
    explore(1, || {
        let ([holder, waiter], target, _) = site(1, 1);
        let loan = holder.try_loan(SMALL).unwrap();
        assert_eq!(race3(|| receive(&target), || waiter.post(&[1]).unwrap(), || drop(loan)).0, 1);
    });
}

#[test]
fn two_senders_that_wait_for_one_element_both_get_it() {
    let orders = explore(0, || {
        let ([first, second, third], target, _) = site(1, 1);
        post(&first, SMALL, 1);
        let serve_all = || [(); 3].map(|()| receive(&target));
        race3(|| second.post(&[2]).unwrap(), || third.post(&[3]).unwrap(), serve_all).2
    });
    assert!(orders.iter().all(|order| matches!(order, [1, 2, 3] | [1, 3, 2])), "{orders:?}");
}

#[test]
fn senders_that_sleep_for_room_are_woken_in_order() {
    explore(1, || {
        let ([first, second, third], target, _) = site(1, 1);
        post(&first, SMALL, 1);
        let request = target.receive().unwrap();
        for sender in [&third, &second] {
            join_line(sender);
            assert_idle(&target);
        }
        let serve_all = || [serve(request), receive(&target), receive(&target)];
        let post_in_order = || (post_when_woken(&third, 3), post_when_woken(&second, 2));
        assert_eq!(race(serve_all, post_in_order).0, [1, 3, 2]);
    });
}

#[test]
fn a_newcomer_keeps_no_sleeper_from_its_room() {
    explore(1, || {
        let ([holder, sleeper, newcomer], target, _) = site(1, 1);
        let loan = holder.try_loan(SMALL).unwrap();
        join_line(&sleeper);
        assert_idle(&target);
        drop(loan);
        assert_idle(&target);
        let (.., received) = race3(
            || post_when_woken(&sleeper, 1),
            || newcomer.post(&[2]).unwrap(),
            || [(); 2].map(|()| receive(&target)),
        );
        assert_eq!(received, [1, 2]);
    });
}

/// The first to be woken has lost interest by then.
#[test]
fn a_sender_that_leaves_the_line_passes_the_room_on() {
    explore(1, || {
        let ([first, leaver, waiter], target, _) = site(1, 1);
        post(&first, SMALL, 1);
        let request = target.receive().unwrap();
        join_line(&leaver);
        assert_idle(&target);
        let_timers_run_out();
        let leave_then_wait = || {
            leaver.arm().unwrap();
            waiter.post(&[2]).unwrap();
        };
        assert_eq!(race(|| [serve(request), receive(&target)], leave_then_wait).0, [1, 2]);
    });
}
