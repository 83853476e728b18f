//! NC and NAB hold over all clients, and no quota is lost in a race for them.

use crate::explore::{explore, race};
use crate::fixture::{LARGE, SMALL, World};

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
