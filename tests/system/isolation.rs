//! A faulty client hurts only itself.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crossmem::{Client, Target, Wait};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};

use crate::fixture::*;

/// This process's shared mappings that have `permissions`, with their names.
fn shared_mappings(permissions: &str) -> Vec<(Range<usize>, String)> {
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let parse = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        let (start, end) = words[0].split_once('-')?;
        let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).unwrap());
        (words[1] == permissions).then(|| (start..end, words[5].to_owned()))
    };
    maps.lines().filter_map(parse).collect()
}

/// Connects, and overwrites all its writable shared memory with one kind of garbage.
fn scribble(cue: &mut Cue) {
    let seed: u64 = cue.hear();
    let client = Client::options(ID).job(Sink::UNCHECKED).connect().unwrap();
    (0..100).for_each(|_| client.post(&[0; 368]).unwrap());
    std::mem::forget(client.loan(1000).unwrap());
    let mappings = shared_mappings("rw-s");
    assert!(!mappings.is_empty());
    for (range, _) in mappings.iter().cycle().take(3 * mappings.len()) {
        for address in range.clone().step_by(8) {
            let random = scramble(seed ^ (address - range.start) as u64);
            let garbage = [random, 0, u64::MAX, random % 8][seed as usize % 4];
            // SAFETY: the word is mapped, aligned and writable, and no reference to it lives.
            unsafe { (address as *mut u64).write_volatile(garbage) };
        }
    }
    cue.pause();
}

#[test]
fn a_client_that_scribbles_over_all_it_can_write_hurts_nobody_else() {
    let mut site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let mut worker = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        cue.go();
        let posts = cue.repeat(|number| {
            client.post(&mixed_message(number)).unwrap();
            (number % 300 == 0).then(|| assert_echoes(&client, &mixed_message(number)));
        });
        client.flush().unwrap();
        cue.tell(posts);
    });
    let bystander = site.client();
    for seed in 0..8 {
        let held = bystander.call(&message(seed, 3000)).unwrap();
        let mut scribbler = site.actor(scribble);
        scribbler.tell(seed);
        scribbler.wait();
        assert!(*held == message(seed, 3000));
        held.release().unwrap();
        assert_echoes(&bystander, &message(seed, 5000));
        assert_echoes(&site.client(), b"a new client");
    }
    worker.go();
    assert_eq!(worker.hear::<u64>(), posts_received(&bystander));
    site.until_in_use(0, 0);
    assert_echoes(&bystander, &message(0, 65_536));
    assert!(!site.svcd().has_ended());
}

#[test]
fn a_live_scribbler_keeps_none_of_the_pool_from_the_others() {
    let site = Site::new();
    let _sink = Sink { timeout: 25 * BRIEFLY, ..Sink::DEFAULT }.start(&site);
    let bystander = site.client();
    let _scribblers = [0, 1, 2, 3].map(|seed| {
        let mut scribbler = site.actor(scribble);
        scribbler.tell(seed);
        scribbler.wait();
        scribbler
    });
    // Long enough for svcd to have judged each lane by its garbage.
    let loan = bystander.loan_timeout(0, PATIENCE).unwrap();
    let before = site.entry().timeouts();
    until("CT has run out", || site.entry().timeouts() > before);
    drop(loan);
    site.until_in_use(0, 0);
    assert_echoes(&bystander, &message(0, 65_536));
}

/// Changes one word of this process's `mapping`.
fn overwrite(mapping: &str, offset: usize, garbage: u64) {
    let (range, _) = shared_mappings("rw-s").into_iter().find(|map| map.1 == mapping).unwrap();
    // SAFETY: the word is mapped, aligned and writable, and no reference to it lives.
    unsafe { ((range.start + offset) as *mut u64).write_volatile(garbage) };
}

/// Plays the target, its clients and the faulty one, so that it knows which lanes are parked.
fn erase_knocks(cue: &mut Cue) {
    let target = Target::options(ID).wait(Wait::Spin).register().unwrap();
    let clients = [(); 70].map(|()| Client::connect(ID).unwrap());
    let let_lanes_park = || assert!(target.receive_timeout(10 * BRIEFLY).is_err());
    cue.pause();
    let_lanes_park();
    for (number, client) in (0..).zip(&clients) {
        client.post(&message(number, 8)).unwrap();
        assert!(!is_readable_within(&target, Duration::ZERO), "a client has rung");
        assert!(
            *target.try_receive().unwrap().expect("a knock went unheard") == message(number, 8)
        );
    }
    let_lanes_park();
    let post_unheard = |client: &Client| {
        client.post(b"").unwrap();
        overwrite("/memfd:crossmem-ledger", 8, 0);
    };
    post_unheard(&clients[69]);
    target.receive_timeout(PATIENCE).unwrap();
    post_unheard(&clients[3]);
    target.arm().unwrap();
    assert!(is_readable_within(&target, Duration::ZERO), "it would sleep on a message");
}

#[test]
fn no_client_rings_a_spinning_target_and_an_erased_knock_loses_nothing() {
    let mut site = Site::new();
    let mut actor = site.actor(erase_knocks);
    actor.wait();
    // It would nudge the target.
    site.svcd().freeze();
    actor.go();
    actor.succeeds();
}

