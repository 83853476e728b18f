//! A target that stays awake for one lane still hears of another that it has parked.

use std::time::Duration;

use crossmem_on_loom::sys::sleep;

use crate::fixture::*;

fn park_while_serving(streaming: bool) {
    let outcomes = explore(3, move || {
        let ([busy, quiet], target, _) = site(2, 1);
        if streaming {
            make_streaming(&quiet, &target);
        }
        // The first check counts each lane's messages. The second comes after this burst.
        for check in 0..2 {
            assert_idle(&target);
            sleep(Duration::from_millis(10));
            post(&busy, SMALL, check);
            receive(&target);
        }
        let loan = filled(&quiet, SMALL, 2);
        let (early, ()) = race(|| try_receive(&target), || loan.post().unwrap());
        let has_rung = is_readable(&target);
        assert_eq!(early.or_else(|| try_receive(&target)), Some(2), "the post went unheard");
        (has_rung, early.is_some())
    });
    assert!(outcomes.contains(&(false, true)) && outcomes.contains(&(true, false)));
}

#[test]
fn a_lane_that_was_awake_is_heard_after_parking() {
    park_while_serving(false);
}

#[test]
fn a_lane_that_was_streaming_is_heard_after_parking() {
    park_while_serving(true);
}
