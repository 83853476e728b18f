//! Large messages: their heaps, the memory limit, and pins.

use std::time::Duration;

use crate::fixture::*;

/// Answers any call with a large reply.
fn reply_hugely(target: &Target, byte: u8) {
    target.receive().unwrap().reply(&[byte; HUGE]).unwrap();
}

fn assert_memory_is_whole(client: &Client) {
    let _all = client.try_loan(HUGE).expect("memory was lost");
    assert_eq!(client.try_loan(HUGE).map(drop).map_err(response), Err(255), "memory was gained");
}

#[test]
fn a_request_is_not_overwritten_before_its_target_has_finished() {
    for is_call in [false, true] {
        let reuses = explore(3, move || {
            let ([client], target, _svcd) = elastic_site(2, 2);
            let first = filled(&client, HUGE, 1);
            let place = first.as_ptr();
            let _pending =
                if is_call { first.call().ok() } else { first.post().map(|()| None).unwrap() };
            let (second, read) = race(|| filled(&client, HUGE, 2), || receive(&target));
            assert_eq!(read, 1);
            second.as_ptr() == place
        });
        assert_eq!(reuses, [false, true]);
    }
}

#[test]
fn a_reply_is_not_overwritten_before_its_caller_has_finished() {
    let reuses = explore(3, || {
        let ([client], target, _svcd) = elastic_site(2, 2);
        let [first, second] = [1, 2].map(|byte| call(&client, SMALL, byte));
        let read =
            |pending: Pending| pending.wait().map(|reply| (byte(&reply), reply.as_ptr())).unwrap();
        let (first, ()) = race(
            || read(first),
            || [11, 12].into_iter().for_each(|byte| reply_hugely(&target, byte)),
        );
        let second = read(second);
        assert_eq!((first.0, second.0), (11, 12));
        first.1 == second.1
    });
    assert_eq!(reuses, [false, true]);
}

#[test]
fn a_kept_request_is_spared_until_it_is_dropped() {
    let reuses = explore(3, || {
        let ([client], target, _svcd) = elastic_site(2, 2);
        post(&client, HUGE, 1);
        let keep = || {
            let kept = target.receive().unwrap().keep();
            assert!(kept.is_in_place() && byte(&kept) == 1);
            kept.as_ptr()
        };
        let (second, first) = race(|| filled(&client, HUGE, 2), keep);
        second.as_ptr() == first
    });
    assert_eq!(reuses, [false, true]);
}

#[test]
fn a_kept_reply_is_spared_until_it_is_dropped() {
    explore(3, || {
        let ([client], target, _svcd) = elastic_site(2, 2);
        let [first, second] = [1, 2].map(|byte| call(&client, SMALL, byte));
        reply_hugely(&target, 11);
        let keep = || {
            let kept = first.wait().unwrap().keep();
            (kept.is_in_place(), byte(&kept))
        };
        assert_eq!(race(keep, || reply_hugely(&target, 12)).0, (true, 11));
        assert_eq!(outcome(second.wait()), Ok(12));
    });
}

#[test]
fn a_trim_spares_a_pin() {
    let trims = explore(2, || {
        let ([client], target, mut svcd) = elastic_site(1, 1);
        post(&client, HUGE, 1);
        let (kept, trimmed) = race(|| target.receive().unwrap().keep(), || svcd.trim());
        assert_eq!(byte(&kept), 1);
        trimmed
    });
    assert_eq!(trims, [false, true]);
}

#[test]
fn a_trim_spares_a_new_large_loan() {
    let trims = explore(2, || {
        let ([client], target, mut svcd) = elastic_site(1, 1);
        post(&client, HUGE, 1);
        receive(&target);
        let ((), trimmed) = race(|| post(&client, HUGE, 2), || svcd.trim());
        assert_eq!(receive(&target), 2);
        trimmed
    });
    assert_eq!(trims, [false, true]);
}

#[test]
fn two_clients_never_exceed_the_memory_limit() {
    let winners = explore(2, || {
        let ([one, two], _target, _svcd) = elastic_site(2, 1);
        let loans = race(|| one.try_loan(HUGE), || two.try_loan(HUGE));
        (loans.0.is_ok(), loans.1.is_ok())
    });
    assert!(winners.contains(&(true, false)) && winners.contains(&(false, true)));
    assert!(!winners.contains(&(true, true)));
}

#[test]
fn a_release_or_an_answer_wakes_a_sender_that_waits_for_memory() {
    for is_call in [false, true] {
        explore(2, move || {
            let ([one, two], target, _svcd) = elastic_site(2, 1);
            let first = filled(&one, HUGE, 1);
            let _unread =
                if is_call { first.call().ok() } else { first.post().map(|()| None).unwrap() };
            let ((), read) =
                race(|| two.post(&[2; HUGE]).unwrap(), || [(); 2].map(|()| receive(&target)));
            assert_eq!(read, [1, 2]);
        });
    }
}

#[test]
fn a_cancelled_loan_wakes_a_sender_that_waits_for_memory() {
    explore(1, || {
        let ([one, two], target, _svcd) = elastic_site(2, 1);
        let loan = one.try_loan(HUGE).unwrap();
        assert_eq!(
            race3(|| drop(loan), || two.post(&[2; HUGE]).unwrap(), || receive(&target)).2,
            2
        );
    });
}

#[test]
fn a_large_loan_that_races_ct_is_refunded_once() {
    let sends = explore(2, || {
        let ([client, other], target, mut svcd) = elastic_site(2, 1);
        let loan = filled(&client, HUGE, 1);
        let overdue = svcd.awaited();
        let (sent, ()) =
            race(|| loan.post().is_ok(), || _ = (svcd.expire(overdue), svcd.reclaim()));
        assert_eq!(try_receive(&target), sent.then_some(1));
        assert_idle(&target);
        svcd.reclaim();
        [&other, &client].into_iter().for_each(assert_memory_is_whole);
        sent
    });
    assert_eq!(sends, [false, true]);
}

#[test]
fn a_reclaim_neither_drops_nor_doubles_a_request_that_is_being_finished() {
    explore(2, || {
        let ([client, other], target, mut svcd) = elastic_site(4, 2);
        let _calls = [1, 2].map(|byte| call(&client, HUGE, byte));
        race(|| receive(&target), || svcd.reclaim());
        assert_memory_is_whole(&other);
    });
}

#[test]
fn a_client_that_dies_in_a_large_send_leaves_the_memory_whole() {
    let deliveries = explore_stops(1, |fate| {
        let ([client, other], target, mut svcd) = elastic_site(2, 1);
        let (_, early) = race(|| fate.run(|| post(&client, HUGE, 1)), || try_receive(&target));
        svcd.bury_client();
        let delivered = early.or_else(|| try_receive(&target));
        svcd.tick(Duration::ZERO);
        assert_memory_is_whole(&other);
        delivered
    });
    assert_eq!(deliveries, [None, Some(1)]);
}

#[test]
fn a_caller_that_sees_a_reply_beyond_its_limit_is_held_back() {
    explore(2, || {
        let ([client], target, _svcd) = elastic_site(4, 1);
        let [_first, second] = [1, 2].map(|byte| call(&client, SMALL, byte));
        reply_hugely(&target, 11);
        let hoard =
            || (second.wait().unwrap(), client.try_loan(SMALL).map(drop).map_err(response)).1;
        assert_eq!(race(hoard, || reply_hugely(&target, 12)).0, Err(255));
    });
}
