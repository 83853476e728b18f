//! A publisher, a subscriber or svcd is struck, beside a publisher and a subscriber that must not notice.

use std::collections::BTreeMap;
use std::fs::File;
use std::time::Duration;

use crossmem::{Error, Publisher, Sample, Subscriber, Svc, Wait};

use crate::fixture::*;

fn join<T>(create: impl Fn(&Svc) -> crossmem::Result<T>) -> T {
    let svc = Svc::default().on_demand(false).with_patience(PATIENCE);
    std::iter::repeat_with(|| create(&svc))
        .find(|joined| !matches!(joined, Err(Error::NoDaemon(_))))
        .unwrap()
        .unwrap()
}

fn publish_for_good(_: &mut Cue) {
    let options =
        Publisher::options("t").lossless(true).backlog(64 << 10).timeout(Duration::from_millis(50));
    loop {
        let publisher = join(|svc| options.clone().svc(svc).create());
        for number in 0..200 {
            dawdle(number);
            publisher.publish(&message(number, 3000)).unwrap();
        }
    }
}

fn subscribe_for_good(_: &mut Cue) {
    loop {
        let subscriber = join(|svc| Subscriber::options("t").svc(svc).wait(Wait::Sleep).create());
        (0..100).for_each(|_| drop(receive(&subscriber)));
        // Long enough for a publisher to run out of room.
        std::thread::sleep(BRIEFLY);
    }
}

fn receive(subscriber: &Subscriber) -> Sample {
    let outcomes = &mut std::iter::repeat_with(|| subscriber.receive_timeout(PATIENCE));
    let sample =
        outcomes.find(|outcome| !matches!(outcome, Err(Error::Overtaken { .. }))).unwrap().unwrap();
    assert!(*sample == message(sample.sequence(), 3000), "a message is torn");
    sample
}

fn play(name: &str, party: &str, fault: &str) {
    let mut site = Site::without_svcd();
    let fuse = site.root().join("fuse");
    let mut command = match party {
        "svcd" => crossmem("svcd"),
        "publisher" => script(publish_for_good),
        _ => script(subscribe_for_good),
    };
    command.env("CROSSMEM_FAILPOINT", format!("{fault} {name} {}", fuse.display()));
    if party != "svcd" {
        site.start_svcd();
    }
    let mut victim = site.spawn(command);
    let witness =
        Subscriber::options("t").svc(&site.svc.clone().with_patience(PATIENCE)).create().unwrap();
    let mut others = [site.actor(publish_for_good), site.actor(subscribe_for_good)];
    let (held, mut next) = (receive(&witness), BTreeMap::new());
    let mut read_on = |count: usize| {
        for sample in (0..count).map(|_| receive(&witness)) {
            assert!(
                next.insert(sample.publisher(), sample.sequence() + 1) <= Some(sample.sequence())
            );
        }
    };
    File::create(&fuse).unwrap();
    until("the fault has struck", || {
        if party == "svcd" {
            while witness.try_receive().is_ok_and(|sample| sample.is_some()) {}
        } else {
            read_on(50)
        }
        if fault == "kill" { victim.was_killed() } else { victim.every_thread_is('T') }
    });
    match (party, fault) {
        ("svcd", "kill") => site.start_svcd(),
        ("svcd", _) => victim.thaw(),
        _ => {}
    }
    read_on(500);
    if fault == "stop" {
        victim.thaw();
        read_on(500);
        assert!(!victim.has_ended());
    }
    assert!(
        *held == message(held.sequence(), 3000)
            && others.iter_mut().all(|other| !other.has_ended())
    );
}

fn strike_at_each_step(fault: &str) {
    let names = super::names(true);
    assert!(!names.is_empty());
    for name in &names {
        for party in name.split('.').next().unwrap().split('+') {
            eprintln!("{fault} {party} at {name}");
            play(name, party, fault);
        }
    }
}

#[test]
fn each_party_is_killed_at_each_step() {
    strike_at_each_step("kill");
}

#[test]
fn each_party_is_stopped_at_each_step() {
    strike_at_each_step("stop");
}
