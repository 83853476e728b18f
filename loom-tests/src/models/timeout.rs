//! Races against CT. Whoever wins, all parties agree and the quota comes back once.

use crate::explore::{explore, race};
use crate::fixture::{Duty, Kind, LARGE, Refusal, SMALL, World};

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
        world.assert_lane_works(&mut client, &mut target);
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
        world.assert_lane_works(&mut client, &mut target);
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
        world.assert_lane_works(&mut client, &mut target);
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

/// svcd found a post unsent, which has since been served. The slot's next post passes
/// through the same state, and only its mark tells them apart.
#[test]
fn a_verdict_never_hits_the_next_message_in_its_slot() {
    explore(3, || {
        let world = World::new(1, 1);
        let (mut client, mut target, svcd) = world.attach();
        let (overdue, mut svcd) = client.post_slowly(1, svcd);
        target.serve_next();
        client.submit(Kind::Post, SMALL, 2);
        target.serve_next();
        let (post, expired) =
            race(|| client.submit(Kind::Post, SMALL, 3), move || svcd.expire(overdue));
        assert_eq!((post.slot, expired), (overdue.slot, false));
        assert_eq!(target.serve_next(), 3);
    });
}

/// A client looks at its verdicts once for each notice, here on behalf of another loan.
#[test]
fn a_client_that_has_heeded_the_notice_still_learns_the_verdict() {
    let expiries = explore(2, || {
        let (mut client, _, mut svcd) = World::new(1, 1).attach();
        let loan = client.try_loan(SMALL).unwrap();
        let overdue = svcd.awaited();
        let heed_then_cancel = || {
            let _ = client.try_loan(SMALL);
            client.release(loan)
        };
        let (released, expired) = race(heed_then_cancel, move || svcd.expire(overdue));
        assert_eq!(released.is_err(), expired);
        expired
    });
    assert_eq!(expiries, [false, true]);
}

/// The slot still holds the answer to an earlier call.
#[test]
fn a_call_that_waits_on_the_target_is_not_on_the_clock() {
    let duties = explore(3, || {
        let world = World::new(1, 1);
        let (mut client, mut target, mut svcd) = world.attach();
        world.assert_lane_works(&mut client, &mut target);
        let loan = client.try_loan(SMALL).unwrap();
        let (duty, ()) = race(|| svcd.duty(), move || client.send(loan, Kind::Call, 10).unwrap());
        duty.map(|duty| assert_eq!(duty, Duty::Send)).is_some()
    });
    assert_eq!(duties, [false, true]);
}

#[test]
fn a_reply_that_races_ct_is_whole_or_254() {
    let expiries = explore(2, || {
        let world = World::new(1, 1);
        let (mut client, mut target, mut svcd) = world.attach();
        let call = client.submit(Kind::Call, LARGE, 10);
        race(|| target.serve_next(), move || svcd.time_out());
        let expired = world.in_use() == 0;
        assert_eq!(client.collect(call), if expired { Err(Refusal::Expired) } else { Ok(11) });
        assert_eq!(client.release(call).is_err(), expired);
        world.assert_lane_works(&mut client, &mut target);
        expired
    });
    assert_eq!(expiries, [false, true]);
}
