//! Races against CT. Whoever wins, all parties agree and the quota comes back once.

use crate::explore::{explore, race};
use crate::fixture::{Client, Kind, LARGE, Refusal, SMALL, Target, World};

/// A call passes through each slot of a lane with NC=1, and NC is neither more nor less.
fn assert_lane_works(world: &World, client: &mut Client, target: &mut Target) {
    for byte in [50, 60] {
        let call = client.submit(Kind::Call, LARGE, byte);
        assert_eq!(world.in_use(), 1);
        assert_eq!(target.serve_next(), byte);
        assert_eq!(client.collect(call), Ok(byte + 1));
        client.release(call).unwrap();
    }
    assert_eq!(world.in_use(), 0);
}

#[test]
fn a_collect_gets_the_whole_reply_or_254() {
    let expiries = explore(3, || {
        let world = World::new(1, 1);
        let (mut client, mut target, mut svcd) = world.attach();
        let call = client.submit(Kind::Call, LARGE, 10);
        target.serve_next();
        let overdue = svcd.awaited();
        let (reply, expired) = race(
            || client.collect(call),
            move || {
                let expired = svcd.expire(overdue);
                svcd.reclaim();
                expired
            },
        );
        assert_eq!(reply, if expired { Err(Refusal::Expired) } else { Ok(11) });
        assert_eq!(world.in_use(), u32::from(!expired));
        assert_eq!(client.release(call).is_err(), expired);
        assert_lane_works(&world, &mut client, &mut target);
        expired
    });
    assert_eq!(expiries, [false, true]);
}

#[test]
fn a_cancelled_loan_is_refunded_once() {
    let expiries = explore(3, || {
        let world = World::new(1, 1);
        let (mut client, mut target, mut svcd) = world.attach();
        let loan = client.try_loan(LARGE).unwrap();
        let overdue = svcd.awaited();
        let (released, expired) = race(
            || client.release(loan),
            move || {
                let expired = svcd.expire(overdue);
                svcd.reclaim();
                expired
            },
        );
        assert_eq!(released.is_err(), expired);
        assert_lane_works(&world, &mut client, &mut target);
        expired
    });
    assert_eq!(expiries, [false, true]);
}

fn late_commit(kind: Kind) {
    let expiries = explore(2, move || {
        let world = World::new(1, 1);
        let (mut client, mut target, mut svcd) = world.attach();
        let loan = client.try_loan(SMALL).unwrap();
        let overdue = svcd.awaited();
        let (sent, (expired, (early, mut target))) = race(
            || client.send(loan, kind, 10),
            move || race(|| svcd.expire(overdue), move || (target.take(), target)),
        );
        let delivered = early.or_else(|| target.take()).map(|request| target.serve(request));
        let agreed = if expired { (Err(Refusal::Expired), None) } else { (Ok(()), Some(10)) };
        assert_eq!((sent, delivered), agreed);
        if kind == Kind::Call && !expired {
            assert_eq!(client.collect(loan), Ok(11));
            client.release(loan).unwrap();
        }
        assert_lane_works(&world, &mut client, &mut target);
        expired
    });
    assert_eq!(expiries, [false, true]);
}

#[test]
fn a_late_post_is_delivered_or_expired() {
    late_commit(Kind::Post);
}

#[test]
fn a_late_call_is_delivered_or_expired() {
    late_commit(Kind::Call);
}

/// A post behind a held one is released through its CQE, which the client then reuses.
#[test]
fn skipping_an_expired_post_spares_the_next_message_in_its_slot() {
    let reuses = explore(3, || {
        let (mut client, mut target, svcd) = World::new(3, 1).attach();
        // The ring has four slots, so four messages bring it back to that of the loan.
        let loan = client.try_loan(SMALL).unwrap();
        client.submit(Kind::Post, SMALL, 1);
        let held = target.take().unwrap();
        for byte in [2, 3] {
            client.submit(Kind::Post, SMALL, byte);
            target.serve_next();
        }
        client.post_too_late(loan, svcd);
        let (call, (early, mut target)) =
            race(|| client.submit(Kind::Call, SMALL, 10), move || (target.take(), target));
        assert!(!client.has_answer(call), "the call was answered before it was served");
        let request = early.or_else(|| target.take()).unwrap();
        assert_eq!([target.serve(request), target.serve(held)], [10, 1]);
        call.slot == loan.slot
    });
    assert_eq!(reuses, [false, true]);
}

/// The client keeps one expired loan, so it can go on only in the slot of the other.
#[test]
fn skipping_an_expired_post_wakes_a_sender_that_needs_its_slot() {
    explore(2, || {
        let (mut client, mut target, mut svcd) = World::new(1, 1).attach();
        client.keep_expired_loan(&mut svcd);
        let loan = client.try_loan(SMALL).unwrap();
        client.post_too_late(loan, svcd);
        let (received, ()) = race(|| target.receive_and_serve(), move || client.post(2));
        assert_eq!(received, 2);
    });
}
