//! Waits on armed and shared handles that must end, and descriptors that must fall silent.

use std::os::fd::AsFd;
use std::pin::{Pin, pin};
use std::sync::Barrier;
use std::task::{Context, Waker};
use std::thread::scope;
use std::time::Duration;

use crossmem::{Client, Target, Wait};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tokio::runtime::Builder;
use tokio::time::timeout;

use crate::fixture::*;

/// Stands in for `PATIENCE` where a failure is expected.
const SOON: Duration = Duration::from_secs(2);

fn is_readable_within(handle: impl AsFd, time: Duration) -> bool {
    let mut fds = [PollFd::new(handle.as_fd(), PollFlags::POLLIN)];
    poll(&mut fds, PollTimeout::try_from(time).unwrap()) == Ok(1)
}

fn is_pending(future: Pin<&mut impl Future>) -> bool {
    future.poll(&mut Context::from_waker(Waker::noop())).is_pending()
}

/// Does the housekeeping of a target that has no messages.
fn tend(target: &Target) {
    assert!(target.receive_timeout(BRIEFLY).is_err());
}

#[test]
fn a_client_whose_calls_fill_the_pool_falls_silent() {
    let site = Site::new();
    let target = site.target().elements(20).register().unwrap();
    let client = site.client();
    let _calls = [(); 20].map(|()| client.loan(0).unwrap().call().unwrap());
    let _held = [(); 20].map(|()| target.receive().unwrap());
    let is_woken_in_vain = |_| {
        assert_eq!(response(client.try_loan(0)), 151);
        client.arm().unwrap();
        tend(&target);
        is_readable_within(&client, Duration::ZERO)
    };
    assert!(!(0..30).all(is_woken_in_vain), "both sides spin for as long as the pool is full");
}

#[test]
fn a_client_that_gives_way_to_a_claim_falls_silent() {
    let site = Site::new();
    let target = site.target().buffers(2).register().unwrap();
    let (client, claimant) = (site.client(), site.client().share().unwrap());
    client.post(&[0; 4096]).unwrap();
    let _held = target.receive().unwrap();
    let mut large = pin!(claimant.loan_async(5000));
    assert!(is_pending(large.as_mut()));
    let is_woken_in_vain = |_| {
        assert_eq!(response(client.try_loan(1000)), 255);
        client.arm().unwrap();
        tend(&target);
        is_readable_within(&client, Duration::ZERO)
    };
    assert!(!(0..30).all(is_woken_in_vain), "both sides spin for as long as the claim stands");
}

#[test]
fn arming_covers_every_try_that_failed() {
    let mut site = Site::new();
    let target = site.target().buffers(2).register().unwrap();
    let (client, hog) = (site.client(), site.client());
    let [first, _second] = [(); 2].map(|()| hog.loan(4096).unwrap());
    tend(&target);
    site.svcd().kill();
    assert_eq!([1000, 5000].map(|len| response(client.try_loan(len))), [255; 2]);
    client.arm().unwrap();
    tend(&target);
    drop(first);
    tend(&target);
    let is_woken = is_readable_within(&client, Duration::ZERO);
    drop(client.try_loan(1000).unwrap());
    assert!(is_woken, "the smaller loan fits, and nothing said so");
}

#[test]
fn a_task_is_woken_while_an_earlier_runtime_stands_idle() {
    let site = Site::new();
    let target = site.target().register().unwrap().share().unwrap();
    let client = site.client();
    let runtimes = [(); 2].map(|()| Builder::new_current_thread().enable_all().build().unwrap());
    for (index, runtime) in runtimes.iter().enumerate() {
        runtime.block_on(async {
            let target = target.clone();
            let mut receive = tokio::spawn(async move { target.receive_async().await.map(drop) });
            assert!(timeout(BRIEFLY, &mut receive).await.is_err());
            client.post(b"late").unwrap();
            assert!(timeout(SOON, receive).await.is_ok(), "not woken on runtime {index}");
        });
    }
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
                Ok::<(), crossmem::Error>(())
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
        let is_woken = is_readable_within(&waiter, SOON);
        inside.wait();
        let is_woken_later = is_readable_within(&waiter, SOON);
        target.stopper().stop();
        assert!(is_woken_later, "not even the handler's return woke the waiter");
        is_woken
    });
    assert!(waited, "the pool's buffers are free and a thread is idle, yet the waiter sleeps");
}

#[test]
fn a_holder_of_room_is_not_stuck_behind_one_who_waits_for_it() {
    let site = Site::new();
    let _sink = Sink::SMALL.start(&site);
    let options = Client::options(ID).svc(&site.svc).job(Sink::UNCHECKED);
    let client = options.connect().unwrap().share().unwrap();
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let reply = client.call_async(&[0; 4096]).await.unwrap();
        let other = client.clone();
        let mut large = tokio::spawn(async move { other.post_async(&[0; 5000]).await });
        assert!(timeout(BRIEFLY, &mut large).await.is_err());
        let small = timeout(SOON, client.post_async(&reply[..8])).await;
        assert!(small.is_ok(), "19 elements are free, and each task waits for the other");
    });
}

#[test]
fn a_receive_that_is_not_polled_keeps_no_task_from_a_message() {
    let mut site = Site::new();
    let target = site.target().wait(Wait::Sleep).register().unwrap().share().unwrap();
    let client = site.client();
    until("the client is known", || {
        target.try_receive().unwrap().is_none() && target.clients().unwrap().len() == 1
    });
    site.svcd().kill();
    Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let mut neglected = pin!(target.receive_async());
        assert!(timeout(BRIEFLY, &mut neglected).await.is_err());
        let other = target.clone();
        let mut task = tokio::spawn(async move { other.receive_async().await.map(drop) });
        assert!(timeout(BRIEFLY, &mut task).await.is_err());
        (0..10).for_each(|_| client.post(b"news").unwrap());
        assert!(timeout(SOON, task).await.is_ok(), "ten messages are queued, and the task sleeps");
    });
}

#[test]
fn a_driver_hears_that_its_handle_is_gone() {
    let site = Site::new();
    let target = site.target().register().unwrap().share().unwrap();
    let driver = target.driver().unwrap();
    assert!(driver.dispatch());
    drop(target);
    until("the target has ended", || site.svc.targets().unwrap().is_empty());
    assert!(is_readable_within(&driver, SOON), "a loop would wait on it for good");
    assert!(!driver.dispatch());
}
