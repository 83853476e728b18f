//! svcd's search for garbage never accuses a working client.

use crate::explore::{explore, race};
use crate::fixture::{Kind, SMALL, World};

#[test]
fn a_client_that_fills_its_lane_is_not_accused() {
    explore(3, || {
        let (mut client, _, mut svcd) = World::new(2, 1).attach();
        let loans = [Kind::Post, Kind::Call].map(|kind| (client.try_loan(SMALL).unwrap(), kind));
        let send = move || loans.map(|(loan, kind)| client.send(loan, kind, 1).unwrap());
        race(|| assert!(!svcd.is_garbled()), send);
    });
}

#[test]
fn a_client_that_laps_its_lane_is_not_accused() {
    explore(2, || {
        let (mut client, mut target, mut svcd) = World::new(1, 1).attach();
        let lap = move || {
            let call = client.submit(Kind::Call, SMALL, 1);
            client.abandon(call);
            for byte in [2, 3] {
                target.serve_next();
                client.submit(Kind::Post, SMALL, byte);
            }
        };
        race(|| assert!(!svcd.is_garbled()), lap);
    });
}
