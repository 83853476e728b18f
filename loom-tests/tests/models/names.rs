//! A named target's keeper thread, and a client that reconnects.

use crate::fixture::*;

#[test]
fn a_lane_that_the_keeper_takes_reaches_the_target() {
    for sleeps in [true, false] {
        explore(1, move || {
            let ([], target, mut svcd, keeper) = named_site();
            let take =
                move || if sleeps { receive(&target) } else { spin(|| try_receive(&target)) };
            let connect = || {
                let client = svcd.connect();
                post(&client, SMALL, 1);
                client
            };
            assert_eq!(race3(take, connect, keeper).0, 1);
        });
    }
}

#[test]
fn the_keeper_hands_over_for_a_target_that_does_not_receive() {
    explore(2, || {
        let ([], target, svcd, keeper) = named_site();
        let restart = move || {
            let mut svcd = svcd.restart();
            svcd.await_handover();
            drop(target);
        };
        race(restart, keeper);
    });
}

#[test]
fn the_keeper_and_the_target_share_a_handover_and_lose_no_post() {
    explore(1, || {
        let ([client], target, svcd, keeper) = named_site();
        let restart = || {
            let mut svcd = svcd.restart();
            svcd.await_handover();
            post(&client, SMALL, 1);
            svcd
        };
        let (received, svcd, ()) = race3(move || receive(&target), restart, keeper);
        assert_eq!((received, svcd.supervisor.clients()), (1, 1));
    });
}

#[test]
fn force_before_a_handover_does_not_wait_for_the_keeper() {
    explore(2, || {
        let ([client], target, svcd, keeper) = named_site();
        post(&client, SMALL, 1);
        let force_and_receive = move || {
            receive(&target);
            post(&client, SMALL, 2);
            svcd.restart().force_without_board();
            target.try_receive().map(|request| request.map(serve))
        };
        let (received, ()) = race(force_and_receive, keeper);
        assert!(matches!(received, Err(Error::ForcedOut)), "{received:?}");
    });
}

#[test]
fn a_post_that_races_a_stop_goes_to_one_target_or_is_reported() {
    let places = explore(2, || {
        let ([], first, mut svcd) = site(1, 1);
        svcd.expect_client();
        let client = svcd.client_options().reconnect(true).connect().unwrap();
        assert_idle(&first);
        let ([], second, mut next) = site(1, 1);
        next.expect_client();
        let drain = move || {
            first.stopper().stop();
            std::iter::from_fn(|| first.receive().ok().map(serve)).count()
        };
        let (sent, by_first) = race(|| client.post(&[1]), drain);
        let by_second = try_receive(&second).iter().count();
        let is_reported =
            sent.and_then(|()| client.try_flush()).is_err_and(|error| error.may_have_run());
        assert!(by_first + by_second == 1 || (is_reported && by_first + by_second == 0));
        (by_first, by_second)
    });
    assert!(places.contains(&(1, 0)) && places.contains(&(0, 1)));
}
