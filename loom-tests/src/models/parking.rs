//! A target that stays awake for one lane still hears of another that it has parked.

use crate::explore::{explore, race};
use crate::fixture::{Kind, SMALL, World};

fn park_while_serving(streaming: bool) {
    let outcomes = explore(3, move || {
        let ([mut busy, mut quiet], mut target, _) = World::new(2, 1).attach_two();
        if streaming {
            quiet.submit(Kind::Post, SMALL, 0);
            target.serve_next();
        }
        busy.submit(Kind::Post, SMALL, 1);
        let loan = quiet.try_loan(SMALL).unwrap();
        let ((parked, early), ()) = race(
            || {
                let parked = target.park_lane(1);
                assert_eq!(target.try_serve(), Some(1));
                (parked, target.try_serve())
            },
            move || quiet.send(loan, Kind::Post, 2).unwrap(),
        );
        assert_eq!(early.or_else(|| target.try_serve()), Some(2), "the post went unheard");
        (parked, early.is_some())
    });
    assert_eq!(outcomes, [(false, true), (true, false), (true, true)]);
}

#[test]
fn a_lane_that_was_awake_is_heard_after_parking() {
    park_while_serving(false);
}

#[test]
fn a_lane_that_was_streaming_is_heard_after_parking() {
    park_while_serving(true);
}
