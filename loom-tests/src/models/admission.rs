//! NC and NAB hold over all clients, and no quota is lost in a race for them.

use crate::explore::{explore, race};
use crate::fixture::{Kind, LARGE, SMALL, World};

/// Two clients want the room for one message. A client that has sent before caches it.
fn contend(elements: u32, len: usize, first_has_lease: bool) {
    let mut winners = explore(2, move || {
        let world = World::new(elements, 1);
        let ((mut first, ..), (mut second, ..)) = (world.attach(), world.attach());
        if first_has_lease {
            let loan = first.try_loan(len).unwrap();
            first.release(loan).unwrap();
        }
        let (firsts, (seconds, mut second)) =
            race(|| first.try_loan(len).ok(), move || (second.try_loan(len).ok(), second));
        let admitted = [firsts.is_some(), seconds.is_some()];
        assert_ne!(admitted, [true, true], "the pool was exceeded");
        assert_eq!(world.in_use(), u32::from(admitted.contains(&true)));
        firsts.into_iter().for_each(|loan| first.release(loan).unwrap());
        seconds.into_iter().for_each(|loan| second.release(loan).unwrap());
        assert!(second.try_loan(len).is_ok(), "quota was lost");
        assert!(first.try_loan(len).is_err(), "a stale lease was honoured");
        admitted
    });
    // Each may see the other's charge just before it is undone, and be refused.
    winners.retain(|admitted| admitted.contains(&true));
    assert_eq!(winners, [[false, true], [true, false]]);
}

#[test]
fn two_clients_cannot_share_the_last_element() {
    contend(1, SMALL, false);
}

#[test]
fn two_clients_cannot_share_the_last_buffer() {
    contend(2, LARGE, false);
}

#[test]
fn a_lease_is_used_or_revoked_but_not_both() {
    contend(1, SMALL, true);
}

#[test]
fn svcd_never_takes_back_the_quota_of_a_new_loan() {
    explore(3, || {
        let world = World::new(1, 1);
        let ((mut first, _, mut svcd), (mut second, ..)) = (world.attach(), world.attach());
        let loan = first.try_loan(SMALL).unwrap();
        first.release(loan).unwrap();
        race(|| first.try_loan(SMALL).unwrap(), move || svcd.reclaim());
        assert_eq!(world.in_use(), 1);
        assert!(second.try_loan(SMALL).is_err(), "the pool was exceeded");
    });
}

/// While a refusal stands, a client caches nothing, as with its first messages in the
/// shipped build. Only its charge then keeps a survey from forgetting the account.
#[test]
fn a_survey_never_forgets_a_loan_that_has_no_lease() {
    let counts = explore(2, || {
        let world = World::new(1, 1);
        let ([mut client, mut refused], ..) = world.attach_two();
        let loan = client.try_loan(SMALL).unwrap();
        refused.try_loan(SMALL).unwrap_err();
        client.release(loan).unwrap();
        let (count, _) = race(|| world.in_use(), move || client.try_loan(SMALL).unwrap());
        assert_eq!(world.in_use(), 1);
        count
    });
    assert_eq!(counts, [0, 1]);
}

#[test]
fn a_survey_never_forgets_a_loan_whose_lease_is_revoked() {
    let counts = explore(2, || {
        let world = World::new(1, 1);
        let (mut client, _, mut svcd) = world.attach();
        let loan = client.try_loan(SMALL).unwrap();
        client.release(loan).unwrap();
        let loan_then_revoke = move || {
            client.try_loan(SMALL).unwrap();
            svcd.reclaim();
        };
        let (count, ()) = race(|| world.in_use(), loan_then_revoke);
        assert_eq!(world.in_use(), 1);
        count
    });
    assert_eq!(counts, [0, 1]);
}

#[test]
fn a_reclaim_that_races_a_release_counts_the_queue_exactly() {
    explore(3, || {
        let world = World::new(2, 2);
        let ([mut client, mut heir], mut target, mut svcd) = world.attach_two();
        client.submit(Kind::Post, LARGE, 1);
        client.submit(Kind::Post, LARGE, 2);
        race(|| target.serve_next(), move || svcd.reclaim_from_departed());
        assert_eq!(world.in_use(), 1);
        target.serve_next();
        world.assert_pool_is_whole(&mut heir);
    });
}
