//! Many clients and greedy ones: everyone is served, and the idle cost little.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crossmem::Client;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::fixture::*;

#[test]
fn a_thousand_clients_share_200_elements_across_a_restart_of_svcd() {
    let mut site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let crowd = |cue: &mut Cue| {
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
        setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
        let clients: Vec<_> = (0..250).map(|_| Client::connect(ID).unwrap()).collect();
        for number in 0..2 {
            clients.iter().for_each(|client| client.post(&message(number, 1000)).unwrap());
            clients.iter().for_each(|client| assert_echoes(client, b"hello"));
            cue.pause();
        }
    };
    let mut crowds = [(); 4].map(|()| site.actor(crowd));
    crowds.iter_mut().for_each(|crowd| crowd.wait());
    assert_eq!(site.entry().clients(), 1000);
    site.svcd().kill();
    site.start_svcd();
    crowds.iter_mut().for_each(|crowd| crowd.go());
    crowds.iter_mut().for_each(|crowd| crowd.wait());
    until("every client is known", || site.entry().clients() == 1000);
    assert_eq!(posts_received(&site.client()), 2000);
    drop(crowds);
    until("every client has gone", || site.entry().clients() == 0);
}

fn flood_patiently(cue: &mut Cue) {
    let client = Client::connect(ID).unwrap();
    (0..1000).for_each(|number| client.post(&message(number, 368)).unwrap());
    cue.go();
    cue.repeat(|number| client.post(&message(1000 + number, 368)).unwrap());
}

fn flood_by_trying(cue: &mut Cue) {
    let client = Client::options(ID).job(Sink::UNCHECKED).connect().unwrap();
    cue.go();
    cue.repeat(|_| match client.try_post(&[0; 368]) {
        Ok(()) => {}
        refused => assert!(matches!(response(refused), 151 | 255)),
    });
}

fn assert_served_amid_floods(len: usize) {
    let mut site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let mut flooders =
        [flood_patiently, flood_patiently, flood_by_trying].map(|flood| site.ready_actor(flood));
    let client = site.client();
    site.svcd().kill();
    for number in rounds(200) {
        assert_echoes(&client, &message(number, len));
        client.post_timeout(&message(number, len), PATIENCE).unwrap();
    }
    flooders.iter_mut().for_each(|flooder| flooder.go());
    flooders.iter_mut().for_each(|flooder| drop(flooder.succeeds()));
}

#[test]
fn flooders_do_not_starve_a_caller() {
    assert_served_amid_floods(368);
}

#[test]
fn flooders_do_not_starve_a_message_that_needs_the_whole_pool() {
    assert_served_amid_floods(65_536);
}

#[test]
fn a_sender_frozen_while_it_waits_for_room_holds_nobody_back() {
    let site = Site::new();
    let _sink = Sink::SMALL.start(&site);
    let client = site.client();
    let loan = client.loan(4096).unwrap();
    let mut waiter = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        cue.go();
        assert!(*client.call(&message(0, 8192)).unwrap() == message(0, 8192));
    });
    waiter.until_asleep();
    waiter.freeze();
    drop(loan);
    (0..2000).for_each(|number| client.post_timeout(&mixed_message(number), PATIENCE).unwrap());
    waiter.thaw();
    waiter.succeeds();
}

/// The resident bytes of all the lanes that a target has open.
fn lane_bytes(target: &Process) -> u64 {
    let open = fs::read_dir(format!("/proc/{}/fd", target.pid())).unwrap().flatten();
    let lanes = open.map(|fd| fd.path()).filter(|fd| {
        fs::read_link(fd).is_ok_and(|file| file.to_string_lossy().contains("crossmem-lane"))
    });
    lanes.map(|lane| lane.metadata().unwrap().blocks() * 512).sum()
}

#[test]
fn an_idle_lane_is_trimmed_and_then_works_on() {
    let site = Site::new();
    let sink = Sink::DEFAULT.start(&site);
    let client = site.client();
    let mut numbers = 0..;
    let mut work = || {
        for number in numbers.by_ref().take(600) {
            client.post(&mixed_message(number)).unwrap();
            assert_echoes(&client, &mixed_message(!number));
        }
        assert!(lane_bytes(&sink) > 128 * 1024);
    };
    for _ in 0..2 {
        work();
        until("the lane is trimmed", || lane_bytes(&sink) <= 64 * 1024);
    }
    work();
    assert_eq!(posts_received(&client), 1800);
}

#[test]
fn clients_that_come_and_go_leave_no_descriptor_or_mapping() {
    let mut site = Site::new();
    let sink = Sink::DEFAULT.start(&site);
    let pids = [sink.pid(), site.svcd().pid()];
    let holdings = || {
        pids.map(|pid| {
            let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
            fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count()
                + maps.matches("memfd:").count()
        })
    };
    let before = holdings();
    for _ in 0..1000 {
        site.client().post(&message(0, 368)).unwrap();
    }
    until("all is given back", || holdings().iter().zip(before).all(|(&now, then)| now <= then));
    assert_eq!(posts_received(&site.client()), 1000);
}
