//! No wake-up is lost. One that is leaves a party blocked, and loom reports a deadlock.

use crate::explore::{explore, race};
use crate::fixture::{Client, Kind, SMALL, Target, World};

/// Under loom, one message puts both ends of a lane in the streaming posture.
fn lane(elements: u32, streaming: bool) -> (Client, Target) {
    let (mut client, mut target, _) = World::new(elements, 1).attach();
    if streaming {
        let call = client.submit(Kind::Call, SMALL, 0);
        target.serve_next();
        client.collect(call).unwrap();
        client.release(call).unwrap();
    }
    (client, target)
}

fn post_wakes_target(streaming: bool) {
    explore(2, move || {
        let (mut client, mut target) = lane(2, streaming);
        let loans = [1, 2].map(|byte| (client.try_loan(SMALL).unwrap(), byte));
        let (received, _) = race(
            || [(); 2].map(|()| target.receive_and_serve()),
            move || loans.map(|(loan, byte)| client.send(loan, Kind::Post, byte).unwrap()),
        );
        assert_eq!(received, [1, 2]);
    });
}

#[test]
fn a_post_wakes_a_target_that_was_awake() {
    post_wakes_target(false);
}

#[test]
fn a_post_wakes_a_target_that_was_streaming() {
    post_wakes_target(true);
}

fn reply_wakes_client(streaming: bool) {
    explore(4, move || {
        let (mut client, mut target) = lane(1, streaming);
        let call = client.submit(Kind::Call, SMALL, 10);
        race(|| client.sleep_for_answer(call), move || target.serve_next());
        assert_eq!(client.collect(call), Ok(11));
    });
}

#[test]
fn a_reply_wakes_a_client_that_was_awake() {
    reply_wakes_client(false);
}

#[test]
fn a_reply_wakes_a_client_that_was_streaming() {
    reply_wakes_client(true);
}

#[test]
fn a_reply_wakes_an_armed_client_that_collects_an_earlier_one() {
    explore(4, || {
        let (mut client, mut target) = lane(2, false);
        let [first, second] = [10, 20].map(|byte| client.submit(Kind::Call, SMALL, byte));
        target.serve_next();
        let wait = || {
            client.arm();
            let is_answered = client.has_answer(second);
            assert_eq!(client.collect(first), Ok(11));
            if !is_answered {
                client.wake();
            }
        };
        race(wait, move || target.serve_next());
        assert_eq!(client.collect(second), Ok(21));
    });
}

/// The target never looks again, as a program may not receive again for long.
#[test]
fn the_last_release_ends_a_flush() {
    explore(3, || {
        let (mut client, mut target) = lane(2, false);
        let posts = [1, 2].map(|byte| client.submit(Kind::Post, SMALL, byte));
        race(
            || {
                assert!(client.flush());
                // A race with the target's reads, unless the flush has waited for them.
                posts.into_iter().for_each(|post| client.fill(post, 0));
            },
            move || [(); 2].map(|()| target.serve_next()),
        );
    });
}

#[test]
fn a_release_wakes_a_sender_that_waits_for_room() {
    explore(2, || {
        let (mut client, mut target) = lane(1, false);
        client.submit(Kind::Post, SMALL, 1);
        let (received, ()) =
            race(|| [(); 2].map(|()| target.receive_and_serve()), move || client.post(2));
        assert_eq!(received, [1, 2]);
    });
}

/// The target returns a post's quota a moment before its slot, and keeps the next post.
#[test]
fn a_release_wakes_a_sender_that_waits_for_a_slot() {
    explore(2, || {
        let (mut client, mut target, mut svcd) = World::new(2, 1).attach();
        // Between them, these fill the lane's four slots.
        (0..2).for_each(|_| client.keep_expired_loan(&mut svcd));
        let [oldest, _kept] = [1, 2].map(|byte| {
            client.submit(Kind::Post, SMALL, byte);
            target.take().unwrap()
        });
        let (received, ()) =
            race(|| [target.serve(oldest), target.receive_and_serve()], move || client.post(3));
        assert_eq!(received, [1, 3]);
    });
}

#[test]
fn a_call_cuts_a_nap_short() {
    explore(3, || {
        let (mut client, mut target) = lane(2, false);
        target.batch_wake_ups();
        let loan = client.try_loan(SMALL).unwrap();
        let call = move || client.send(loan, Kind::Call, 10).unwrap();
        assert_eq!(race(|| target.receive_and_serve(), call).0, 10);
    });
}

/// A cancelled loan never passes through the target, which must still hear of the room.
#[test]
fn a_release_by_one_client_wakes_another_that_sleeps_for_room() {
    explore(2, || {
        let ([mut holder, mut waiter], mut target, _) = World::new(1, 1).attach_two();
        let loan = holder.try_loan(SMALL).unwrap();
        waiter.fall_asleep_for_room();
        let release_then_post = move || {
            holder.release(loan).unwrap();
            waiter.wake();
            waiter.submit(Kind::Post, SMALL, 1);
        };
        assert_eq!(race(|| target.receive_and_serve(), release_then_post).0, 1);
    });
}

#[test]
fn a_release_by_one_client_reaches_another_that_is_falling_asleep() {
    explore(1, || {
        let ([mut holder, mut waiter], mut target, _) = World::new(1, 1).attach_two();
        let loan = holder.try_loan(SMALL).unwrap();
        let clients = move || race(|| waiter.post(1), move || holder.release(loan).unwrap());
        assert_eq!(race(|| target.receive_and_serve(), clients).0, 1);
    });
}
