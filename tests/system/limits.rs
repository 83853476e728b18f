//! A party that is short of descriptors, address space or file size says so, and harms nobody else.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::Command;

use crossmem::{Client, Publisher, Result, Target};
use nix::sys::resource::Resource::{self, RLIMIT_AS, RLIMIT_FSIZE, RLIMIT_NOFILE};
use nix::sys::resource::{getrlimit, setrlimit};

use crate::fixture::*;

const DESCRIPTORS: &str = "ulimit -n";
const ADDRESS_SPACE: &str = "ulimit -v";
const FILE_SIZE: &str = "ulimit -f";
/// Each of its lanes takes more than `SMALL_SPACE`, though hardly any memory.
const VAST: Sink = Sink { buffers: 65_536, ..Sink::DEFAULT };
const SMALL_SPACE: u64 = 1 << 30;

fn limited(command: Command, resource: Resource, limit: u64) -> Command {
    // SAFETY: the closure makes one system call.
    unsafe { before_exec(command, move || setrlimit(resource, limit, limit)) }
}

/// The value, unless the error names `limit`.
#[track_caller]
fn unless_short<T>(outcome: Result<T>, limit: &str) -> Option<T> {
    outcome.inspect_err(|error| assert!(error.to_string().contains(limit), "{error}")).ok()
}

/// Raises this process's soft limit from `least` by `step` until `attempt` works, which it
/// must not at first.
fn creep_up<T>(resource: Resource, least: u64, step: u64, attempt: impl Fn() -> Result<T>) -> T {
    let (soft, hard) = getrlimit(resource).unwrap();
    let name = if resource == RLIMIT_AS { ADDRESS_SPACE } else { DESCRIPTORS };
    let mut outcomes = (0..100).map(|steps| {
        setrlimit(resource, least + steps * step, hard).unwrap();
        let outcome = attempt();
        setrlimit(resource, soft, hard).unwrap();
        unless_short(outcome, name)
    });
    assert!(outcomes.next().unwrap().is_none());
    outcomes.flatten().next().expect("it never has enough")
}

fn with_ever_more_descriptors<T>(attempt: impl Fn() -> Result<T>) -> T {
    let first_free = File::open("/").unwrap().as_raw_fd();
    creep_up(RLIMIT_NOFILE, first_free as u64, 1, attempt)
}

fn with_ever_more_space<T>(attempt: impl Fn() -> Result<T>) -> T {
    let used = memory_of(std::process::id(), "VmSize");
    creep_up(RLIMIT_AS, used + (256 << 10), 128 << 10, attempt)
}

#[test]
fn a_client_that_runs_short_at_any_step_says_of_what() {
    let site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let mut client = site.actor(|_| {
        let svc = crossmem::Svc::default();
        assert_eq!(with_ever_more_descriptors(|| svc.targets()).len(), 1);
        assert_eq!(with_ever_more_space(|| svc.targets()).len(), 1);
        assert_echoes(&with_ever_more_descriptors(|| Client::connect(ID)), b"hello");
        assert_echoes(&with_ever_more_space(|| Client::connect(ID)), b"hello");
    });
    client.succeeds();
    until("every client has gone", || site.entry().clients() == 0);
    assert!(can_take(&site.client(), 200, 16));
}

#[test]
fn a_target_that_runs_short_at_any_step_says_of_what_and_leaves_its_id_free() {
    let site = Site::new();
    let mut target = site.actor(|_| {
        drop(with_ever_more_descriptors(|| Target::register(ID)));
        drop(with_ever_more_space(|| Target::register(ID)));
    });
    target.succeeds();
    assert!(site.ids().is_empty());
}

#[test]
fn a_target_with_a_low_limit_on_descriptors_refuses_further_clients_by_name() {
    let site = Site::new();
    let _sink = Sink::DEFAULT.start_as(&site, |sink| limited(sink, RLIMIT_NOFILE, 64));
    let connect = || unless_short(Client::options(ID).svc(&site.svc).connect(), "ulimit -Hn");
    let clients: Vec<_> = std::iter::from_fn(connect).take(64).collect();
    assert!((1..64).contains(&clients.len()));
    clients.iter().for_each(|client| assert_echoes(client, b"hello"));
}

