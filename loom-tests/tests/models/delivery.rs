//! Messages arrive whole, once and in order, and their memory is reused only afterwards.

use crate::fixture::*;

fn spin_to_receive(target: &Target) -> u8 {
    spin(|| try_receive(target))
}

fn spin_to_post(client: &Client, len: usize, byte: u8) {
    spin(|| client.try_post(&vec![byte; len]).ok());
}

/// With NC=1 a lane has two slots and two messages' worth of buffers, so the third
/// message reuses the memory of the first.
fn stream(len: usize) {
    explore(2, move || {
        let ([client], target, mut svcd) = site(1, 1);
        post(&client, len, 1);
        let (received, _) = race(
            || [(); 3].map(|()| spin_to_receive(&target)),
            || [2, 3].map(|byte| spin_to_post(&client, len, byte)),
        );
        assert_eq!(received, [1, 2, 3]);
        assert_idle(&target);
        assert_eq!(svcd.in_use(), 0);
    });
}

#[test]
fn inline_posts_wrap_the_ring() {
    stream(SMALL);
}

#[test]
fn large_posts_reuse_buffers() {
    stream(LARGE);
}

/// It can come between the look for a small post and the look for any message.
#[test]
fn a_post_that_comes_in_the_middle_of_a_burst_is_whole() {
    for len in [SMALL, LARGE] {
        explore(2, move || {
            let ([client], target, _) = site(2, 1);
            post(&client, SMALL, 1);
            receive(&target);
            assert_eq!(race(|| spin_to_receive(&target), || post(&client, len, 7)).0, 7);
        });
    }
}

#[test]
fn a_held_post_keeps_its_bytes_while_later_ones_lap_it() {
    explore(2, || {
        let ([client], target, mut svcd) = site(2, 2);
        post(&client, LARGE, 1);
        let held = target.receive().unwrap();
        for byte in [2, 3] {
            post(&client, LARGE, byte);
            receive(&target);
        }
        post(&client, LARGE, 4);
        let (received, ()) = race(
            || [receive(&target), spin_to_receive(&target), serve(held)],
            || spin_to_post(&client, LARGE, 5),
        );
        assert_eq!((received, svcd.in_use()), ([4, 5, 1], 0));
    });
}

#[test]
fn each_call_gets_its_own_reply() {
    for len in [SMALL, LARGE - 1, LARGE] {
        explore(2, move || {
            let ([client], target, mut svcd) = site(1, 1);
            let ask = |byte| {
                let mut pending = call(&client, len, byte);
                outcome(spin(|| pending.try_wait().transpose())).unwrap()
            };
            let (replies, requests) =
                race(|| [10, 20, 30].map(ask), || [(); 3].map(|()| spin_to_receive(&target)));
            assert_eq!((requests, replies, svcd.in_use()), ([10, 20, 30], [11, 21, 31], 0));
        });
    }
}

#[test]
fn an_abandoned_call_is_delivered_and_then_freed() {
    explore(3, || {
        let ([client], target, mut svcd) = site(1, 1);
        let pending = call(&client, LARGE, 10);
        let abandon_then_loan = || {
            drop(pending);
            drop(client.loan(LARGE).unwrap());
        };
        let ((), request) = race(abandon_then_loan, || receive(&target));
        assert_eq!((request, svcd.in_use()), (10, 0));
    });
}

/// The pool has room throughout, so only the watermark keeps the client out of the slot.
#[test]
fn the_oldest_of_several_posts_is_overwritten_only_after_its_release() {
    let reuses = explore(2, || {
        let ([client], target, _) = site(3, 1);
        // The ring has four slots. The target keeps the first post and the last.
        let [oldest, _, _, _kept] = [1, 2, 3, 4].map(|byte| {
            post(&client, SMALL, byte);
            Some(target.receive().unwrap()).filter(|_| byte == 1 || byte == 4)
        });
        let oldest = oldest.unwrap();
        let place = oldest.as_ptr();
        let loan = || {
            client.unconfirmed();
            filled(&client, SMALL, 5)
        };
        let (loan, received) = race(loan, || serve(oldest));
        assert_eq!(received, 1);
        loan.as_ptr() == place
    });
    assert_eq!(reuses, [false, true]);
}
