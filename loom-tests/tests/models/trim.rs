//! svcd gives an idle lane's memory back, and a client what it no longer needs, but never a byte that is in use.

use crate::fixture::*;

#[test]
fn a_trim_spares_a_new_loan() {
    let trims = explore(3, || {
        let ([client], target, mut svcd) = site(1, 1);
        // A whole lap, so that the punch covers memory that the next loan would use.
        for byte in [1, 2] {
            post(&client, SMALL, byte);
            receive(&target);
        }
        // The loan can then take the fast path.
        client.flush().unwrap();
        let ((), trimmed) = race(|| post(&client, SMALL, 3), || svcd.trim());
        assert_eq!(svcd.in_use(), 1);
        // It never comes if the target looks for it in the wrong bank.
        assert_eq!(receive(&target), 3);
        trimmed
    });
    assert_eq!(trims, [false, true]);
}

#[test]
fn a_trim_waits_for_the_last_reader() {
    for is_call in [false, true] {
        let trims = explore(3, move || {
            let ([client], target, mut svcd) = site(1, 1);
            let loan = filled(&client, SMALL, 10);
            let pending =
                if is_call { loan.call().ok() } else { loan.post().map(|()| None).unwrap() };
            let finish = || (receive(&target), pending.map(|pending| outcome(pending.wait())));
            let (read, trimmed) = race(finish, || svcd.trim());
            assert_eq!(read, (10, is_call.then_some(Ok(11))));
            trimmed
        });
        assert_eq!(trims, [false, true]);
    }
}

/// Two posts at once have widened the client's window, and it now needs only the first half.
#[test]
fn a_client_that_shrinks_its_window_waits_for_the_last_reader() {
    let punches = explore(3, || {
        let ([client], target, mut svcd) = site(2, 2);
        (1..=2).for_each(|byte| post(&client, LARGE, byte));
        receive(&target);
        let request = target.receive().unwrap();
        let place = request.as_ptr();
        let mut ask_to_shrink = || svcd.on_lane(|lane, _| lane.ask_to_shrink());
        ask_to_shrink();
        drop(client.try_loan(SMALL).unwrap());
        ask_to_shrink();
        assert_eq!(race(|| drop(client.try_loan(SMALL).unwrap()), || serve(request)).1, 2);
        // SAFETY: a model's memory lasts as long as its schedule, and the race is over.
        unsafe { *place == 0 }
    });
    assert_eq!(punches, [false, true]);
}
