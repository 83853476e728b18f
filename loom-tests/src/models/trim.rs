//! svcd gives an idle lane's memory back, and never a byte that is in use.

use crate::explore::{explore, race};
use crate::fixture::{Kind, SMALL, World};

#[test]
fn a_trim_spares_a_new_loan() {
    let trims = explore(3, || {
        let world = World::new(1, 1);
        let (mut client, mut target, mut svcd) = world.attach();
        // A whole lap, so that the punch covers memory that the next loan would use.
        for byte in [1, 2] {
            client.submit(Kind::Post, SMALL, byte);
            target.serve_next();
        }
        // The loan can then take the fast path.
        assert!(client.flush());
        let (_, trimmed) = race(|| client.submit(Kind::Post, SMALL, 3), move || svcd.trim());
        assert_eq!(world.in_use(), 1);
        // A deadlock if the target looks for it in the wrong bank.
        assert_eq!(target.receive_and_serve(), 3);
        trimmed
    });
    assert_eq!(trims, [false, true]);
}

#[test]
fn a_trim_waits_for_the_last_reader() {
    for kind in [Kind::Post, Kind::Call] {
        let trims = explore(3, move || {
            let (mut client, mut target, mut svcd) = World::new(1, 1).attach();
            let message = client.submit(kind, SMALL, 10);
            let ((), trimmed) = race(
                || {
                    assert_eq!(target.serve_next(), 10);
                    if kind == Kind::Call {
                        assert_eq!(client.collect(message), Ok(11));
                        client.release(message).unwrap();
                    }
                },
                move || svcd.trim(),
            );
            trimmed
        });
        assert_eq!(trims, [false, true]);
    }
}
