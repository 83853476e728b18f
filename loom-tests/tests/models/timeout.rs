//! Races against CT. Whoever wins, all parties agree and the quota comes back once.

use crossmem_on_loom::daemon::SupervisedLane;
use crossmem_on_loom::sys::freeze_after_writes;

use crate::fixture::*;

fn expire_and_reclaim(svcd: &mut Svcd) -> impl FnOnce() -> bool {
    let overdue = svcd.awaited();
    move || {
        let expired = svcd.expire(overdue);
        svcd.reclaim();
        expired
    }
}

#[test]
fn a_collect_gets_the_whole_reply_or_254() {
    let expiries = explore(3, || {
        let ([client], target, mut svcd) = site(1, 1);
        let pending = call(&client, LARGE, 10);
        receive(&target);
        let (reply, expired) = race(|| pending.wait(), expire_and_reclaim(&mut svcd));
        assert_eq!(svcd.in_use(), u32::from(!expired));
        assert_eq!(outcome(reply), if expired { Err(254) } else { Ok(11) });
        assert_lane_works(&client, &target, &mut svcd);
        expired
    });
    assert_eq!(expiries, [false, true]);
}

#[test]
fn a_reply_that_is_returned_late_is_refunded_once() {
    let expiries = explore(3, || {
        let ([client], target, mut svcd) = site(1, 1);
        let pending = call(&client, LARGE, 10);
        receive(&target);
        let reply = pending.wait().unwrap();
        let (released, expired) = race(|| reply.release(), expire_and_reclaim(&mut svcd));
        assert_eq!(released.is_err(), expired);
        assert_lane_works(&client, &target, &mut svcd);
        expired
    });
    assert_eq!(expiries, [false, true]);
}

fn late_commit(is_call: bool) {
    let expiries = explore(2, move || {
        let ([client], target, mut svcd) = site(1, 1);
        let loan = filled(&client, SMALL, 10);
        let overdue = svcd.awaited();
        let (sent, expired, early) = race3(
            || if is_call { loan.call().map(Some) } else { loan.post().map(|()| None) },
            || svcd.expire(overdue),
            || target.try_receive().unwrap(),
        );
        let delivered = early.map(serve).or_else(|| try_receive(&target));
        let reply = sent.map(|pending| pending.map(|pending| outcome(pending.wait())));
        let agreed =
            if expired { (Err(254), None) } else { (Ok(is_call.then_some(Ok(11))), Some(10)) };
        assert_eq!((reply.map_err(response), delivered), agreed);
        assert_idle(&target);
        assert_lane_works(&client, &target, &mut svcd);
        expired
    });
    assert_eq!(expiries, [false, true]);
}

#[test]
fn a_late_post_is_delivered_or_expired() {
    late_commit(false);
}

#[test]
fn a_late_call_is_delivered_or_expired() {
    late_commit(true);
}

/// A post behind a held one is released through its CQE, which the client then reuses.
#[test]
fn skipping_an_expired_post_spares_the_next_message_in_its_slot() {
    let reuses = explore(3, || {
        let ([client], target, mut svcd) = site(3, 1);
        // The ring has four slots, so four messages bring it back to that of the loan.
        let loan = filled(&client, SMALL, 0);
        let place = loan.as_ptr();
        post(&client, SMALL, 1);
        let held = target.receive().unwrap();
        for byte in [2, 3] {
            post(&client, SMALL, byte);
            receive(&target);
        }
        post_too_late(|| loan.post(), &mut svcd);
        let (mut pending, early) =
            race(|| call(&client, SMALL, 10), || target.try_receive().unwrap());
        assert!(
            pending.try_wait().unwrap().is_none(),
            "the call was answered before it was served"
        );
        let request = early.unwrap_or_else(|| target.receive().unwrap());
        let is_reused = request.as_ptr() == place;
        assert_eq!([serve(request), serve(held)], [10, 1]);
        is_reused
    });
    assert_eq!(reuses, [false, true]);
}

/// The client keeps one expired loan, so it can go on only in the slot of the other.
#[test]
fn skipping_an_expired_post_wakes_a_sender_that_needs_its_slot() {
    explore(2, || {
        let ([client], target, mut svcd) = site(1, 1);
        keep_expired_loan(&client, &mut svcd);
        let loan = filled(&client, SMALL, 0);
        post_too_late(|| loan.post(), &mut svcd);
        assert_eq!(race(|| receive(&target), || client.post(&[2]).unwrap()).0, 2);
    });
}

/// svcd found a post unsent, which has since been served. The slot's next post passes
/// through the same state, and only its mark tells them apart.
#[test]
fn a_verdict_never_hits_the_next_message_in_its_slot() {
    explore(3, || {
        let ([client], target, mut svcd) = site(1, 1);
        let (loan, mut overdue) = (filled(&client, SMALL, 1), None);
        let place = loan.as_ptr();
        // After the position and the mark, and before the link.
        freeze_after_writes(2, || overdue = Some(svcd.awaited()), || loan.post().unwrap());
        receive(&target);
        post(&client, SMALL, 2);
        receive(&target);
        let ((), expired) = race(|| post(&client, SMALL, 3), || svcd.expire(overdue.unwrap()));
        let request = target.receive().unwrap();
        assert_eq!((request.as_ptr(), expired, serve(request)), (place, false, 3));
    });
}

/// A client looks at its verdicts once for each notice, here on behalf of another loan.
#[test]
fn a_client_that_has_handled_the_notice_still_learns_the_verdict() {
    let expiries = explore(2, || {
        let ([client], target, mut svcd) = site(1, 1);
        let pending = call(&client, SMALL, 10);
        receive(&target);
        let reply = pending.wait().unwrap();
        let overdue = svcd.awaited();
        let loan_then_release = || (client.try_loan(SMALL), reply.release()).1;
        let (released, expired) = race(loan_then_release, || svcd.expire(overdue));
        assert_eq!(released.is_err(), expired);
        expired
    });
    assert_eq!(expiries, [false, true]);
}

/// The slot still holds the answer to an earlier call.
#[test]
fn a_call_that_waits_on_the_target_is_not_on_the_clock() {
    let duties = explore(3, || {
        let ([client], target, mut svcd) = site(1, 1);
        assert_lane_works(&client, &target, &mut svcd);
        let loan = filled(&client, SMALL, 10);
        let (awaited, _call) =
            race(|| svcd.on_lane(SupervisedLane::awaited), || loan.call().unwrap());
        assert!(awaited.iter().all(|element| element.duty == Duty::Send));
        awaited.len()
    });
    assert_eq!(duties, [0, 1]);
}

#[test]
fn a_reply_that_races_ct_is_whole_or_254() {
    let expiries = explore(2, || {
        let ([client], target, mut svcd) = site(1, 1);
        let pending = call(&client, LARGE, 10);
        race(|| receive(&target), || svcd.time_out());
        let expired = svcd.in_use() == 0;
        assert_eq!(outcome(pending.wait()), if expired { Err(254) } else { Ok(11) });
        assert_lane_works(&client, &target, &mut svcd);
        expired
    });
    assert_eq!(expiries, [false, true]);
}