/// The target cannot take on a lane: the client gets 148, and svcd's log says why.
#[track_caller]
fn assert_turned_away(site: &mut Site, target: &Process, limit: &str) {
    assert_eq!(response(site.client().call_timeout(b"hello", PATIENCE)), 148);
    until("svcd has said why", || site.svcd().log().contains(limit));
    target.until_asleep();
    assert_eq!((site.entry().is_stale(), site.entry().elements_in_use()), (false, 0));
}

#[test]
fn a_target_whose_program_has_used_up_its_descriptors_serves_its_old_clients() {
    let mut site = Site::new();
    let serve = script(|cue| {
        let target = Target::register(ID).unwrap();
        cue.go();
        let mut hoard = Vec::new();
        loop {
            let request = target.receive().unwrap();
            hoard.extend(std::iter::from_fn(|| File::open("/").ok()));
            request.reply(b"hello").unwrap();
        }
    });
    let mut target = site.spawn(limited(serve, RLIMIT_NOFILE, 64));
    target.wait();
    let veteran = site.client();
    assert_echoes(&veteran, b"hello");
    assert_turned_away(&mut site, &target, DESCRIPTORS);
    assert_echoes(&veteran, b"hello");
}

#[test]
fn a_target_without_the_space_for_a_lane_turns_its_client_away() {
    let mut site = Site::new();
    let sink = VAST.start_as(&site, |sink| limited(sink, RLIMIT_AS, SMALL_SPACE));
    assert_turned_away(&mut site, &sink, ADDRESS_SPACE);
}

/// Starts a svcd with a limit, and gives a new client of [`ID`] if svcd has enough for it.
fn try_svcd(site: &Site, resource: Resource, limit: u64, name: &str) -> Option<Client> {
    let mut svcd = site.spawn(limited(crossmem("svcd"), resource, limit));
    until("svcd serves or ends", || svcd.log().contains("is serving") || svcd.has_ended());
    if svcd.has_ended() {
        svcd.exits(1, &[name]);
        return None;
    }
    let client = unless_short(Client::options(ID).svc(&site.svc).connect(), name);
    let newcomer = unless_short(Target::options(8).svc(&site.svc).register(), name);
    let listed = unless_short(site.svc.targets(), name);
    assert!(listed.iter().flatten().all(|entry| !entry.is_stale()));
    svcd.until_asleep();
    newcomer.and(listed).and(client)
}

#[test]
fn svcd_with_any_number_of_descriptors_works_or_says_so_and_ends_no_target() {
    let mut site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let veterans = [(); 3].map(|()| site.client());
    site.svcd().kill();
    // The dynamic loader needs the fourth.
    let enough = (4..100).find_map(|limit| {
        let newcomer = try_svcd(&site, RLIMIT_NOFILE, limit, DESCRIPTORS);
        veterans.iter().for_each(|veteran| assert_echoes(veteran, b"still here"));
        newcomer
    });
    assert_echoes(&enough.expect("it never has enough"), b"hello");
}

#[test]
fn svcd_without_the_space_for_a_lane_says_so_and_ends_no_target() {
    let mut site = Site::new();
    let _sink = VAST.start(&site);
    site.svcd().kill();
    assert!(try_svcd(&site, RLIMIT_AS, SMALL_SPACE, ADDRESS_SPACE).is_none());
    site.start_svcd();
    let veteran = site.client();
    site.svcd().kill();
    // This one fails already at the handover.
    assert!(try_svcd(&site, RLIMIT_AS, SMALL_SPACE, ADDRESS_SPACE).is_none());
    assert_echoes(&veteran, b"still here");
    site.start_svcd();
    assert_echoes(&site.client(), b"hello");
}

