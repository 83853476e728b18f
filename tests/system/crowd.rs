//! Many clients and greedy ones: everyone is served, and the idle cost little.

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
        assert!(sink.lane_bytes() > 128 * 1024);
    };
    for _ in 0..2 {
        work();
        until("the lane is trimmed", || sink.lane_bytes() <= 64 * 1024);
    }
    work();
    assert_eq!(posts_received(&client), 1800);
}

#[test]
fn the_id_table_names_the_client_that_hoards_most() {
    let site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let modest = site.client();
    assert_eq!(site.entry().top_client(), None);
    let _loans = [(); 30].map(|()| modest.loan(0).unwrap());
    // Many elements over several connections, and then one element with many buffers.
    for (connections, loans, len) in [(4, 20, 0), (1, 1, 40_000)] {
        let mut hoarder = site.actor(|cue| {
            let (connections, loans, len): (u32, u32, usize) = cue.hear();
            let clients: Vec<_> = (0..connections).map(|_| Client::connect(ID).unwrap()).collect();
            for client in &clients {
                (0..loans).for_each(|_| std::mem::forget(client.loan(len).unwrap()));
            }
            cue.pause();
        });
        hoarder.tell((connections, loans, len));
        hoarder.wait();
        assert_echoes(&modest, &message(0, 5000));
        assert_eq!(site.ids()[0]["top_client"], hoarder.pid());
        assert!(site.run("ids").succeeds().contains(&format!(" {} ", hoarder.pid())));
        hoarder.kill();
        until("it is forgotten", || site.entry().top_client() == Some(std::process::id()));
    }
}

#[test]
fn a_flooder_that_only_tries_is_named_and_can_count_its_drops() {
    let site = Site::new();
    let sink = Sink::DEFAULT.start(&site);
    let mut flooder = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        cue.go();
        let mut drops = 0;
        let tries = cue.repeat(|number| match client.try_post(&mixed_message(number - drops)) {
            Ok(()) => {}
            refused => {
                assert!(matches!(response(refused), 151 | 255));
                drops += 1;
            }
        });
        cue.tell((tries, drops));
    });
    let client = site.client();
    until("the flood runs", || posts_received(&client) > 10_000);
    sink.freeze();
    until("the flooder is named", || site.entry().top_client() == Some(flooder.pid()));
    until("the pool is full", || {
        let entry = site.entry();
        entry.buffers_in_use() >= 15 || entry.elements_in_use() == 200
    });
    sink.thaw();
    let before = posts_received(&client);
    until("the flood runs on", || posts_received(&client) > before + 10_000);
    flooder.go();
    let (tries, drops): (u64, u64) = flooder.hear();
    site.until_in_use(0, 0);
    assert!(drops > 0);
    assert_eq!(tries, posts_received(&client) + drops);
}