const LANE: &str = "/memfd:crossmem-lane";

/// The script makes one stray write while the sink is stopped, and then fills the pool.
fn assert_pool_comes_back(script: fn(&mut Cue)) {
    let site = Site::new();
    let sink = Sink::SMALL.start(&site);
    let mut faulty = site.ready_actor(script);
    sink.until_asleep();
    sink.freeze();
    faulty.go();
    faulty.wait();
    sink.thaw();
    let bystander = site.client();
    until("the whole pool is free", || can_take(&bystander, 20, 0));
}

fn connect_and_pause(cue: &mut Cue) -> Client {
    let client = Client::options(ID).job(Sink::UNCHECKED).connect().unwrap();
    assert_echoes(&client, b"hello");
    cue.pause();
    client
}

#[test]
fn a_client_that_erases_a_link_and_sends_on_keeps_none_of_the_pool() {
    assert_pool_comes_back(|cue| {
        let client = connect_and_pause(cue);
        let mut loan = client.loan(8).unwrap();
        let link = (loan.as_mut_ptr() as usize - 32) as *mut u64;
        loan.post().unwrap();
        // SAFETY: a CQE begins with its link, 32 bytes before its payload.
        unsafe { link.write_volatile(0) };
        while client.try_post(b"").is_ok() {}
        cue.pause();
    });
}

#[test]
fn a_client_that_erases_the_targets_bell_keeps_none_of_the_pool() {
    assert_pool_comes_back(|cue| {
        let client = connect_and_pause(cue);
        overwrite(LANE, 0, 0);
        while client.try_post(b"").is_ok() {}
        cue.pause();
    });
}

#[test]
fn a_stray_claim_on_a_closed_account_refuses_nobody() {
    let site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let (bystander, departed) = (site.client(), site.client());
    let mut faulty = site.ready_actor(|cue| {
        let _client = connect_and_pause(cue);
        // The second account's lease: it waits for 200 elements.
        overwrite("/memfd:crossmem-ledger", 136, 802);
    });
    drop(departed);
    until("the client has gone", || site.entry().clients() == 2);
    assert_echoes(&bystander, b"after the target has closed the account");
    faulty.go();
    faulty.succeeds();
    let loans: Vec<_> = (0..200).map(|_| bystander.try_loan(0)).collect();
    assert!(loans.iter().all(Result::is_ok));
}

#[test]
fn a_client_maps_only_its_own_lane_and_the_ledger_for_writing() {
    let site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let _other = site.client();
    let mut client = site.actor(|cue| {
        let _client = Client::connect(ID).unwrap();
        let mut names: Vec<_> = shared_mappings("rw-s").into_iter().map(|map| map.1).collect();
        names.sort();
        cue.tell(names);
    });
    assert_eq!(client.hear::<Vec<String>>(), [LANE, "/memfd:crossmem-ledger"]);
}

/// A bare connection to the site's svcd.
fn visit(site: &Site) -> UnixStream {
    let fd =
        socket(AddressFamily::Unix, SockType::SeqPacket, SockFlag::SOCK_CLOEXEC, None).unwrap();
    // Through the folder's descriptor, as an address is too short for a long `TMPDIR`.
    let folder = File::open(site.socket_file().parent().unwrap()).unwrap();
    let path = format!("/proc/self/fd/{}/svcd.sock", folder.as_raw_fd());
    connect(fd.as_raw_fd(), &UnixAddr::new(&*path).unwrap()).unwrap();
    let stream = UnixStream::from(fd);
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Sends one packet, and gives svcd's answer.
fn ask(site: &Site, packet: &[u8]) -> Vec<u8> {
    let (mut visitor, mut answer) = (visit(site), [0; 512]);
    visitor.write_all(packet).unwrap();
    let len = visitor.read(&mut answer).unwrap();
    answer[..len].to_vec()
}

#[test]
fn junk_or_silence_on_svcds_socket_hurts_nobody_else() {
    let site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let _silent: Vec<_> = (0..100).map(|_| visit(&site)).collect();
    let denial = ask(&site, b"junk");
    for len in [1, 15, 16, 17, 512, 513, 10_000] {
        assert_eq!(ask(&site, &message(0, len)), denial);
    }
    // The right magic and version, then every kind of message with a senseless body.
    for (kind, len) in (0..20_u32).flat_map(|kind| [0, 32, 48, 128].map(|len| (kind, len))) {
        let value = u32::from(ID).to_ne_bytes();
        ask(&site, &[&denial[..8], &kind.to_ne_bytes(), &value, &message(0, len)].concat());
        ask(&site, &[&denial[..8], &kind.to_ne_bytes(), &[0; 4], &message(0, len)].concat());
    }
    assert_eq!(site.ids().len(), 1);
    assert_echoes(&site.client(), b"hello");
}

#[test]
fn svcd_tells_a_peer_of_another_version_both_versions() {
    let site = Site::new();
    let denial = ask(&site, &[b"XMEM", &9999_u32.to_ne_bytes()[..], &[0; 8]].concat());
    let ours = u32::from_ne_bytes(denial[4..8].try_into().unwrap());
    let text = String::from_utf8_lossy(&denial[16..]);
    assert!(text.contains("version 9999") && text.contains(&format!("version {ours}")), "{text}");
}
