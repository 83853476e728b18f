//! Shared handles on tokio.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crossmem::{Client, Error, Target, Wait, shared};
use tokio::runtime::{Builder, Runtime};
use tokio::task::{JoinSet, yield_now};
use tokio::time::timeout;

use crate::fixture::*;

fn one_thread() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn runtimes() -> [Runtime; 2] {
    [one_thread(), Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap()]
}

fn run<T>(runtime: &Runtime, work: impl Future<Output = T>) -> T {
    runtime.block_on(async { timeout(2 * PATIENCE, work).await.expect("a wake-up was lost") })
}

/// Polls `future` up to `polls` times, and then drops it.
async fn briefly<T>(polls: u64, future: impl Future<Output = T>) -> Option<T> {
    let mut future = pin!(future);
    for _ in 0..polls {
        let poll = std::future::poll_fn(|context| Poll::Ready(future.as_mut().poll(context)));
        if let Poll::Ready(output) = poll.await {
            return Some(output);
        }
        yield_now().await;
    }
    None
}

fn unchecked_client(site: &Site) -> shared::Client {
    Client::options(ID).svc(&site.svc).job(Sink::UNCHECKED).connect().unwrap().share().unwrap()
}

/// Answers each call in a task of its own, so replies come out of order.
fn echo_on_tokio(cue: &mut Cue) {
    let target = Target::options(ID).elements(20).buffers(2).register().unwrap().share().unwrap();
    cue.go();
    one_thread().block_on(async {
        for number in 0.. {
            let request = target.receive_async().await.unwrap();
            tokio::spawn(async move {
                for _ in 0..scramble(number) % 4 {
                    yield_now().await;
                }
                dawdle(number * u64::from(number % 32 == 0));
                if request.is_call() {
                    let len = request.len();
                    request.reply_with(len, |from, to| to.copy_from_slice(from)).unwrap();
                }
            });
        }
    });
}

#[test]
fn more_tasks_than_elements_call_post_and_flush_on_one_client() {
    for runtime in runtimes() {
        let mut site = Site::new();
        let _target = site.ready_actor(echo_on_tokio);
        let client = unchecked_client(&site);
        client.call(b"attached").unwrap();
        // Its inspections would wake a sleeper that had been forgotten.
        site.svcd().kill();
        let work = async move |task: u64, client: shared::Client| {
            for number in (0..30).map(|round| round * 100 + task) {
                let request = mixed_message(number);
                assert!(*client.call_async(&request).await.unwrap() == request);
                client.post_async(&request).await.unwrap();
                if number % 7 == 0 {
                    client.flush_async().await.unwrap();
                }
            }
        };
        let done = run(&runtime, async {
            JoinSet::from_iter((0..100).map(|task| work(task, client.clone()))).join_all().await
        });
        assert_eq!(done.len(), 100);
    }
}

#[test]
fn a_lone_task_is_woken_whenever_the_reply_comes() {
    for runtime in runtimes() {
        let mut site = Site::new();
        let target = site.target().register().unwrap();
        let client = unchecked_client(&site);
        client.post(b"attached").unwrap();
        drop(target.receive().unwrap());
        site.svcd().kill();
        std::thread::spawn(move || {
            for round in 0..1000 {
                let request = target.receive().unwrap();
                dawdle(round);
                request.reply(&round.to_ne_bytes()).unwrap();
            }
        });
        run(&runtime, async {
            for round in 0..1000_u64 {
                assert_eq!(*client.call_async(b"").await.unwrap(), round.to_ne_bytes());
            }
        });
    }
}

#[test]
fn calls_are_in_flight_together_with_no_helper_thread() {
    let site = Site::new();
    let target = site.target().register().unwrap();
    let mut caller = site.actor(|cue| {
        fn threads() -> usize {
            std::fs::read_dir("/proc/self/task").unwrap().count()
        }
        let before = threads();
        let client = Client::connect(ID).unwrap().share().unwrap();
        let call = async |number: u8, client: shared::Client| {
            assert_eq!(*client.call_async(&[number]).await.unwrap(), [!number]);
            threads()
        };
        let counts = one_thread().block_on(async {
            JoinSet::from_iter((0..150).map(|number| call(number, client.clone()))).join_all().await
        });
        cue.tell(counts.iter().all(|&count| count == before));
    });
    let requests: Vec<_> = (0..150).map(|_| target.receive_timeout(PATIENCE).unwrap()).collect();
    caller.until_asleep();
    for request in requests.into_iter().rev() {
        request.reply_with(1, |from, to| to[0] = !from[0]).unwrap();
    }
    assert!(caller.hear::<bool>(), "a thread was started");
}

#[test]
fn dropped_calls_leak_no_element() {
    let site = Site::new();
    let _sink = Sink::SMALL.start(&site);
    let client = unchecked_client(&site);
    let impatient = async |task: u64, client: shared::Client| {
        let mut dropped = 0;
        for number in (0..100).map(|round| round * 50 + task) {
            let request = mixed_message(number);
            match briefly(1 + scramble(!number) % 6, client.call_async(&request)).await {
                Some(reply) => assert!(*reply.unwrap() == request),
                None => dropped += 1,
            }
        }
        dropped
    };
    let dropped: Vec<u64> = run(&one_thread(), async {
        JoinSet::from_iter((0..50).map(|task| impatient(task, client.clone()))).join_all().await
    });
    assert!(dropped.iter().sum::<u64>() > 0);
    site.until_in_use(0, 0);
    let other = site.client();
    until("another client can have the whole pool", || can_take(&other, 20, 2));
}

