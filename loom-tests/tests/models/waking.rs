//! No wake-up is lost. One that is leaves a party blocked, and loom reports a deadlock.

use crossmem_on_loom::sys::{Access, Region, create_sealed};

use crate::fixture::*;

fn lane(elements: u32, streaming: bool) -> (Client, Target) {
    let ([client], target, _) = site(elements, 1);
    if streaming {
        make_streaming(&client, &target);
    }
    (client, target)
}

#[test]
fn a_post_wakes_the_target() {
    for streaming in [false, true] {
        explore(2, move || {
            let (client, target) = lane(2, streaming);
            let loans = [1, 2].map(|byte| filled(&client, SMALL, byte));
            let (received, _) = race(
                || [(); 2].map(|()| receive(&target)),
                || loans.map(|loan| loan.post().unwrap()),
            );
            assert_eq!(received, [1, 2]);
        });
    }
}

#[test]
fn a_post_wakes_an_armed_target() {
    for streaming in [false, true] {
        explore(3, move || {
            let (client, target) = lane(1, streaming);
            let event_loop = || loop {
                target.arm().unwrap();
                until_readable(&target);
                if let Some(byte) = try_receive(&target) {
                    break byte;
                }
            };
            assert_eq!(race(event_loop, || post(&client, SMALL, 1)).0, 1);
        });
    }
}

#[test]
fn a_reply_wakes_the_client() {
    for streaming in [false, true] {
        explore(4, move || {
            let (client, target) = lane(1, streaming);
            let pending = call(&client, SMALL, 10);
            assert_eq!(race(|| outcome(pending.wait()), || receive(&target)).0, Ok(11));
        });
    }
}

#[test]
fn a_reply_wakes_an_armed_client_that_collects_an_earlier_one() {
    explore(4, || {
        let (client, target) = lane(2, false);
        let [first, mut second] = [10, 20].map(|byte| call(&client, SMALL, byte));
        receive(&target);
        let wait = || {
            client.arm().unwrap();
            assert_eq!(outcome(first.wait()), Ok(11));
            loop {
                until_readable(&client);
                match second.try_wait().transpose() {
                    Some(reply) => break outcome(reply),
                    None => client.arm().unwrap(),
                }
            }
        };
        assert_eq!(race(wait, || receive(&target)).0, Ok(21));
    });
}

/// The target never looks again, as a program may not receive again for long.
#[test]
fn the_last_release_ends_a_flush() {
    explore(3, || {
        let (client, target) = lane(2, false);
        let work = create_sealed("", 16).unwrap();
        let work = Region::map(work, 16, Access::ReadWrite).unwrap().span(0, 16);
        (1..=2).for_each(|byte| post(&client, SMALL, byte));
        let flush = || {
            client.flush().unwrap();
            // SAFETY: loom reports it if the flush has not waited for the target's work.
            byte(unsafe { work.read() })
        };
        // SAFETY: as above.
        let process = |request: Request| unsafe { work.write() }.fill(byte(&request));
        assert_eq!(race(flush, || [(); 2].map(|()| process(target.receive().unwrap()))).0, 2);
    });
}

#[test]
fn a_call_cuts_a_nap_short() {
    explore(3, || {
        let ([client], target, _) = site_with(2, 1, |options| options.batch_wakeups(CT));
        make_streaming(&client, &target);
        let loan = filled(&client, SMALL, 10);
        assert_eq!(race(|| receive(&target), || loan.call().unwrap()).0, 10);
    });
}
