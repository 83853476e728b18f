//! Shared handles in the hands of several threads.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};
use std::thread::scope;

use crossmem::{Client, Error, Target, shared};

use crate::fixture::*;

const _: fn() = || {
    fn travels<T: Send + Sync + 'static>() {}
    travels::<(shared::Client, shared::Loan, shared::Pending, shared::Reply)>();
    travels::<(shared::Target, shared::Request, shared::ReplyLoan, shared::Driver)>();
};

/// Numbered posts, with a call now and then. It reports how many messages it sent.
fn send_numbers(cue: &mut Cue) {
    let client = Client::connect(ID).unwrap();
    cue.pause();
    let send = |number: u64| {
        dawdle(number / 8);
        let bytes = number.to_ne_bytes();
        if scramble(number).is_multiple_of(4) {
            assert_eq!(*client.call(&bytes).unwrap(), bytes);
        } else {
            client.post(&bytes).unwrap();
        }
    };
    cue.tell(rounds(300).map(send).count());
}

#[test]
fn serving_threads_keep_each_clients_order() {
    for wait in WAITS {
        let mut site = Site::new();
        let target = site.target().elements(20).wait(wait).register().unwrap().share().unwrap();
        let mut clients = [(); 4].map(|()| site.ready_actor(send_numbers));
        let finished = Mutex::new(HashMap::<u64, u64>::new());
        let handler = |request: shared::Request| {
            let (client, number) = (request.sender().connection(), request.read::<u64>().unwrap());
            let expected = *finished.lock().unwrap().entry(client).or_default();
            assert_eq!(number, expected, "a message overtook the one before");
            if request.is_call() {
                request.reply(&number.to_ne_bytes()).unwrap();
            }
            dawdle(number * u64::from(number % 16 == 0));
            finished.lock().unwrap().insert(client, number + 1);
        };
        let sent: u64 = scope(|scope| {
            let server = scope.spawn(|| target.serve(3, handler));
            until("the clients are known", || target.clients().unwrap().len() == clients.len());
            // Its inspections would wake a sleeper that had been forgotten.
            site.svcd().kill();
            clients.iter_mut().for_each(|client| client.go());
            let sent = clients.iter_mut().map(|client| client.hear::<u64>()).sum();
            target.stopper().stop();
            server.join().unwrap().unwrap();
            sent
        });
        assert_eq!(finished.into_inner().unwrap().values().sum::<u64>(), sent, "{wait:?}");
    }
}

#[test]
fn different_clients_are_served_at_once() {
    let site = Site::new();
    let target = site.target().register().unwrap().share().unwrap();
    let all_inside = Barrier::new(3);
    scope(|scope| {
        let server = scope.spawn(|| {
            target.serve(3, |request| {
                all_inside.wait();
                request.reply(b"together").unwrap();
            })
        });
        let clients = [(); 3].map(|()| site.client());
        for round in 0..50 {
            let calls = clients.each_ref().map(|client| {
                dawdle(round);
                client.loan(0).unwrap().call().unwrap()
            });
            for mut call in calls {
                assert_eq!(&*call.wait_timeout(PATIENCE).unwrap(), b"together");
            }
        }
        target.stopper().stop();
        server.join().unwrap().unwrap();
    });
}

#[test]
fn a_handlers_panic_ends_serving_after_what_is_queued() {
    let site = Site::new();
    let target = site.target().register().unwrap().share().unwrap();
    let client = site.client();
    (0..10_u8).for_each(|number| client.post(&[number]).unwrap());
    let served = AtomicU64::new(0);
    let handler = |request: shared::Request| {
        served.fetch_add(1, SeqCst);
        assert!(request[0] != 3, "a bug");
    };
    let panic = scope(|scope| scope.spawn(|| target.serve(2, handler)).join()).unwrap_err();
    assert_eq!(panic.downcast_ref(), Some(&"a bug"));
    assert_eq!(served.into_inner(), 10);
    assert_eq!(response(client.post(b"late")), 148);
}

#[test]
fn serving_threads_all_end_when_the_target_is_forced_out() {
    let site = Site::new();
    let target = site.target().register().unwrap().share().unwrap();
    scope(|scope| {
        let server = scope.spawn(|| target.serve(4, |request| request.reply(b"").unwrap()));
        site.client().call(b"").unwrap();
        let _successor = site.target().force(crossmem::Force::Yes).register().unwrap();
        assert!(matches!(server.join().unwrap(), Err(Error::ForcedOut)));
    });
}