#[test]
fn a_dropped_post_is_not_sent_and_a_dropped_receive_loses_nothing() {
    let site = Site::new();
    let target = site.target().elements(20).register().unwrap().share().unwrap();
    let client = unchecked_client(&site);
    let send = async {
        let (mut next, mut dropped) = (0_u64, 0);
        while next < 2000 {
            match briefly(1 + scramble(dropped) % 3, client.post_async(&next.to_ne_bytes())).await {
                Some(sent) => next += sent.map(|()| 1).unwrap(),
                None => dropped += 1,
            }
        }
        dropped
    };
    let receive = async {
        let (mut next, mut dropped) = (0_u64, 0);
        while next < 2000 {
            match briefly(scramble(next + dropped) % 3, target.receive_async()).await {
                Some(request) => {
                    assert_eq!(request.unwrap().read::<u64>().unwrap(), next);
                    next += 1;
                }
                None => dropped += 1,
            }
            yield_now().await;
        }
        dropped
    };
    let dropped = run(&one_thread(), async { tokio::join!(send, receive) });
    assert!(dropped.0 > 0 && dropped.1 > 0, "{dropped:?}");
    assert!(target.try_receive().unwrap().is_none());
}

#[test]
fn a_future_that_is_not_polled_keeps_no_other_from_its_reply() {
    let site = Site::new();
    let target = site.target().register().unwrap();
    let client = unchecked_client(&site);
    run(&one_thread(), async {
        let [mut wanted, mut neglected] = [(); 2].map(|()| client.loan(0).unwrap().call().unwrap());
        let (mut wanted, mut neglected) = (pin!(wanted.wait_async()), pin!(neglected.wait_async()));
        assert!(timeout(BRIEFLY, &mut wanted).await.is_err());
        let mut nobody = Context::from_waker(Waker::noop());
        assert!((0..10_000).all(|_| neglected.as_mut().poll(&mut nobody).is_pending()));
        std::thread::spawn(move || {
            let requests = [(); 2].map(|()| target.receive().unwrap());
            requests.into_iter().rev().for_each(|request| request.reply(b"here").unwrap());
        });
        assert_eq!(&*wanted.await.unwrap(), b"here");
    });
}

#[test]
fn a_targets_death_reaches_every_waiting_task() {
    let site = Site::new();
    let mut sink = Sink::SMALL.start(&site);
    let client = unchecked_client(&site);
    sink.freeze();
    let call = async |client: shared::Client| response(client.call_async(b"").await);
    let responses = run(&one_thread(), async {
        let mut calls = JoinSet::from_iter((0..50).map(|_| call(client.clone())));
        assert!(timeout(BRIEFLY, calls.join_next()).await.is_err());
        sink.kill();
        calls.join_all().await
    });
    assert_eq!(responses, [148; 50]);
}

#[test]
fn a_handle_outlives_its_runtime_and_its_task_does_not_outlive_it() {
    let site = Site::new();
    let target = site.target().register().unwrap().share().unwrap();
    let client = unchecked_client(&site);
    let receive_a_late_post = async || {
        let mut receive = pin!(target.receive_async());
        assert!(timeout(BRIEFLY, &mut receive).await.is_err());
        client.post(b"late").unwrap();
        assert_eq!(&*receive.await.unwrap(), b"late");
    };
    run(&one_thread(), receive_a_late_post());
    let runtime = one_thread();
    run(&runtime, receive_a_late_post());
    drop(target);
    run(&runtime, async {
        while runtime.metrics().num_alive_tasks() > 0 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    });
}

#[test]
fn a_future_that_nothing_would_wake_says_so() {
    let site = Site::new();
    let target = site.target().register().unwrap().share().unwrap();
    let mut receive = pin!(target.receive_async());
    let mut nobody = Context::from_waker(Waker::noop());
    let outcome =
        std::iter::repeat_with(|| receive.as_mut().poll(&mut nobody)).find(Poll::is_ready);
    let Some(Poll::Ready(Err(Error::Invalid(text)))) = outcome else { panic!("{outcome:?}") };
    assert!(text.contains("tokio") && text.contains("driver()"), "{text}");
}

#[test]
fn a_task_is_woken_while_an_earlier_runtime_stands_idle() {
    let site = Site::new();
    let target = site.target().register().unwrap().share().unwrap();
    let client = site.client();
    let runtimes = [(); 2].map(|()| one_thread());
    for (index, runtime) in runtimes.iter().enumerate() {
        runtime.block_on(async {
            let target = target.clone();
            let mut receive = tokio::spawn(async move { target.receive_async().await.map(drop) });
            assert!(timeout(BRIEFLY, &mut receive).await.is_err());
            client.post(b"late").unwrap();
            assert!(timeout(PATIENCE, receive).await.is_ok(), "not woken on runtime {index}");
        });
    }
}

#[test]
fn a_holder_of_room_is_not_stuck_behind_one_who_waits_for_it() {
    let site = Site::new();
    let _sink = Sink::SMALL.start(&site);
    let client = unchecked_client(&site);
    let runtime = one_thread();
    runtime.block_on(async {
        let reply = client.call_async(&[0; 4096]).await.unwrap();
        let other = client.clone();
        let mut large = tokio::spawn(async move { other.post_async(&[0; 5000]).await });
        assert!(timeout(BRIEFLY, &mut large).await.is_err());
        let small = timeout(PATIENCE, client.post_async(&reply[..8])).await;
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
    one_thread().block_on(async {
        let mut neglected = pin!(target.receive_async());
        assert!(timeout(BRIEFLY, &mut neglected).await.is_err());
        let other = target.clone();
        let mut task = tokio::spawn(async move { other.receive_async().await.map(drop) });
        assert!(timeout(BRIEFLY, &mut task).await.is_err());
        (0..10).for_each(|_| client.post(b"news").unwrap());
        assert!(
            timeout(PATIENCE, task).await.is_ok(),
            "ten messages are queued, and the task sleeps"
        );
    });
}
