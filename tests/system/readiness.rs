//! Clients and targets in an edge-triggered epoll loop. A lost edge leaves a wait to time out.

use std::os::fd::AsFd;
use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use crossmem::{Client, Error, Target};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use crate::fixture::*;

struct Loop(Epoll);

impl Loop {
    fn watching(handle: impl AsFd) -> Self {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).unwrap();
        epoll.add(handle, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0)).unwrap();
        Self(epoll)
    }

    fn is_woken_within(&self, time: Duration) -> bool {
        let woken = self.0.wait(&mut [EpollEvent::empty()], EpollTimeout::try_from(time).unwrap());
        woken == Ok(1) || woken == Err(Errno::EINTR)
    }

    /// Tries, arms and waits until `attempt` gives something.
    #[track_caller]
    fn drive<T>(&self, arm: impl Fn(), mut attempt: impl FnMut() -> Option<T>) -> T {
        loop {
            if let Some(done) = attempt() {
                return done;
            }
            arm();
            assert!(self.is_woken_within(PATIENCE), "a wake-up was lost");
        }
    }
}

fn unless_full(sent: crossmem::Result<()>) -> Option<()> {
    match sent {
        Err(Error::QueueFull | Error::BuffersFull) => None,
        sent => sent.map(Some).unwrap(),
    }
}

fn echo_from_a_loop(cue: &mut Cue) {
    let options = Target::options(ID).elements(20).buffers(2);
    let nap: Option<Duration> = cue.hear();
    let target = nap.into_iter().fold(options, |options, nap| options.batch_wakeups(nap));
    let target = target.register().unwrap();
    let events = Loop::watching(&target);
    cue.go();
    loop {
        let request = events.drive(|| target.arm().unwrap(), || target.try_receive().unwrap());
        if request.is_call() {
            let len = request.len();
            request.reply_with(len, |from, to| to.copy_from_slice(from)).unwrap();
        }
    }
}

fn send_from_a_loop(cue: &mut Cue) {
    let client = Client::connect(ID).unwrap();
    let events = Loop::watching(&client);
    let arm = || client.arm().unwrap();
    cue.pause();
    for round in rounds(300) {
        dawdle(round);
        let request = mixed_message(round);
        let mut loan = events.drive(arm, || client.try_loan(request.len()).ok());
        loan.copy_from_slice(&request);
        let mut pending = loan.call().unwrap();
        assert!(*events.drive(arm, || pending.try_wait().unwrap()) == request);
        for _ in 0..[1, 3, 100][round as usize % 3] {
            events.drive(arm, || unless_full(client.try_post(&[0; 368])));
        }
        events.drive(arm, || client.try_flush().unwrap().then_some(()));
    }
}

#[test]
fn loops_on_both_sides_lose_no_wake_up() {
    for nap in [None, Some(Duration::from_millis(1))] {
        let mut site = Site::new();
        let mut target = site.actor(echo_from_a_loop);
        target.tell(nap);
        target.wait();
        let mut clients = [(); 3].map(|()| site.ready_actor(send_from_a_loop));
        // Its inspections would wake a sleeper that had been forgotten.
        site.svcd().kill();
        clients.iter_mut().for_each(|client| client.go());
        clients.iter_mut().for_each(|client| drop(client.succeeds()));
    }
}

#[test]
fn an_idle_descriptor_falls_silent_and_a_message_wakes_it() {
    let site = Site::new();
    let target = site.target().register().unwrap();
    let client = site.client();
    let events = Loop::watching(&target);
    until("the target's descriptor is silent", || {
        assert!(target.try_receive().unwrap().is_none());
        target.arm().unwrap();
        !events.is_woken_within(BRIEFLY)
    });
    client.post(b"news").unwrap();
    assert!(events.is_woken_within(PATIENCE));
    assert_eq!(&*target.try_receive().unwrap().unwrap(), b"news");
}

#[test]
fn finishing_a_request_does_not_swallow_the_next_ones_wake_up() {
    let mut site = Site::new();
    let target = site.target().register().unwrap();
    let client = site.client();
    client.post(b"first").unwrap();
    let first = target.receive().unwrap();
    site.svcd().kill();
    assert!(target.try_receive().unwrap().is_none());
    until("the descriptor is silent", || {
        target.arm().unwrap();
        !is_readable_within(&target, Duration::ZERO)
    });
    client.post(b"second").unwrap();
    // This reads the client's ring, to see whether it is flushing.
    drop(first);
    assert!(is_readable_within(&target, Duration::ZERO));
}

#[test]
fn a_reply_that_came_before_arming_counts() {
    let site = Site::new();
    let target = site.target().register().unwrap();
    let client = site.client();
    let mut pending = client.loan(0).unwrap().call().unwrap();
    client.arm().unwrap();
    assert!(!is_readable_within(&client, Duration::ZERO));
    target.receive().unwrap().reply(b"").unwrap();
    client.arm().unwrap();
    assert!(is_readable_within(&client, Duration::ZERO));
    pending.try_wait().unwrap().unwrap();
    client.arm().unwrap();
    assert!(!is_readable_within(&client, Duration::ZERO));
}

#[test]
fn a_targets_death_and_a_stop_make_the_descriptors_readable() {
    let site = Site::new();
    let mut sink = Sink::DEFAULT.start(&site);
    let client = site.client();
    sink.freeze();
    let mut pending = client.loan(0).unwrap().call().unwrap();
    client.arm().unwrap();
    let events = Loop::watching(&client);
    sink.kill();
    assert!(events.is_woken_within(PATIENCE));
    let failure = events.drive(|| client.arm().unwrap(), || pending.try_wait().err());
    assert_eq!(failure.response(), Some(148));

    let target = site.target().force(crossmem::Force::Yes).register().unwrap();
    target.arm().unwrap();
    let events = Loop::watching(&target);
    target.stopper().stop();
    assert!(events.is_woken_within(PATIENCE));
    assert!(matches!(target.try_receive(), Err(Error::Stopped)));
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
fn a_client_gives_way_to_a_claim_until_it_has_waited() {
    let mut site = Site::new();
    let target = site.target().buffers(2).register().unwrap();
    let (client, claimant) = (site.client(), site.client().share().unwrap());
    client.post(&[0; 4096]).unwrap();
    let _held = target.receive().unwrap();
    // It would drop the claim after a while.
    site.svcd().kill();
    let _driver = claimant.driver().unwrap();
    let mut large = pin!(claimant.loan_async(5000));
    assert!(large.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    assert_eq!(response(client.try_loan(1000)), 255);
    client.arm().unwrap();
    tend(&target);
    assert!(is_readable_within(&client, Duration::ZERO));
    drop(client.try_loan(1000).unwrap());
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
fn a_driver_hears_that_its_handle_is_gone() {
    let site = Site::new();
    let target = site.target().register().unwrap().share().unwrap();
    let driver = target.driver().unwrap();
    assert!(driver.dispatch());
    drop(target);
    until("the target has ended", || site.svc.targets().unwrap().is_empty());
    assert!(is_readable_within(&driver, PATIENCE), "a loop would wait on it for good");
    assert!(!driver.dispatch());
}