#[test]
fn threads_share_one_client_and_a_small_pool() {
    for wait in WAITS {
        let mut site = Site::new();
        let _sink = Sink::SMALL.start(&site);
        let options = Client::options(ID).svc(&site.svc).job(Sink::UNCHECKED).wait(wait);
        let client = options.connect().unwrap().share().unwrap();
        client.call(b"attached").unwrap();
        site.svcd().kill();
        let work = |thread: u64| {
            for round in rounds(200).map(|round| round * 8 + thread) {
                dawdle(round);
                let request = mixed_message(round);
                assert!(*client.call_timeout(&request, PATIENCE).unwrap() == request);
                for _ in 0..round % 30 {
                    client.post_timeout(&[0; 368], PATIENCE).unwrap();
                }
                client.flush_timeout(PATIENCE).unwrap();
            }
        };
        scope(|scope| (0..4).for_each(|thread| drop(scope.spawn(move || work(thread)))));
        assert_eq!(client.unconfirmed().unwrap(), 0);
    }
}

#[test]
fn a_flush_waits_for_earlier_posts_only() {
    let site = Site::new();
    let target = site.target().register().unwrap();
    let client = site.client().share().unwrap();
    client.post(b"before").unwrap();
    let before = target.receive().unwrap();
    let is_released = AtomicBool::new(false);
    scope(|scope| {
        let mut flush = Box::pin(client.flush_async());
        let _driver = client.driver().unwrap();
        let mut poll = || {
            let mut context = std::task::Context::from_waker(std::task::Waker::noop());
            flush.as_mut().poll(&mut context).is_ready()
        };
        assert!(!poll());
        let thread = scope.spawn(|| {
            client.flush().unwrap();
            assert!(is_released.load(SeqCst), "the flush ended early");
        });
        // Released out of order, these bring the count to what the flushes wait for.
        for _ in 0..3 {
            client.post(b"after").unwrap();
            drop(target.receive().unwrap());
            assert!(!poll());
        }
        is_released.store(true, SeqCst);
        drop(before);
        until("the thread's flush ends", || {
            assert!(target.try_receive().unwrap().is_none());
            thread.is_finished()
        });
        client.post(b"never received").unwrap();
        assert!(poll());
    });
}

#[test]
fn guards_outlive_their_handles_and_move_between_threads() {
    let site = Site::new();
    let target = site.target().register().unwrap().share().unwrap();
    let mut loan = site.client().share().unwrap().loan(4000).unwrap();
    loan.copy_from_slice(&message(1, 4000));
    loan.truncate(3000);
    let pending = std::thread::spawn(|| loan.call().unwrap()).join().unwrap();
    let request = target.receive().unwrap();
    drop(target);
    assert!(*request == message(1, 4000)[..3000]);
    std::thread::spawn(|| request.reply(&message(2, 4000)).unwrap()).join().unwrap();
    assert!(*pending.wait().unwrap() == message(2, 4000));
    until("the target has ended", || site.svc.targets().unwrap().is_empty());
}

#[test]
fn a_forked_child_cannot_use_shared_handles() {
    let site = Site::new();
    site.actor(|_| {
        let target = Target::register(ID).unwrap().share().unwrap();
        let client = Client::connect(ID).unwrap().share().unwrap();
        let pending = client.loan(0).unwrap().call().unwrap();
        let request = target.receive().unwrap();
        let Some(child) = split() else {
            assert!(matches!(client.call(b""), Err(Error::Forked)));
            assert!(matches!(target.receive(), Err(Error::Forked)));
            drop((request, pending, client, target));
            std::process::exit(0);
        };
        let exited = nix::sys::wait::waitpid(child, None).unwrap();
        assert_eq!(exited, nix::sys::wait::WaitStatus::Exited(child, 0));
        request.reply(b"parent").unwrap();
        assert_eq!(&*pending.wait().unwrap(), b"parent");
    })
    .succeeds();
}

#[test]
fn room_from_a_client_that_is_being_served_reaches_a_waiter() {
    let mut site = Site::new();
    let target = site.target().buffers(2).register().unwrap().share().unwrap();
    let (served, waiter) = (site.client(), site.client());
    let inside = Barrier::new(2);
    let waited = scope(|scope| {
        scope.spawn(|| {
            target.serve(2, |_request| {
                inside.wait();
                inside.wait();
            })
        });
        until("the clients are known", || target.clients().unwrap().len() == 2);
        site.svcd().kill();
        let loans = [(); 2].map(|()| served.loan(4096).unwrap());
        served.post(b"slow").unwrap();
        inside.wait();
        assert_eq!(response(waiter.try_loan(1000)), 255);
        waiter.arm().unwrap();
        assert!(!is_readable_within(&waiter, 10 * BRIEFLY));
        drop(loans);
        let is_woken = is_readable_within(&waiter, PATIENCE);
        inside.wait();
        let is_woken_later = is_readable_within(&waiter, PATIENCE);
        target.stopper().stop();
        assert!(is_woken_later, "not even the handler's return woke the waiter");
        is_woken
    });
    assert!(waited, "the pool's buffers are free and a thread is idle, yet the waiter sleeps");
}
