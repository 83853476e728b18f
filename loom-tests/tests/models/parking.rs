//! A target that stays awake for one lane still hears of another that it has parked.

use std::time::Duration;

use crossmem_on_loom::sys::sleep;

use crate::fixture::*;

/// A target that spins is watchful from the start, and another once it has stayed awake for two checks.
fn before_parking(wait: Wait, streaming: bool) -> ([Client; 2], Target) {
    let ([busy, quiet], target, _) = site_with(2, 1, |options| options.wait(wait));
    if streaming {
        make_streaming(&quiet, &target);
    }
    if wait != Wait::Spin {
        // It is then taken to sleep, and is never watchful.
        target.arm().unwrap();
        [&busy, &quiet].into_iter().for_each(|client| post(client, SMALL, 0));
        (0..2).for_each(|_| _ = spin(|| try_receive(&target)));
    }
    // The first check counts each lane's messages. The second comes after this burst.
    for check in 0..2 {
        assert_idle(&target);
        sleep(Duration::from_millis(10));
        post(&busy, SMALL, check);
        receive(&target);
    }
    ([busy, quiet], target)
}

fn park_while_serving(wait: Wait, streaming: bool) {
    let outcomes = explore(3, move || {
        let ([_busy, quiet], target) = before_parking(wait, streaming);
        let loan = filled(&quiet, SMALL, 2);
        let (early, ()) = race(|| try_receive(&target), || loan.post().unwrap());
        assert!(wait != Wait::Spin || !is_readable(&target), "the client has rung");
        assert_eq!(early.or_else(|| try_receive(&target)), Some(2), "the post went unheard");
        early.is_some()
    });
    assert_eq!(outcomes, [false, true]);
}

#[test]
fn a_lane_that_was_awake_is_heard_after_parking() {
    park_while_serving(Wait::Adaptive, false);
    park_while_serving(Wait::Spin, false);
}

#[test]
fn a_lane_that_was_streaming_is_heard_after_parking() {
    park_while_serving(Wait::Adaptive, true);
    park_while_serving(Wait::Spin, true);
}

#[test]
fn a_knock_as_the_watch_ends_is_heard_or_becomes_a_ring() {
    explore(3, || {
        let ([_busy, quiet], target) = before_parking(Wait::Spin, false);
        assert_idle(&target);
        let loan = filled(&quiet, SMALL, 2);
        race(|| target.arm().unwrap(), || loan.post().unwrap());
        assert!(is_readable(&target), "the target would sleep on a message");
        assert_eq!(try_receive(&target), Some(2));
    });
}

#[test]
fn a_knock_that_is_taken_comes_with_its_message() {
    explore(3, || {
        let ([_busy, quiet], target) = before_parking(Wait::Spin, false);
        assert_idle(&target);
        let loan = filled(&quiet, SMALL, 2);
        let (early, ()) = race(|| try_receive(&target), || loan.post().unwrap());
        assert_eq!(early.or_else(|| try_receive(&target)), Some(2), "the post went unheard");
    });
}