#[test]
fn svcd_with_a_limit_on_files_says_what_does_not_fit_and_serves_the_rest() {
    let mut site = Site::without_svcd();
    site.spawn(limited(crossmem("svcd"), RLIMIT_FSIZE, 1 << 20)).exits(1, &[FILE_SIZE]);
    site.start_svcd_as(limited(crossmem("svcd"), RLIMIT_FSIZE, 100 << 20));
    let echoes = ["7", "8 --nab 4096", "elastic"].map(|echo| site.serve(&format!("echo {echo}")));
    for call in ["call 8", "call elastic"] {
        site.run(call).end_input().exits(1, &[FILE_SIZE]);
    }
    let veteran = site.client();

    // Now its log, a pool and a list are all too much.
    let none = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    let svcd = site.svcd().pid() as i32;
    // SAFETY: the kernel only reads the limit.
    assert_eq!(unsafe { libc::prlimit(svcd, libc::RLIMIT_FSIZE, &none, std::ptr::null_mut()) }, 0);
    site.run("echo 9").exits(1, &[FILE_SIZE]);
    let [_small, mut logged, _elastic] = echoes;
    logged.terminate();
    site.run("ids").exits(1, &[FILE_SIZE]);
    assert_echoes(&veteran, b"hello");
    site.svcd().terminate();
}

#[test]
fn a_program_with_a_limit_on_files_gets_errors_and_no_signal() {
    let site = Site::new();
    let _echo = site.serve("echo 7");
    let mut program = site.actor(|_| {
        let elsewhere = crossmem::Svc::default().with_number(1);
        let (soft, hard) = getrlimit(RLIMIT_FSIZE).unwrap();
        setrlimit(RLIMIT_FSIZE, 0, hard).unwrap();
        let refused = [
            crossmem_svcd::Svcd::start(&elsewhere).map(drop),
            Publisher::new("topic").map(drop),
            Client::options(ID).out_of_band(true).connect().map(drop),
        ];
        assert_echoes(&Client::connect(ID).unwrap(), b"hello");
        setrlimit(RLIMIT_FSIZE, 100 << 20, hard).unwrap();
        let _svcd = crossmem_svcd::Svcd::start(&elsewhere).unwrap();
        let _vast = Target::options(ID).svc(&elsewhere).buffers(4096).register().unwrap();
        let lane = Client::options(ID).svc(&elsewhere).connect().map(drop);
        setrlimit(RLIMIT_FSIZE, soft, hard).unwrap();
        for outcome in refused.into_iter().chain([lane]) {
            assert!(unless_short(outcome, FILE_SIZE).is_none());
        }
    });
    program.succeeds();
}

/// The figures of `docs/operations.md`.
#[test]
fn svcd_holds_as_many_descriptors_and_mappings_as_is_documented() {
    let mut site = Site::new();
    let (svc, svcd) = (site.svc.clone(), &*site.svcd());
    let held = || {
        let maps = std::fs::read_to_string(format!("/proc/{}/maps", svcd.pid())).unwrap();
        [svcd.descriptors().count(), maps.matches("memfd:crossmem").count()]
    };
    svcd.until_asleep();
    let mut expected = held();
    let mut assert_adds = |what: &str, more: [usize; 2]| {
        expected = [expected[0] + more[0], expected[1] + more[1]];
        until(&format!("{what} has added {more:?}"), || held() == expected);
    };
    let targets = [Target::options(ID), Target::named("elastic")].map(|options| {
        let target = options.svc(&svc).register().unwrap();
        assert_adds("a target", [5, 2]);
        target
    });
    let _clients = [Client::options(ID), Client::named("elastic")].map(|options| {
        let client = options.svc(&svc).connect().unwrap();
        targets.iter().for_each(|target| assert!(target.try_receive().unwrap().is_none()));
        assert_adds("a client", [3, 1]);
        client
    });
    let _subscriber = crossmem::Subscriber::options("topic").svc(&svc).create().unwrap();
    assert_adds("a subscriber", [2, 0]);
    let _unheard = Publisher::options("other").svc(&svc).create().unwrap();
    assert_adds("a publisher", [5, 1]);
    let _publisher = Publisher::options("topic").svc(&svc).create().unwrap();
    assert_adds("a publisher and a seat", [5 + 1, 1 + 1]);
}
