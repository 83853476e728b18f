//! What daemons do with their descriptors, their output and their threads.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;

use crossmem::{Client, Publisher, Subscriber, Svc, Target};
use crossmem_svcd::Svcd;
use nix::sys::epoll::{Epoll, EpollCreateFlags};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{dup2_stderr, dup2_stdout, pipe};

use crate::fixture::*;

const NUMBERS: i32 = 256;

fn close(numbers: std::ops::Range<i32>) {
    // SAFETY: the scripts go on with none of the files that they had opened themselves.
    numbers.for_each(|number| _ = unsafe { libc::close(number) });
}

/// One of each kind, all of them used.
fn handles(name: &str) -> impl Sized + use<> {
    let target = Target::register_as(name).unwrap().share().unwrap();
    let client = Client::connect_to(name).unwrap().share().unwrap();
    let (subscriber, publisher) = (Subscriber::new(name).unwrap(), Publisher::new(name).unwrap());
    client.post(&message(1, 1 << 20)).unwrap();
    publisher.publish(b"news").unwrap();
    let (request, sample) = (target.receive().unwrap(), subscriber.receive().unwrap());
    assert!(*request == message(1, 1 << 20) && *sample == *b"news");
    assert!(target.receive_timeout(BRIEFLY).is_err());
    (request, sample, client, target, publisher, subscriber)
}

fn reuse_numbers(name: &str, old: impl Sized) {
    close(3..NUMBERS);
    // Files, sockets and epoll sets get the first numbers, and new handles the rest.
    let logs =
        Vec::from_iter((0..8).map(|number| File::create(format!("{name}-{number}")).unwrap()));
    let pairs = Vec::from_iter((0..8).map(|_| UnixStream::pair().unwrap()));
    let sets = Vec::from_iter((0..8).map(|_| Epoll::new(EpollCreateFlags::empty()).unwrap()));
    let new = (Client::connect(ID).unwrap(), handles(name));
    drop(old);
    assert_echoes(&new.0, b"still there");
    for mut log in logs {
        log.write_all(b"line").unwrap();
        assert_eq!(log.metadata().unwrap().len(), 4);
    }
    for (mut near, mut far) in pairs {
        near.write_all(b"ours").and_then(|()| far.write_all(b"ours")).unwrap();
        for mut end in [near, far] {
            let mut heard = [0; 4];
            end.read_exact(&mut heard).unwrap();
            assert_eq!(&heard, b"ours");
        }
    }
    sets.iter().for_each(|set| drop(set.0.as_fd().try_clone_to_owned().unwrap()));
}

#[test]
fn old_handles_leave_reused_numbers_alone_with_or_without_a_fork() {
    let site = Site::new();
    let _echo = site.serve("echo 7");
    let mut daemon = site.actor(|_| {
        let own_svcd = Svcd::start(&Svc::default().with_number(1)).unwrap();
        let old = (Client::connect(ID).unwrap(), handles("parent"), own_svcd);
        match split() {
            None => reuse_numbers("child", old),
            Some(child) => {
                assert_eq!(waitpid(child, None).unwrap(), WaitStatus::Exited(child, 0));
                assert_echoes(&old.0, b"unharmed");
                reuse_numbers("again", old);
            }
        }
        // The cue's descriptor has gone too.
        std::process::exit(0);
    });
    daemon.succeeds();
    // This deletes the table that the other has left.
    drop(Svcd::start(&site.svc.clone().with_number(1)).unwrap());
}

#[test]
fn the_standard_three_stay_the_programs() {
    let site = Site::without_svcd();
    let mut daemon = script(|_| {
        close(0..3);
        let _handles = handles("first");
        let (target, client) = (Target::register(ID).unwrap(), Client::connect(ID).unwrap());
        let files = [(); 3].map(|()| File::create("log").unwrap());
        assert_eq!(files.each_ref().map(AsRawFd::as_raw_fd), [0, 1, 2]);
        files.iter().for_each(|mut file| file.write_all(&[1; 4096]).unwrap());
        client.post(b"fine").unwrap();
        assert_eq!(*target.receive().unwrap(), *b"fine");
        std::process::exit(0);
    });
    let link = site.root().join("crossmem");
    std::os::unix::fs::symlink(COMMAND, &link).unwrap();
    daemon.env("CROSSMEM_SVCD", link);
    site.spawn(daemon).succeeds();
}

