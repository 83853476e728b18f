//! A target stops, ends or is forced out. Its clients learn what became of each message.

use crate::fixture::*;

#[test]
fn a_post_that_races_a_stop_is_drained_or_unconfirmed() {
    for streaming in [false, true] {
        let outcomes = explore(2, move || {
            let ([client], target, _) = site(1, 1);
            if streaming {
                make_streaming(&client, &target);
            }
            let loan = filled(&client, SMALL, 1);
            let stop = || {
                target.stopper().stop();
                Vec::from_iter(std::iter::from_fn(|| target.receive().ok().map(serve)))
            };
            let (sent, drained) = race(|| loan.post(), stop);
            match (sent, &drained[..]) {
                (Ok(()), [1]) => "delivered",
                (Err(Error::NotActive { .. }), []) => "refused",
                (Err(Error::Unconfirmed { posts: 1, .. }), [1]) => "unconfirmed, delivered",
                (Err(Error::Unconfirmed { posts: 1, .. }), []) => "unconfirmed, lost",
                outcome => panic!("the sender was misled: {outcome:?}"),
            }
        });
        assert_eq!(
            outcomes,
            ["delivered", "refused", "unconfirmed, delivered", "unconfirmed, lost"]
        );
    }
}

#[test]
fn a_stop_wakes_the_target() {
    explore(3, || {
        let ([_client], target, _) = site(1, 1);
        let stopper = target.stopper();
        let (end, ()) = race(|| target.receive().unwrap_err(), || stopper.stop());
        assert!(matches!(end, Error::Stopped));
    });
}

#[test]
fn a_post_that_was_released_before_its_lane_ended_is_not_unconfirmed() {
    let outcomes = explore(2, || {
        let ([client], target, mut svcd) = site(2, 1);
        post(&client, SMALL, 1);
        let (first, loan) = (target.receive().unwrap(), filled(&client, SMALL, 2));
        let end = || {
            serve(first);
            svcd.on_lane(|lane, _| lane.end());
        };
        match race(|| loan.post(), end).0 {
            Ok(()) => "sent",
            Err(Error::NotActive { .. }) => "refused",
            Err(Error::Unconfirmed { posts: 1, .. }) => "unconfirmed",
            outcome => panic!("the sender was misled: {outcome:?}"),
        }
    });
    assert_eq!(outcomes, ["refused", "sent", "unconfirmed"]);
}

/// The lane streams, so that no fence follows the answer.
#[test]
fn a_reply_that_was_sent_before_the_end_is_collected() {
    explore(2, || {
        let ([client], target, _) = site(1, 1);
        make_streaming(&client, &target);
        let pending = call(&client, LARGE, 10);
        assert_eq!(race(|| outcome(pending.wait()), move || receive(&target)).0, Ok(11));
    });
}

#[test]
fn a_call_that_races_force_gets_its_whole_reply_or_148() {
    let replies = explore(2, || {
        let ([client], target, svcd) = site(1, 1);
        let pending = call(&client, LARGE, 10);
        let request = target.receive().unwrap();
        let (reply, ..) =
            race3(|| outcome(pending.wait()), || svcd.end(Life::ForcedOut), || serve(request));
        assert_eq!(response(client.try_loan(SMALL).unwrap_err()), 148);
        reply
    });
    assert_eq!(replies, [Ok(11), Err(148)]);
}

#[test]
fn a_stop_never_undoes_force() {
    explore(2, || {
        let ([client], target, svcd) = site(1, 1);
        race(|| target.stopper().stop(), || svcd.end(Life::ForcedOut));
        let refusal = client.try_loan(SMALL).unwrap_err();
        assert!(matches!(refusal, Error::NotActive { cause: Absence::Replaced, .. }));
    });
}

/// Loom keeps a word's writes in the order in which they ran, so it cannot show a late
/// store hitting the account's next owner. A stale load shows the same missing order.
#[test]
fn an_account_is_seen_closed_only_after_its_last_write() {
    let closings = explore(2, || {
        let ([client], target, mut svcd) = site(1, 1);
        std::mem::forget(client.try_loan(SMALL).unwrap());
        drop(client);
        svcd.pool().call_attention();
        let look = || svcd.on_lane(|lane, pool| (!pool.is_open(0)).then(|| lane.has_quota(pool)));
        race(look, || assert_idle(&target)).0
    });
    assert_eq!(closings, [None, Some(false)]);
}
