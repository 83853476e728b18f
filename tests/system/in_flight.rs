//! The descriptors that wait for stopped processes are bounded over all of them.

use std::fs;

use crossmem::{Address, Client, Error, Publisher, Subscriber, Target};

use crate::fixture::*;

const BUDGET: usize = 512;

/// The descriptors in the sockets of `processes`.
fn waiting_for<'a>(processes: impl IntoIterator<Item = &'a Process>) -> usize {
    let folder = |process: &Process| fs::read_dir(format!("/proc/{}/fdinfo", process.pid()));
    let files = processes.into_iter().flat_map(|process| folder(process).unwrap().flatten());
    let count = |text: String| text.split_once("scm_fds:")?.1.trim().parse::<usize>().ok();
    files.filter_map(|file| count(fs::read_to_string(file.path()).ok()?)).sum()
}

/// So many clients each post their number, and leave.
fn visit(site: &Site, address: &Address, clients: u8) {
    for number in 0..clients {
        Client::at(address).svc(&site.svc).connect().unwrap().post(&[number]).unwrap();
    }
}

/// Stopped targets, with more new clients than the budget allows for. The first has been forced out.
fn use_up_budget(site: &Site) -> Vec<Process> {
    let addresses = [20.into(), 20.into(), "one".into(), "two".into(), 21.into(), 22.into()];
    let stop = |(address, clients): (Address, u8)| {
        let echo = site.serve(&format!("echo {address} --force=yes"));
        echo.until_asleep();
        echo.freeze();
        visit(site, &address, clients);
        echo
    };
    addresses.into_iter().zip([130, 130, 20, 20, 20, 20]).map(stop).collect()
}

#[test]
fn stopped_targets_share_one_budget_and_later_get_every_post() {
    let site = Site::new();
    let stopped = use_up_budget(&site);
    let waiting = waiting_for(&stopped);
    assert!((BUDGET - 8..=BUDGET).contains(&waiting), "{waiting}");
    for wait in 0..WAITS.len() {
        let _sink = Sink { wait, ..Sink::DEFAULT }.start(&site);
        [(); 3].map(|()| site.client()).iter().for_each(|client| assert_echoes(client, b"hello"));
        drop(site.target().force(crossmem::Force::Yes).register().unwrap());
    }
    let queued =
        || site.svc.targets().unwrap().iter().map(|one| one.elements_in_use()).sum::<u32>();
    assert_eq!(queued(), 210);
    stopped.iter().for_each(Process::thaw);
    until("every post has been served", || queued() == 0);

    // The budget is whole again.
    let echo = site.serve("echo 7");
    // Until then, the descriptors of its registration may wait for it too.
    echo.until_asleep();
    echo.freeze();
    visit(&site, &ID.into(), 120);
    until("a stopped target has its full share", || waiting_for([&echo]) == 3 * 113);
}

#[test]
fn a_target_that_is_stopped_in_good_order_serves_the_clients_that_svcd_held_back() {
    let site = Site::new();
    let _stopped = use_up_budget(&site);
    for address in [Address::from(ID), "busy".into()] {
        let target = Target::at(&address).svc(&site.svc).register().unwrap();
        visit(&site, &address, 30);
        target.stopper().stop();
        let receive = || match target.receive_timeout(PATIENCE) {
            Err(Error::Stopped) => None,
            request => Some(request.unwrap()[0]),
        };
        let mut served = Vec::from_iter(std::iter::from_fn(receive));
        served.sort_unstable();
        assert_eq!(served, Vec::from_iter(0..30));
    }
}

#[test]
fn stopped_subscribers_and_publishers_share_that_budget_and_miss_nothing() {
    let site = Site::new();
    let mut audience = site.ready_actor(|cue| {
        let subscribers = [(); 200].map(|()| Subscriber::new("news").unwrap());
        cue.pause();
        subscribers.iter().for_each(|one| assert_eq!(*one.receive().unwrap(), *b"news"));
    });
    let mut late = site.ready_actor(|cue| {
        let publisher = Publisher::new("late").unwrap();
        cue.pause();
        publisher.wait_for_subscribers(20).unwrap();
        publisher.publish(b"late").unwrap();
    });
    [&audience, &late].into_iter().for_each(Process::freeze);
    let subscribe = |topic| Subscriber::options(topic).svc(&site.svc).create().unwrap();
    let publisher = Publisher::options("news").svc(&site.svc).create().unwrap();
    publisher.publish(b"news").unwrap();
    until("the budget is used up", || waiting_for([&audience]) >= BUDGET - 8);
    let patient = [(); 20].map(|()| subscribe("late"));
    assert!(waiting_for([&audience, &late]) <= BUDGET);

    // Each has its seat by the time that it has joined.
    let healthy = Publisher::options("healthy").svc(&site.svc).lossless(true).create().unwrap();
    let mut subscribers = Vec::new();
    for count in 1..=10 {
        subscribers.push(subscribe("healthy"));
        assert_eq!(healthy.subscribers().unwrap(), count);
    }
    healthy.publish(b"healthy").unwrap();
    for process in [&mut audience, &mut late] {
        process.thaw();
        process.go();
        process.succeeds();
    }
    for (all, message) in [(&subscribers[..], &b"healthy"[..]), (&patient, b"late")] {
        all.iter().for_each(|one| assert_eq!(*one.receive_timeout(PATIENCE).unwrap(), *message));
    }
}
