//! A target stops, ends or is forced out. Its clients learn what became of each message.

use crate::explore::{explore, race};
use crate::fixture::{Kind, LARGE, Life, Refusal, SMALL, World};

#[test]
fn a_post_that_races_a_stop_is_drained_or_unconfirmed() {
    for streaming in [false, true] {
        let outcomes = explore(3, move || {
            let world = World::new(1, 1);
            let (mut client, mut target, _) = world.attach();
            if streaming {
                client.submit(Kind::Post, SMALL, 0);
                target.serve_next();
            }
            let loan = client.try_loan(SMALL).unwrap();
            let stop = move || {
                world.stop();
                target.drain()
            };
            let (sent, drained) = race(|| client.send(loan, Kind::Post, 1), stop);
            match (sent, &drained[..]) {
                (Ok(()), [1]) => "delivered",
                (Err(Refusal::CutOff), []) => "refused",
                (Err(Refusal::Unconfirmed(1)), [1]) => "unconfirmed, delivered",
                (Err(Refusal::Unconfirmed(1)), []) => "unconfirmed, lost",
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
fn a_post_that_was_released_before_its_lane_ended_is_not_unconfirmed() {
    let outcomes = explore(2, || {
        let (mut client, mut target, _) = World::new(2, 1).attach();
        client.submit(Kind::Post, SMALL, 1);
        let (first, loan) = (target.take().unwrap(), client.try_loan(SMALL).unwrap());
        let end = move || {
            target.serve(first);
            target.end_lanes();
        };
        match race(|| client.send(loan, Kind::Post, 2), end).0 {
            Ok(()) => "sent",
            Err(Refusal::CutOff) => "refused",
            Err(Refusal::Unconfirmed(1)) => "unconfirmed",
            outcome => panic!("the sender was misled: {outcome:?}"),
        }
    });
    assert_eq!(outcomes, ["refused", "sent", "unconfirmed"]);
}

/// Earlier calls make the lane stream, so that no fence follows the answer.
#[test]
fn a_reply_that_was_sent_before_the_end_is_collected() {
    explore(2, || {
        let world = World::new(1, 1);
        let (mut client, mut target, _) = world.attach();
        world.assert_lane_works(&mut client, &mut target);
        let call = client.submit(Kind::Call, LARGE, 10);
        let end = move || {
            target.serve_next();
            target.end();
        };
        race(|| assert!(client.sleep_for_answer(call), "the reply was lost"), end);
        assert_eq!(client.collect(call), Ok(11));
    });
}

#[test]
fn a_call_that_races_force_gets_its_whole_reply_or_148() {
    let replies = explore(2, || {
        let (mut client, mut target, svcd) = World::new(1, 1).attach();
        let call = client.submit(Kind::Call, LARGE, 10);
        let request = target.take().unwrap();
        let (reply, _) = race(
            || client.sleep_for_answer(call).then(|| client.collect(call).unwrap()),
            move || race(|| svcd.end(Life::ForcedOut), move || target.serve(request)),
        );
        assert_eq!(client.try_loan(SMALL), Err(Refusal::CutOff));
        reply
    });
    assert_eq!(replies, [None, Some(11)]);
}

#[test]
fn a_stop_never_undoes_force() {
    explore(2, || {
        let world = World::new(1, 1);
        let (.., svcd) = world.attach();
        race(|| world.stop(), move || svcd.end(Life::ForcedOut));
        assert_eq!(world.life(), Life::ForcedOut);
    });
}

/// Loom keeps a word's writes in the order in which they ran, so it cannot show a late
/// store hitting the account's next owner. A stale load shows the same missing order.
#[test]
fn an_account_is_seen_closed_only_after_its_last_write() {
    let closings = explore(2, || {
        let (mut client, target, svcd) = World::new(1, 1).attach();
        client.try_loan(SMALL).unwrap();
        let (stake, ()) =
            race(|| (!svcd.is_open()).then(|| svcd.has_stake()), move || target.close_accounts());
        stake
    });
    assert_eq!(closings, [None, Some(false)]);
}
