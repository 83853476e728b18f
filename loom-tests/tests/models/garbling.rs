//! svcd's search for garbage never accuses a working client.

use crossmem_on_loom::daemon::SupervisedLane;

use crate::fixture::*;

#[test]
fn a_client_that_fills_its_lane_is_not_accused() {
    explore(3, || {
        let ([client], _target, mut svcd) = site(2, 1);
        let [first, second] = [1, 2].map(|byte| filled(&client, SMALL, byte));
        let send = || (first.post().unwrap(), second.call().unwrap());
        assert!(!race(|| svcd.on_lane(SupervisedLane::is_garbled), send).0);
    });
}

#[test]
fn a_client_that_laps_its_lane_is_not_accused() {
    explore(2, || {
        let ([client], target, mut svcd) = site(1, 1);
        let lap = || {
            drop(call(&client, SMALL, 1));
            for byte in [2, 3] {
                receive(&target);
                post(&client, SMALL, byte);
            }
        };
        assert!(!race(|| svcd.on_lane(SupervisedLane::is_garbled), lap).0);
    });
}