#[test]
fn a_forked_child_keeps_nothing_of_an_embedded_svcd() {
    let mut site = Site::without_svcd();
    let mut parent = site.ready_actor(|cue| {
        let _svcd = Svcd::start(&Svc::default()).unwrap();
        let _target = Target::register(ID).unwrap();
        if split().is_none() {
            cue.go();
        }
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        std::process::exit(0);
    });
    parent.kill();
    assert_eq!(response(Client::options(ID).svc(&site.svc).connect()), 213);
    site.start_svcd();
    assert!(site.entry().is_stale());
}

#[test]
fn an_id_that_threads_still_hold_is_free_after_an_expected_exit() {
    let site = Site::new();
    let mut server = site.actor(|_| {
        let [closed, expected, abandoned] = [7, 8, 9];
        let _plain = Target::register(expected).unwrap();
        crossmem::expect_exit();
        let _plain = Target::register(abandoned).unwrap();
        let target = Target::register(closed).unwrap().share().unwrap();
        let client = Client::connect(closed).unwrap();
        let pending = client.loan(0).unwrap().call().unwrap();
        let (request, _clone) = (target.receive().unwrap(), target.clone());
        target.close();
        request.reply(b"late").unwrap();
        assert_eq!(*pending.wait().unwrap(), *b"late");
        std::process::exit(0);
    });
    server.succeeds();
    until("only the last is left", || site.ids().len() == 1);
    assert_eq!(site.ids()[0]["id"], 9);
}

#[test]
fn no_command_panics_on_a_closed_output() {
    let site = Site::new();
    site.write("one.csv", "CMD\nL3\n");
    site.write("deck", "ADARUN PROGRAM=ADAREV,REVIEW=8,NT=5\n");
    let _echo = site.serve("echo 7");
    let mut hub = site.serve("hub 202 --clog clog --repository history");
    site.run("nucleus 1 --review 202 --input one.csv").succeeds();
    hub.terminate();
    let _hub = site.serve("hub 202");
    for (arguments, status) in [
        ("nucleus 1 --review local --input one.csv", 0),
        ("nucleus 1 --review 202 --input one.csv", 0),
        ("batch clog", 0),
        ("analyze one.csv", 0),
        ("history view history", 0),
        ("history compress history --into 3600", 0),
        ("history delete history --all", 0),
        ("adarun deck --check", 0),
        ("report 202 summary-by-file", 0),
        ("oper 202 DCQ", 0),
        ("ids", 0),
        ("topics --json", 0),
        ("metrics", 0),
        ("completions bash", 0),
        ("--help", 0),
        ("demo --records 10", 0),
        ("torture --seconds 1", 0),
        ("call 9", 1),
        ("svcd", 1),
        ("call", 2),
    ] {
        let hang_up =
            || pipe().and_then(|(_, unread)| dup2_stdout(&unread).and(dup2_stderr(&unread)));
        // SAFETY: the closure makes only system calls.
        let command = unsafe { before_exec(crossmem(arguments), hang_up) };
        site.spawn(command).end_input().exits(status, &[]);
    }
}

#[test]
fn sighup_ends_a_hub_with_its_interval_unless_it_is_ignored() {
    let site = Site::new();
    let hub_with = |handler| {
        // SAFETY: the closure makes one system call, which installs no function.
        let set = move || unsafe { signal(Signal::SIGHUP, handler) }.map(drop);
        // SAFETY: as above.
        site.serve_as(unsafe { before_exec(crossmem("hub 7 --repository history"), set) })
    };
    let log = || site.run("nucleus 1 --review 7").feed("CMD\nL3\n").end_input().succeeds();
    let mut hub = hub_with(SigHandler::SigDfl);
    log();
    // As from a terminal, and then from its shell.
    (0..2).for_each(|_| hub.signal(Signal::SIGHUP));
    hub.succeeds();
    assert_eq!(
        site.json("history view history summary-by-file --format json")[0]["SUM(COMMANDS)"],
        1
    );
    let mut hub = hub_with(SigHandler::SigIgn);
    hub.signal(Signal::SIGHUP);
    log();
    assert!(!hub.has_ended());
}
