//! NC and NAB hold over all clients, and no quota is lost in a race for them.

use crate::fixture::*;

/// Two clients want the room for one message. A client that has sent before caches it.
fn contend(elements: u32, len: usize, first_has_lease: bool) {
    let mut winners = explore(2, move || {
        let ([first, second], _target, mut svcd) = site(elements, 1);
        if first_has_lease {
            drop(first.try_loan(len).unwrap());
        }
        let loans = race(|| first.try_loan(len).ok(), || second.try_loan(len).ok());
        let admitted = [loans.0.is_some(), loans.1.is_some()];
        assert_ne!(admitted, [true, true], "the pool was exceeded");
        assert_eq!(svcd.in_use(), u32::from(admitted.contains(&true)));
        drop(loans);
        let _loan = second.try_loan(len).expect("quota was lost");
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
        let ([first, second], _target, mut svcd) = site(1, 1);
        drop(first.try_loan(SMALL).unwrap());
        let _loan = race(|| first.try_loan(SMALL).unwrap(), || svcd.reclaim());
        assert_eq!(svcd.in_use(), 1);
        assert!(second.try_loan(SMALL).is_err(), "the pool was exceeded");
    });
}

/// While a refusal stands, a client caches nothing, as with its first messages in the
/// shipped build. Only its charge then keeps the account from being forgotten.
#[test]
fn adding_up_never_forgets_a_loan_that_has_no_lease() {
    let counts = explore(2, || {
        let ([client, refused], _target, mut svcd) = site(1, 1);
        let loan = client.try_loan(SMALL).unwrap();
        refused.try_loan(SMALL).unwrap_err();
        drop(loan);
        let (count, _loan) = race(|| svcd.in_use(), || client.try_loan(SMALL).unwrap());
        assert_eq!(svcd.in_use(), 1);
        count
    });
    assert_eq!(counts, [0, 1]);
}

#[test]
fn adding_up_never_forgets_a_loan_whose_lease_is_revoked() {
    let counts = explore(2, || {
        let ([client, rival], _target, mut svcd) = site(1, 1);
        drop(client.try_loan(SMALL).unwrap());
        let loan_then_revoke =
            || (client.try_loan(SMALL).unwrap(), rival.try_loan(SMALL).unwrap_err());
        let (count, _loan) = race(|| svcd.in_use(), loan_then_revoke);
        assert_eq!(svcd.in_use(), 1);
        count
    });
    assert_eq!(counts, [0, 1]);
}

#[test]
fn a_reclaim_that_races_a_release_counts_the_queue_exactly() {
    explore(3, || {
        let ([client, heir], target, mut svcd) = site(2, 2);
        post(&client, LARGE, 1);
        post(&client, LARGE, 2);
        race(|| receive(&target), || svcd.on_lane(|lane, pool| lane.reclaim(pool, false)));
        assert_eq!(svcd.in_use(), 1);
        receive(&target);
        assert_pool_is_whole(&heir, 2);
    });
}
