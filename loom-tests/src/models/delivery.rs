//! Messages arrive whole, once and in order, and their memory is reused only afterwards.

use crate::explore::{explore, race};
use crate::fixture::{Kind, LARGE, SMALL, World, spin};

/// With NC=1 a lane has two slots and two messages' worth of buffers, so the third
/// message reuses the memory of the first.
fn stream(len: usize) {
    explore(2, move || {
        let world = World::new(1, 1);
        let (mut client, mut target, _) = world.attach();
        client.submit(Kind::Post, len, 1);
        let (received, ()) = race(
            || [(); 3].map(|()| target.serve_next()),
            move || {
                for byte in [2, 3] {
                    let loan = spin(|| client.try_loan(len).ok());
                    client.send(loan, Kind::Post, byte).unwrap();
                }
            },
        );
        assert_eq!(received, [1, 2, 3]);
        assert!(target.take().is_none());
        assert_eq!(world.in_use(), 0);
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
fn a_post_that_comes_in_the_middle_of_a_turn_is_whole() {
    for len in [SMALL, LARGE] {
        explore(2, move || {
            let (mut client, mut target, _) = World::new(1, 1).attach();
            let (received, _) =
                race(|| target.serve_within_turn(), move || client.submit(Kind::Post, len, 7));
            assert_eq!(received, 7);
        });
    }
}

#[test]
fn a_held_post_keeps_its_bytes_while_later_ones_lap_it() {
    explore(2, || {
        let world = World::new(2, 2);
        let (mut client, mut target, _) = world.attach();
        client.submit(Kind::Post, LARGE, 1);
        let held = target.take().unwrap();
        for byte in [2, 3] {
            client.submit(Kind::Post, LARGE, byte);
            target.serve_next();
        }
        client.submit(Kind::Post, LARGE, 4);
        let (received, ()) = race(
            || [target.serve_next(), target.serve_next(), target.serve(held)],
            move || {
                let loan = spin(|| client.try_loan(LARGE).ok());
                client.send(loan, Kind::Post, 5).unwrap();
            },
        );
        assert_eq!(received, [4, 5, 1]);
        assert_eq!(world.in_use(), 0);
    });
}

#[test]
fn each_call_gets_its_own_reply() {
    for len in [SMALL, LARGE - 1, LARGE] {
        explore(2, move || {
            let world = World::new(1, 1);
            let (mut client, mut target, _) = world.attach();
            let (replies, requests) = race(
                || {
                    [10, 20, 30].map(|byte| {
                        let call = client.submit(Kind::Call, len, byte);
                        let reply = client.collect(call).unwrap();
                        client.release(call).unwrap();
                        reply
                    })
                },
                move || [(); 3].map(|()| target.serve_next()),
            );
            assert_eq!((requests, replies), ([10, 20, 30], [11, 21, 31]));
            assert_eq!(world.in_use(), 0);
        });
    }
}

#[test]
fn an_abandoned_call_is_delivered_and_then_freed() {
    explore(3, || {
        let world = World::new(1, 1);
        let (mut client, mut target, _) = world.attach();
        let call = client.submit(Kind::Call, LARGE, 10);
        let ((), request) = race(
            || {
                client.abandon(call);
                let loan = client.loan(LARGE);
                client.release(loan).unwrap();
            },
            move || target.serve_next(),
        );
        assert_eq!((request, world.in_use()), (10, 0));
    });
}

/// The pool has room throughout, so only the watermark keeps the client out of the slot.
#[test]
fn the_oldest_of_several_posts_is_overwritten_only_after_its_release() {
    let reuses = explore(2, || {
        let (mut client, mut target, _) = World::new(3, 1).attach();
        // The ring has four slots. The target keeps the first post and the last.
        let [oldest, second, third, _kept] = [1, 2, 3, 4].map(|byte| {
            let post = client.submit(Kind::Post, SMALL, byte);
            let request = target.take().unwrap();
            if byte == 2 || byte == 3 {
                target.serve(request);
            }
            (post.slot, request)
        });
        let post = || {
            client.unconfirmed();
            client.submit(Kind::Post, SMALL, 5).slot
        };
        let (slot, received) = race(post, move || target.serve(oldest.1));
        assert_eq!(received, 1);
        assert!([oldest.0, second.0, third.0].contains(&slot));
        slot == oldest.0
    });
    assert_eq!(reuses, [false, true]);
}
