//! Several users share an installation through a group. None of them needs an account.

use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, chown};
use std::process::Command;

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{setgid, setgroups, setuid};

use crate::fixture::*;

const GROUP: u32 = 61_000;
const OPERATOR: u32 = 61_001;
const SERVER: u32 = 61_002;
const CALLER: u32 = 61_003;
const OUTSIDER: u32 = 61_004;

/// `crossmem` as `user`, with umask 077 and a primary group of its own.
fn as_user(user: u32, arguments: &str) -> Command {
    // Through a descriptor, as the build folder may be closed to that user.
    let program = File::open(env!("CARGO_BIN_EXE_crossmem-tested")).unwrap();
    let mut command = Command::new(format!("/proc/self/fd/{}", program.as_raw_fd()));
    command.args(arguments.split_whitespace());
    let become_user = move || {
        let _kept_open = &program;
        umask(Mode::from_bits_truncate(0o077));
        setgroups(&[if user == OUTSIDER { user } else { GROUP }.into()])?;
        setgid(user.into())?;
        setuid(user.into())
    };
    // SAFETY: the closure makes only system calls.
    unsafe { before_exec(command, become_user) }
}

fn site_of_operator(svcd: &str) -> Site {
    let mut site = Site::without_svcd();
    chown(site.root(), Some(OPERATOR), None).unwrap();
    fs::set_permissions(site.root(), Permissions::from_mode(0o755)).unwrap();
    site.start_svcd_as(as_user(OPERATOR, svcd));
    site
}

fn assert_shut_out(site: &Site, user: u32) {
    for command in ["ids", "call 7", "echo 8", "echo 7 --force=yes"] {
        site.spawn(as_user(user, command)).end_input().exits(1, &["response 200"]);
    }
}

#[test]
fn three_users_of_a_group_work_with_umask_077_and_an_outsider_gets_200() {
    if !is_root() {
        return;
    }
    let svcd = format!("svcd --group {GROUP}");
    let mut site = site_of_operator(&svcd);
    let mut echo = site.spawn(as_user(SERVER, "echo 7"));
    until("the target has registered", || !site.svc.targets().unwrap().is_empty());
    for _ in 0..2 {
        for user in [OPERATOR, SERVER, CALLER] {
            let mut call = site.spawn(as_user(user, "call 7"));
            assert_eq!(call.feed("hello").end_input().succeeds(), "hello");
            assert!(site.spawn(as_user(user, "ids")).succeeds().contains("active"));
        }
        assert_eq!(site.entry().uid(), SERVER);
        assert_shut_out(&site, OUTSIDER);
        site.spawn(as_user(CALLER, "echo 7 --force=yes")).exits(1, &["response 200"]);
        site.svcd().kill();
        // As a member's target leaves it if it is killed before it has opened it to svcd.
        let closed = site.svc.dir().join("svc249/targets/8-0-0000000000000001");
        File::create(&closed).unwrap().set_permissions(Permissions::from_mode(0o700)).unwrap();
        site.start_svcd_as(as_user(OPERATOR, &svcd));
    }
    let _successor = site.spawn(as_user(OPERATOR, "echo 7 --force=yes"));
    echo.exits(1, &["FORCE"]);
}

#[test]
fn without_a_group_only_svcds_user_has_access() {
    if !is_root() {
        return;
    }
    let site = site_of_operator("svcd");
    site.spawn(as_user(OPERATOR, "ids")).succeeds();
    assert_shut_out(&site, CALLER);
}

#[test]
fn only_a_hubs_own_user_and_svcds_can_operate_it() {
    if !is_root() {
        return;
    }
    let site = site_of_operator(&format!("svcd --group {GROUP}"));
    let mut hub = site.spawn(as_user(SERVER, "hub 7"));
    until("the hub is active", || hub.log().contains("is active"));
    for command in ["ADAEND", "CANCEL", "STOPCLIENT=ALL", "RESET=summary-by-file", "DCQ"] {
        site.spawn(as_user(CALLER, &format!("oper 7 {command}"))).exits(1, &["response 200"]);
    }
    site.spawn(as_user(CALLER, "nucleus 1 --review 7")).feed("CMD\nL3\n").end_input().succeeds();
    assert!(site.spawn(as_user(CALLER, "report 7 summary-by-file")).succeeds().contains("L3"));
    let _client = site.client();
    for (user, sees_clients) in [(CALLER, false), (SERVER, true), (OPERATOR, true)] {
        let page = || site.spawn(as_user(user, "metrics --clients")).succeeds();
        until("the hub answers", || page().contains("crossmem_hub_records_total"));
        assert_eq!(page().contains("crossmem_client_"), sees_clients);
    }
    site.spawn(as_user(SERVER, "oper 7 RESET=summary-by-file")).succeeds();
    site.spawn(as_user(OPERATOR, "oper 7 ADAEND")).succeeds();
    hub.succeeds();
}

/// Linux exempts root from the limit on descriptors in flight.
#[test]
fn stopped_targets_leave_svcds_user_room_to_pass_descriptors() {
    if !is_root() {
        return;
    }
    let site = site_of_operator("svcd");
    let echoes = ["echo 7", "echo 8", "echo 9"].map(|echo| site.serve(echo));
    for (id, echo) in (8..).zip(&echoes[1..]) {
        echo.freeze();
        for _ in 0..190 {
            crossmem::Client::options(id).svc(&site.svc).connect().unwrap().post(b"").unwrap();
        }
    }
    let usual_limit = || setrlimit(Resource::RLIMIT_NOFILE, 1024, 1024);
    // SAFETY: the closure makes one system call.
    let mut call = site.spawn(unsafe { before_exec(as_user(OPERATOR, "call 7"), usual_limit) });
    assert_eq!(call.feed("hello").end_input().succeeds(), "hello");
}
