//! Threads and tasks on one client.

use std::cell::Cell;
use std::pin::pin;
use std::task::Poll;

use crossmem_on_loom::sys::Signal;

use crate::fixture::*;

fn shared_lane(elements: u32, buffers: u32) -> (shared::Client, Target, Svcd) {
    let ([client], target, svcd) = site(elements, buffers);
    (client.share().unwrap(), target, svcd)
}

/// Whichever thread watches the descriptor must hand that over when its own reply has come.
#[test]
fn two_threads_each_get_their_reply() {
    explore(1, || {
        let (client, target, _) = shared_lane(2, 1);
        let [first, second] = [(); 2].map(|()| client.loan(SMALL).unwrap().call().unwrap());
        let serve_both = || [(); 2].map(|()| receive(&target));
        let replies = race3(|| outcome(first.wait()), || outcome(second.wait()), serve_both);
        assert_eq!((replies.0, replies.1), (Ok(1), Ok(1)));
    });
}

/// The second reply comes only once the first thread has left.
#[test]
fn the_watcher_hands_over_when_it_leaves() {
    explore(2, || {
        let (client, target, _) = shared_lane(2, 1);
        let [first, second] = [(); 2].map(|()| client.loan(SMALL).unwrap().call().unwrap());
        let [early, late] = [(); 2].map(|()| target.receive().unwrap());
        let has_left = Signal::new().unwrap();
        let wait_then_leave = || (outcome(first.wait()), has_left.raise()).0;
        let serve_both = || (serve(early), until_readable(&has_left), serve(late));
        let replies = race3(wait_then_leave, || outcome(second.wait()), serve_both);
        assert_eq!((replies.0, replies.1), (Ok(1), Ok(1)));
    });
}

#[test]
fn a_task_and_a_thread_each_get_their_reply() {
    explore(1, || {
        let (client, target, _) = shared_lane(2, 1);
        let driver = client.driver().unwrap();
        let [mut first, second] = [(); 2].map(|()| client.loan(SMALL).unwrap().call().unwrap());
        let task = || outcome(block_on(&driver, first.wait_async()));
        let replies = race3(task, || outcome(second.wait()), || [(); 2].map(|()| receive(&target)));
        assert_eq!((replies.0, replies.1), (Ok(1), Ok(1)));
    });
}

/// The target keeps the later post, so no further release would make up for a missed one.
/// Each dispatch wakes the flush for no reason.
#[test]
fn a_flush_ends_without_the_posts_that_came_after_it() {
    explore(2, || {
        let (client, target, _) = shared_lane(2, 1);
        let driver = client.driver().unwrap();
        client.post(&[1]).unwrap();
        let mut flush = pin!(client.flush_async());
        assert!(poll(flush.as_mut()).is_pending());
        client.post(&[2]).unwrap();
        let [earlier, _later] = [(); 2].map(|()| target.receive().unwrap());
        let wait = || {
            driver.dispatch();
            match poll(flush.as_mut()) {
                Poll::Ready(flushed) => flushed,
                Poll::Pending => block_on(&driver, flush),
            }
        };
        race(wait, || serve(earlier)).0.unwrap();
    });
}

#[test]
fn a_flush_waits_for_a_post_that_later_ones_have_overtaken() {
    explore(2, || {
        let (client, target, _) = shared_lane(3, 1);
        let driver = client.driver().unwrap();
        client.post(&[1]).unwrap();
        let mut flush = pin!(client.flush_async());
        assert!(poll(flush.as_mut()).is_pending());
        (2..=3).for_each(|byte| client.post(&[byte]).unwrap());
        let [earlier, overtaking, _kept] = [(); 3].map(|()| target.receive().unwrap());
        let is_released = Cell::new(false);
        let release = || {
            serve(overtaking);
            is_released.set(true);
            serve(earlier);
        };
        let wait = || block_on(&driver, flush).map(|()| is_released.get());
        assert!(race(wait, release).0.unwrap(), "the flush ended early");
    });
}

/// The target keeps the post that the flush waits for, and always has another message.
#[test]
fn a_flush_keeps_no_other_task_from_room() {
    explore(0, || {
        let ([client, busy], target, _) = site(20, 1);
        let client = client.share().unwrap();
        let driver = client.driver().unwrap();
        client.post(&[1]).unwrap();
        let _kept = target.receive().unwrap();
        post(&busy, LARGE, 2);
        (0..8).for_each(|_| post(&busy, SMALL, 3));
        let (mut flush, mut loan) = (pin!(client.flush_async()), pin!(client.loan_async(LARGE)));
        assert!(poll(flush.as_mut()).is_pending() && poll(loan.as_mut()).is_pending());
        (0..8).for_each(|_| _ = receive(&target));
        assert!(is_readable(&driver), "there is room, and the task sleeps");
        assert!(poll(loan).is_ready());
    });
}

#[test]
fn a_guard_that_one_thread_drops_gives_another_room() {
    explore(3, || {
        let (client, _target, _) = shared_lane(1, 1);
        let loan = client.loan(SMALL).unwrap();
        race(|| client.post(&[1]).unwrap(), || drop(loan));
    });
}

#[test]
fn two_threads_that_wait_for_room_both_get_it() {
    explore(0, || {
        let (client, target, _) = shared_lane(1, 1);
        client.post(&[1]).unwrap();
        let serve_all = || [(); 3].map(|()| receive(&target)).iter().sum::<u8>();
        let sum = race3(|| client.post(&[2]).unwrap(), || client.post(&[4]).unwrap(), serve_all).2;
        assert_eq!(sum, 7);
    });
}

#[test]
fn a_cancelled_task_passes_its_place_to_a_thread() {
    explore(1, || {
        let (client, target, _) = shared_lane(1, 1);
        let _driver = client.driver().unwrap();
        client.post(&[1]).unwrap();
        let mut task = Box::pin(client.post_async(&[2]));
        assert!(poll(task.as_mut()).is_pending());
        let serve_all = || [(); 2].map(|()| receive(&target));
        assert_eq!(race3(|| client.post(&[3]).unwrap(), || drop(task), serve_all).2, [1, 3]);
    });
}

#[test]
fn a_try_leaves_the_room_that_a_task_waits_for() {
    explore(2, || {
        let (client, target, _) = shared_lane(1, 1);
        let driver = client.driver().unwrap();
        client.post(&[1]).unwrap();
        let mut task = pin!(client.post_async(&[2]));
        assert!(poll(task.as_mut()).is_pending());
        let try_then_wait = || {
            assert_eq!(client.try_post(&[3]).map_err(response), Err(151), "the try went first");
            block_on(&driver, task).unwrap();
        };
        assert_eq!(race(try_then_wait, || [(); 2].map(|()| receive(&target))).1, [1, 2]);
    });
}

#[test]
fn a_task_that_nobody_polls_keeps_no_try_from_spare_room() {
    explore(0, || {
        let (client, target, _) = shared_lane(3, 1);
        let _driver = client.driver().unwrap();
        client.post(&[1; LARGE]).unwrap();
        let mut task = pin!(client.post_async(&[2; LARGE]));
        assert!(poll(task.as_mut()).is_pending());
        receive(&target);
        assert_eq!(client.try_post(&[3; LARGE]).map_err(response), Err(255));
        client.try_post(&[4]).unwrap();
        assert!(poll(task).is_ready());
    });
}
