//! Threads and tasks on one target.

use crossmem_on_loom::sys::Mutex;

use crate::fixture::*;

fn shared_site() -> (Client, shared::Target) {
    let ([client], target, _) = site(2, 1);
    (client, target.share().unwrap())
}

/// A thread that has its message never comes back, so the other must be left watching.
#[test]
fn two_threads_each_get_a_message() {
    let orders = explore(1, || {
        let (client, target) = shared_site();
        let loans = [1, 2].map(|byte| filled(&client, SMALL, byte));
        let take = || outcome(target.receive()).unwrap();
        let (first, second, _) = race3(take, take, || loans.map(|loan| loan.post().unwrap()));
        [first, second]
    });
    assert_eq!(orders, [[1, 2], [2, 1]]);
}

#[test]
fn a_post_wakes_a_task() {
    explore(3, || {
        let (client, target) = shared_site();
        let driver = target.driver().unwrap();
        let task = || outcome(block_on(&driver, target.receive_async()));
        assert_eq!(race(task, || post(&client, SMALL, 1)).0, Ok(1));
    });
}

#[test]
fn a_cancelled_task_keeps_no_thread_from_a_message() {
    explore(2, || {
        let (client, target) = shared_site();
        let driver = target.driver().unwrap();
        let mut task = Box::pin(target.receive_async());
        assert!(poll(task.as_mut()).is_pending());
        let post_then_cancel = || {
            post(&client, SMALL, 1);
            driver.dispatch();
            drop(task);
        };
        assert_eq!(race(|| outcome(target.receive()), post_then_cancel).0, Ok(1));
    });
}

#[test]
fn serving_threads_keep_a_clients_order_and_all_end() {
    explore(2, || {
        let (client, target) = shared_site();
        (1..=2).for_each(|byte| post(&client, SMALL, byte));
        let finished = Mutex::new(0);
        let handler = |request: shared::Request| {
            assert_eq!(byte(&request), *finished.lock().unwrap() + 1, "a message overtook another");
            *finished.lock().unwrap() += 1;
            if byte(&request) == 2 {
                target.stopper().stop();
            }
        };
        let work = || target.serve(1, handler).unwrap();
        race(work, work);
        assert_eq!(*finished.lock().unwrap(), 2);
    });
}
