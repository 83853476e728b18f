//! Peers of a later release, played by hand.

use std::os::fd::{AsFd, AsRawFd};

use crossmem::Svc;
use crossmem::daemon::{
    Abilities, Area, Entry, Incoming, Listener, Message, Packets, Paths, greet, has_input,
};
use nix::sys::socket::{MsgFlags, send};

use crate::fixture::*;

/// A packet without a body.
fn packet(version: u32, kind: u32, value: u32) -> Vec<u8> {
    [*b"XMEM", version.to_ne_bytes(), kind.to_ne_bytes(), value.to_ne_bytes()].concat()
}

fn send_packet(socket: &Packets, packet: &[u8]) {
    send(socket.as_fd().as_raw_fd(), packet, MsgFlags::empty()).unwrap();
}

fn accept(listener: &Listener) -> Packets {
    assert!(has_input(listener, PATIENCE));
    listener.accept().unwrap().unwrap()
}

#[test]
fn svcd_answers_a_greeting_with_what_it_knows() {
    let site = Site::new();
    assert_eq!(greet(&site.svc).unwrap(), Abilities::OURS);
    assert!(
        Abilities::OURS.cover(Abilities::ELASTIC) && !Abilities::RELEASED.cover(Abilities::ELASTIC)
    );
}

#[test]
fn a_greeting_tells_each_area_of_a_later_svcd_apart() {
    let site = Site::without_svcd();
    let paths = Paths::of(&site.svc).unwrap();
    std::fs::create_dir_all(paths.home()).unwrap();
    let listener = Listener::bind(&paths.socket()).unwrap();
    let later =
        std::thread::spawn(move || send_packet(&accept(&listener), &packet(1, 24, 0x7_4002)));
    let abilities = greet(&site.svc).unwrap();
    later.join().unwrap();
    let areas = [Area::Lane, Area::Pool, Area::Table, Area::Messages];
    assert_eq!(areas.map(|area| abilities.additions(area)), [2, 0, 0, 4]);
}

/// Registers, and then greets each new svcd with the packet that it is told.
fn later_target(cue: &mut Cue) {
    let packet: Vec<u8> = cue.hear();
    let paths = Paths::of(&Svc::default()).unwrap();
    let sizes =
        Entry { elements: 20, buffers: 1, max_message: 1, max_clients: 1, ..Entry::default() };
    let entry = Entry { id: ID, token: 1, timeout_ns: u64::MAX, ..sizes };
    let listener = Listener::bind(&paths.target(&entry)).unwrap();
    let mut control = Packets::connect(&paths.socket()).unwrap();
    // It stands in for a pidfd: never readable, so the socket alone shows a death.
    let (alive, _writer) = std::io::pipe().unwrap();
    control.send(&Message::Register(entry, crossmem::Force::No), &[alive.as_fd()]).unwrap();
    assert!(has_input(&control, PATIENCE));
    assert!(matches!(control.receive(), Ok(Incoming::Message(Message::Registered(_), _))));
    loop {
        send_packet(&control, &packet);
        cue.pause();
        control = accept(&listener);
    }
}

#[test]
fn a_live_target_is_not_stale_for_anything_that_it_says() {
    for unknown in [packet(1, 99, 0), packet(2, 9, 0), packet(1, 10, 0)] {
        let mut site = Site::new();
        let mut target = site.actor(later_target);
        target.tell(&unknown);
        let assert_holds_its_id = |site: &Site| {
            assert!(!site.entry().is_stale());
            site.run("echo 7 --force=stale").exits(1, &["ADAM98", "in use"]);
        };
        target.wait();
        assert_holds_its_id(&site);

        site.svcd().kill();
        site.start_svcd();
        target.go();
        target.wait();
        assert_holds_its_id(&site);
        site.run("call 7").end_input().exits(1, &["of a later release", "target 7"]);

        target.kill();
        until("the entry is stale", || site.entry().is_stale());
    }
}

#[test]
fn a_target_passes_over_what_a_later_svcd_says() {
    let mut site = Site::new();
    let _echo = site.serve("echo 7");
    site.svcd().kill();
    let paths = Paths::of(&site.svc).unwrap();
    let [entry] = paths.list_targets().unwrap()[..] else { panic!("one target is registered") };
    let control = Packets::connect(&paths.target(&entry)).unwrap();
    send_packet(&control, &packet(1, 99, 0));
    until("the target has handed over", || match control.receive().unwrap() {
        Incoming::Closed => panic!("the target has hung up"),
        incoming => matches!(incoming, Incoming::Message(Message::Resumed, _)),
    });
}
