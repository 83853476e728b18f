//! Many messages in one element or record, and many under one guard.

use crate::fixture::*;
use crate::topic_fixture::{next, pair};

/// Serves what there is, and gives each message's byte.
fn read_batch(mut first: Request<'_>) -> Vec<u8> {
    first.batch(usize::MAX).map(byte).collect()
}

#[test]
fn a_batch_keeps_its_slot_until_its_last_message_is_read() {
    let outcomes = explore(3, || {
        let ([client], target, mut svcd) = site(1, 1);
        // The next loan can then only be in the batch's slot.
        keep_expired_loan(&client, &mut svcd);
        client.post_batch(&[[1], [2], [3]]).unwrap();
        let [first, second] = [(); 2].map(|()| target.receive().unwrap());
        let read = || (read_batch(second), serve(first));
        let (bytes, has_room) = race(read, || client.try_post(&[4; 48]).is_ok());
        assert_eq!(bytes, (vec![2, 3], 1));
        has_room
    });
    assert_eq!(outcomes, [false, true]);
}

/// The target never looks again, and the count that the flush waits for is passed in one step.
#[test]
fn releasing_gathered_posts_ends_a_flush() {
    explore(3, || {
        let ([client], target, _) = site(3, 1);
        (1..=3).for_each(|byte| post(&client, SMALL, byte));
        let read = || read_batch(target.receive().unwrap());
        assert_eq!(race(|| client.flush().unwrap(), read).1, [1, 2, 3]);
    });
}

#[test]
fn gathered_posts_free_their_slots_while_an_older_one_is_held() {
    explore(2, || {
        let ([client], target, _) = site(3, 1);
        (1..=3).for_each(|byte| post(&client, SMALL, byte));
        let [_oldest, next] = [(); 2].map(|()| target.receive().unwrap());
        // Of four slots, one is free. The second loan needs one of theirs.
        let refill = || [(); 2].map(|()| client.loan(SMALL).unwrap()).map(|mut loan| loan.fill(9));
        assert_eq!(race(|| read_batch(next), refill).0, [2, 3]);
    });
}

#[test]
fn a_post_that_races_ct_is_gathered_only_if_it_was_in_time() {
    let outcomes = explore(2, || {
        let ([client], target, mut svcd) = site(2, 1);
        post(&client, SMALL, 1);
        let (first, loan) = (target.receive().unwrap(), filled(&client, SMALL, 2));
        let overdue = svcd.awaited();
        let (sent, _, mut bytes) =
            race3(|| loan.post().is_ok(), || svcd.expire(overdue), || read_batch(first));
        bytes.extend((0..2).filter_map(|_| try_receive(&target)));
        assert_eq!(bytes, if sent { &[1, 2][..] } else { &[1] });
        sent
    });
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn a_subscriber_sees_all_of_a_batch_or_none() {
    let outcomes = explore(3, || {
        let (publisher, subscriber, _broker) = pair();
        publisher.publish(&[1]).unwrap();
        let first = subscriber.receive().unwrap();
        let read = || Vec::from_iter(subscriber.batch(&first, usize::MAX).map(byte));
        let (bytes, ()) = race(read, || publisher.publish_batch(&[[2], [3]]).unwrap());
        let rest = std::iter::from_fn(|| next(&subscriber)).map(|sample| sample.0);
        assert!(bytes.iter().copied().chain(rest).eq(1..=3));
        bytes.len()
    });
    assert!(outcomes.into_iter().eq([1, 3]));
}
