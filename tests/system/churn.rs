//! Clients and targets come and go by the thousand, and nothing piles up.

use std::fs;

use crossmem::Client;
use nix::sys::signal::Signal;

use crate::fixture::*;

/// What an allocator may keep. Less than a leak of 32 bytes for each of 10,000 clients.
const HEAP_SLACK: u64 = 256 * 1024;

#[derive(Debug)]
struct Holdings {
    descriptors: usize,
    shared_mappings: usize,
    heap: u64,
}

impl Holdings {
    fn of(process: &Process) -> Self {
        let maps = fs::read_to_string(format!("/proc/{}/maps", process.pid())).unwrap();
        Self {
            descriptors: process.descriptors().count(),
            shared_mappings: maps.matches("memfd:").count(),
            heap: memory_of(process.pid(), "RssAnon"),
        }
    }

    #[track_caller]
    fn until_regained_by(&self, process: &Process) {
        until(&format!("pid {} is back at {self:?}", process.pid()), || {
            let now = Self::of(process);
            now.descriptors <= self.descriptors && now.shared_mappings <= self.shared_mappings
        });
        let now = Self::of(process);
        assert!(now.heap <= self.heap + HEAP_SLACK, "{self:?} has grown to {now:?}");
    }
}

#[test]
fn ten_thousand_clients_come_and_go_and_every_process_stays_flat() {
    let mut site = Site::new();
    let sink = Sink::DEFAULT.start(&site);
    let mut visitor = site.ready_actor(|cue| {
        cue.pause();
        for number in 0..10_000 {
            let client = Client::options(ID).job(Sink::UNCHECKED).connect().unwrap();
            assert_echoes(&client, &mixed_message(number));
            client.post(&mixed_message(number)).unwrap();
            (number % 1000 == 999).then(|| cue.go());
        }
        cue.wait();
    });
    let before = [&sink, &visitor, site.svcd()].map(Holdings::of);
    visitor.go();
    (0..10).for_each(|_| visitor.wait());
    for (before, process) in before.iter().zip([&sink, &visitor, site.svcd()]) {
        before.until_regained_by(process);
    }
    assert!(can_take(&site.client(), 200, 16));
}

#[test]
fn thirty_two_clients_attach_while_thirty_two_are_killed() {
    let mut site = Site::new();
    let sink = Sink::DEFAULT.start(&site);
    let before = [&sink, site.svcd()].map(Holdings::of);
    let work = |cue: &mut Cue| {
        cue.pause();
        let client = Client::connect(ID).unwrap();
        (0..10).for_each(|number| client.post(&mixed_message(number)).unwrap());
        let _held = (client.call(&[0; 500]).unwrap(), client.loan(500).unwrap());
        cue.pause();
    };
    let mut doomed = Vec::<Process>::new();
    for _ in 0..4 {
        let mut newcomers = [(); 32].map(|()| site.actor(work));
        newcomers.iter_mut().for_each(|newcomer| newcomer.wait());
        for (index, newcomer) in newcomers.iter_mut().enumerate() {
            newcomer.go();
            doomed.get(index).inspect(|victim| victim.signal(Signal::SIGKILL));
        }
        newcomers.iter_mut().for_each(|newcomer| newcomer.wait());
        until("only the newcomers are left", || {
            let entry = site.entry();
            (entry.clients(), entry.elements_in_use()) == (32, 64)
        });
        doomed = newcomers.into();
    }
    drop(doomed);
    for (before, process) in before.iter().zip([&sink, site.svcd()]) {
        before.until_regained_by(process);
    }
    let client = site.client();
    assert!(can_take(&client, 200, 16));
    assert_eq!(posts_received(&client), 4 * 32 * 10);
}

#[test]
fn a_target_is_killed_and_restarted_at_once_a_thousand_times() {
    let mut site = Site::new();
    let mut echo = site.serve("echo 7");
    let mut client = site.client();
    let before = Holdings::of(site.svcd());
    for round in 0..1000 {
        assert_echoes(&client, &mixed_message(round));
        // Every other successor starts while the old one may still be dying.
        let force = ["stale", "yes"][round as usize % 2];
        if force == "stale" {
            echo.kill()
        } else {
            echo.signal(Signal::SIGKILL)
        }
        let _old = std::mem::replace(&mut echo, site.serve(&format!("echo 7 --force={force}")));
        assert_eq!(response(client.post(b"lost")), 148);
        client = site.client();
    }
    assert_echoes(&client, b"hello");
    assert_eq!((site.entry().pid(), site.entry().is_stale()), (echo.pid(), false));
    assert_eq!(site.svc.dir().join("svc249/targets").read_dir().unwrap().count(), 1);
    before.until_regained_by(site.svcd());
}
