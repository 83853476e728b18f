//! Who holds an ID: FORCE, NUCID and LOCAL.

use crossmem::{Client, Error, Force};

use crate::fixture::*;

#[test]
fn a_live_holder_yields_only_to_force_yes() {
    let site = Site::new();
    let mut holder = site.serve("echo 7");
    let client = site.client();
    for rival in ["echo 7", "echo 7 --force=no", "echo 7 --force=stale", "hub 7"] {
        site.run(rival).exits(1, &["ADAM98", &holder.pid().to_string()]);
        assert_echoes(&client, b"still here");
    }
    let successor = site.serve("echo 7 --force");
    holder.exits(1, &["FORCE"]);
    assert_eq!(response(client.call(b"anyone?")), 148);
    assert_eq!((site.entry().pid(), site.entry().is_stale()), (successor.pid(), false));
    assert_echoes(&site.client(), b"hello");
}

#[test]
fn a_killed_targets_entry_stays_until_force() {
    let site = Site::new();
    let mut holder = site.serve("echo 7");
    for force in ["stale", "yes"] {
        holder.kill();
        let row = &site.ids()[0];
        assert!(row["state"] == "stale" && row["pid"] == holder.pid(), "{row}");
        site.run("call 7").end_input().exits(1, &["response 148"]);
        site.run("echo 7").exits(1, &["ADAM98", "FORCE"]);
        holder = site.serve(&format!("echo 7 --force={force}"));
        assert_echoes(&site.client(), b"hello");
    }
}

#[test]
fn a_frozen_target_that_is_forced_out_serves_nothing_more() {
    let site = Site::new();
    let mut old = site.ready_actor(|cue| {
        let target = crossmem::Target::register(ID).unwrap();
        cue.go();
        let held = target.receive().unwrap();
        cue.pause();
        assert!(matches!(held.reply(b"late"), Err(Error::ForcedOut)));
        assert!(matches!(target.receive(), Err(Error::ForcedOut)));
    });
    let client = site.client();
    let [held, queued] = [(); 2].map(|()| client.loan(4).unwrap().call().unwrap());
    old.wait();
    old.freeze();
    let new = site.serve("echo 7 --force=yes");
    assert_eq!(response(queued.wait()), 148);
    old.thaw();
    old.go();
    old.succeeds();
    assert_eq!(response(held.wait()), 148);
    assert_eq!((site.entry().pid(), site.entry().is_stale()), (new.pid(), false));
    assert_echoes(&site.client(), b"hello");
}

#[test]
fn of_targets_that_race_for_an_id_one_wins() {
    let site = Site::new();
    for command in ["echo 7", "echo 7 --force=stale", "echo 7 --force=yes"] {
        let mut rivals: Vec<_> = (0..6).map(|_| site.run(command)).collect();
        until("one is left", || {
            rivals.iter_mut().map(|r| u32::from(!r.has_ended())).sum::<u32>() == 1
        });
        assert_echoes(&site.client(), b"hello");
        let winner = site.entry().pid();
        for rival in rivals.iter_mut().filter(|rival| rival.pid() != winner) {
            rival.exits(1, &["FORCE"]);
        }
    }
}

#[test]
fn cluster_members_share_an_id_and_its_clients() {
    let site = Site::new();
    let (mut first, _second) = (site.serve("echo 7 --nucid 1"), site.serve("echo 7 --nucid 2"));
    site.run("echo 7 --nucid 2").exits(1, &["ADAM98"]);
    let clients = || -> Vec<_> {
        site.svc.targets().unwrap().iter().map(|entry| (entry.nucid(), entry.clients())).collect()
    };
    let _spread = [(); 4].map(|()| site.client());
    assert_eq!(clients(), [(1, 2), (2, 2)]);
    let member = |nucid| Client::options(ID).svc(&site.svc).nucid(nucid).connect();
    let _named = member(2).unwrap();
    assert_eq!(clients(), [(1, 2), (2, 3)]);
    assert_eq!(response(member(3)), 148);
    first.kill();
    assert_eq!(response(member(1)), 148);
    assert_echoes(&site.client(), b"reaches the survivor");
}

#[test]
fn local_is_recorded_and_hides_nothing_on_this_machine() {
    let site = Site::new();
    let _echoes = ["echo 7", "echo 8 --local yes", "echo 9 --local no"].map(|e| site.serve(e));
    let local: Vec<_> = site.ids().iter().map(|row| row["local"].clone()).collect();
    assert_eq!(local, [true, true, false]);
    for id in 7..=9 {
        assert_eq!(site.run(&format!("call {id}")).feed("hi").end_input().succeeds(), "hi");
    }
}

#[test]
fn a_target_that_is_dropped_frees_its_id_at_once() {
    let site = Site::new();
    for _ in 0..200 {
        let target = site.target().force(Force::No).register().unwrap();
        let client = site.client();
        drop(target);
        assert_eq!(response(client.post(b"lost")), 148);
    }
}

#[test]
fn a_socket_that_is_still_being_made_is_not_swept_away() {
    use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, bind, socket};
    let site = Site::new();
    let path = site.svc.dir().join("svc249/targets/8-0-0000000000000001");
    let unfinished =
        socket(AddressFamily::Unix, SockType::SeqPacket, SockFlag::SOCK_CLOEXEC, None).unwrap();
    bind(std::os::fd::AsRawFd::as_raw_fd(&unfinished), &UnixAddr::new(&path).unwrap()).unwrap();
    let _target = site.target().register().unwrap();
    assert!(path.exists());
}
