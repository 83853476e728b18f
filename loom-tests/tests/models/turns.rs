//! Senders that flood a full pool take turns. In a model, a turn is three posts.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use crossmem_on_loom::sys::{Parker, let_timers_run_out};

use crate::fixture::*;

/// The second flooder is woken when the first has stopped, which only the clock can tell.
#[test]
fn two_flooders_both_finish() {
    explore(0, || {
        let ([first, second], target, _) = site(2, 1);
        post(&first, SMALL, 1);
        post(&second, SMALL, 10);
        let_timers_run_out();
        let serve_all = || [(); 4].map(|()| receive(&target));
        let (.., mut received) =
            race3(|| first.post(&[2]).unwrap(), || second.post(&[11]).unwrap(), serve_all);
        received.sort_by_key(|byte| byte / 10);
        assert_eq!(received, [1, 2, 10, 11]);
    });
}

/// Each sleeps with a post queued, and so waits for a turn.
#[test]
fn a_turn_that_is_not_taken_passes_on() {
    explore(2, || {
        let ([sleeper, frozen], target, _) = site(2, 1);
        [&sleeper, &frozen].into_iter().for_each(|client| post(client, SMALL, 0));
        [&sleeper, &frozen].into_iter().for_each(join_line);
        let_timers_run_out();
        let serve_all = || [(); 3].map(|()| receive(&target));
        assert_eq!(race(serve_all, || post_when_woken(&sleeper, 1)).0, [0, 0, 1]);
    });
}

/// The pool always has room for the one that streams, so it must give way by itself.
#[test]
fn a_sender_that_streams_hands_the_turn_to_one_that_sleeps() {
    explore(0, || {
        let ([sleeper, streamer], target, _) = site(2, 1);
        for client in [&streamer, &sleeper] {
            post(client, SMALL, 0);
        }
        for client in [&streamer, &sleeper] {
            join_line(client);
        }
        (0..2).for_each(|_| assert_eq!(receive(&target), 0));
        assert!(is_readable(&streamer) && !is_readable(&sleeper));
        for _ in 0..3 {
            post(&streamer, SMALL, 1);
            receive(&target);
        }
        let_timers_run_out();
        let serve_all = || [(); 3].map(|()| receive(&target));
        let stream = || (0..2).for_each(|_| streamer.post(&[1]).unwrap());
        assert!(race3(stream, || post_when_woken(&sleeper, 2), serve_all).2.contains(&2));
    });
}

/// Runs flooders that post whenever they can, the first ones first, while the target serves
/// `pace` posts in between. Gives the sender of each post. No time passes.
fn flood(elements: u32, pace: usize) -> Vec<u8> {
    let (clients, target, _) = site::<3>(elements, 1);
    let clients = clients.map(|client| client.share().unwrap());
    let drivers = clients.each_ref().map(|client| client.driver().unwrap());
    let woken = [(); 3].map(|()| Parker::of_this_thread().unwrap());
    let mut floods = [0, 1, 2].map(|sender| {
        let client = &clients[sender];
        Box::pin(async move {
            loop {
                client.post_async(&[sender as u8]).await.unwrap();
            }
        })
    });
    woken.iter().for_each(|parker| parker.wake_by_ref());
    let mut senders = Vec::new();
    while senders.len() < 150 {
        for ((flood, parker), driver) in floods.iter_mut().zip(&woken).zip(&drivers) {
            if is_readable(driver) {
                driver.dispatch();
            }
            while parker.was_woken() {
                let waker = Waker::from(Arc::clone(parker));
                let Poll::<()>::Pending = flood.as_mut().poll(&mut Context::from_waker(&waker))
                else {
                    unreachable!("a flood never ends")
                };
            }
        }
        let before = senders.len();
        senders.extend((0..pace).map_while(|_| try_receive(&target)));
        assert!(senders.len() > before, "the pool is empty, and all sleep");
    }
    senders
}

#[test]
fn flooders_get_equal_shares_in_order() {
    for (elements, pace) in [(3, 1), (4, 1), (4, 2), (6, 6)] {
        let [senders] = &explore(0, move || flood(elements, pace))[..] else { unreachable!() };
        // The first sender has the pool to itself until the target has looked at the others.
        let runs = Vec::from_iter(senders[45..].chunk_by(u8::eq));
        let turns = &runs[1..runs.len() - 1];
        assert!(turns.len() >= 6, "{senders:?}");
        for pair in turns.windows(2) {
            assert_eq!(
                (pair[1].len(), pair[1][0]),
                (pair[0].len(), (pair[0][0] + 1) % 3),
                "{senders:?}"
            );
        }
        // A turn, and what its sender had queued when it ended.
        assert!((3..=3 + 2 * elements as usize).contains(&turns[0].len()), "{senders:?}");
    }
}
