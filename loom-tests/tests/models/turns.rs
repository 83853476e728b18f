//! Senders that flood a full pool take turns. In a model, a turn is three posts.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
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

/// Runs three flooders, the first ones first, and gives the sender of each post. The target
/// serves `pace` posts between their rounds. No time passes, so only counts end a turn.
///
/// If the target `keeps_up`, they post no faster than that once they have all been heard.
fn flood(elements: u32, pace: usize, keeps_up: bool) -> Vec<u8> {
    let (clients, target, _) = site::<3>(elements, 1);
    let clients = clients.map(|client| client.share().unwrap());
    let allowance = &Cell::new(0_usize);
    let await_allowance = || {
        poll_fn(|context| match allowance.get().checked_sub(1) {
            Some(left) => Poll::Ready(allowance.replace(left)),
            None => (context.waker().wake_by_ref(), Poll::Pending).1,
        })
    };
    let mut tasks = [0, 1, 2].map(|sender| {
        let (client, parker) = (&clients[usize::from(sender)], Parker::of_this_thread().unwrap());
        let flood: Pin<Box<dyn Future<Output = ()>>> = Box::pin(async move {
            loop {
                await_allowance().await;
                client.post_async(&[sender]).await.unwrap();
            }
        });
        parker.wake_by_ref();
        (flood, client.driver().unwrap(), parker)
    });
    let mut senders = Vec::new();
    for _round in 0..400 {
        for (flood, driver, parker) in &mut tasks {
            allowance.set(if keeps_up && senders.contains(&2) { pace } else { usize::MAX });
            if is_readable(&*driver) {
                driver.dispatch();
            }
            let waker = Waker::from(Arc::clone(parker));
            for _ in (0..4).take_while(|_| parker.was_woken()) {
                assert!(flood.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
            }
        }
        senders.extend((0..pace).map_while(|_| try_receive(&target)));
    }
    senders
}

#[test]
fn flooders_get_equal_turns_in_order() {
    for (elements, pace, keeps_up) in [(3, 1, false), (4, 2, false), (6, 6, false), (8, 2, true)] {
        explore(0, move || {
            let senders = flood(elements, pace, keeps_up);
            // The first has the pool to itself until the target has looked at the others.
            let runs = Vec::from_iter(senders[100..].chunk_by(u8::eq));
            assert!(runs.len() > 12, "{senders:?}");
            for pair in runs[1..runs.len() - 1].windows(2) {
                let next = (pair[0].len(), (pair[0][0] + 1) % 3);
                assert_eq!((pair[1].len(), pair[1][0]), next, "{senders:?}");
            }
        });
    }
}
