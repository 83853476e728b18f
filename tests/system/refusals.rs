//! A system call that a seccomp filter refuses is named, and so is the likely cause.

use std::process::Command;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, ENOSYS, EPERM, c_long, sock_filter};
use nix::errno::Errno;

use crate::fixture::*;

/// `crossmem`, to which that call gives `errno`.
fn filtered(arguments: &str, call: c_long, errno: i32) -> Command {
    let step = |code: u32, k, jf| sock_filter { code: code as u16, jt: 0, jf, k };
    let steps = [
        // The call's number is the first word.
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ, call as u32, 1),
        step(BPF_RET, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let install = move || {
        nix::sys::prctl::set_no_new_privs()?;
        let filter =
            libc::sock_fprog { len: steps.len() as u16, filter: steps.as_ptr().cast_mut() };
        let mode = c_long::from(libc::SECCOMP_MODE_FILTER);
        // SAFETY: the kernel only reads the steps, which outlive the call.
        Errno::result(unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const filter) })
            .map(drop)
    };
    // SAFETY: the closure makes only system calls.
    unsafe { before_exec(crossmem(arguments), install) }
}

#[track_caller]
fn assert_names(mut process: Process, call: &str) {
    process.end_input().exits(1, &[&format!("{call}(2)"), "likely cause is a seccomp filter"]);
}

#[test]
fn every_kind_of_handle_names_a_call_that_it_is_refused() {
    let site = Site::new();
    let _echo = site.serve("echo 7");
    let calls = [
        ("pidfd_open", libc::SYS_pidfd_open),
        ("membarrier", libc::SYS_membarrier),
        ("epoll_create1", libc::SYS_epoll_create1),
        ("socket", libc::SYS_socket),
        ("connect", libc::SYS_connect),
        ("sendmsg", libc::SYS_sendmsg),
        ("recvmsg", libc::SYS_recvmsg),
    ];
    for (name, call) in calls {
        for command in ["call 7", "echo 8", "echo name", "publish topic", "subscribe topic"] {
            assert_names(site.spawn(filtered(command, call, EPERM)), name);
        }
    }
    assert_names(site.spawn(filtered("call 7", libc::SYS_pidfd_open, ENOSYS)), "pidfd_open");
    assert_names(site.spawn(filtered("echo 8", libc::SYS_eventfd2, EPERM)), "eventfd2");
    assert_names(site.spawn(filtered("publish a", libc::SYS_memfd_create, EPERM)), "memfd_create");
    assert_eq!(site.ids().len(), 1);
}

#[test]
fn svcd_names_a_call_that_it_is_refused_and_ends_no_target() {
    let mut site = Site::new();
    let _echo = site.serve("echo 7");
    site.svcd().kill();
    for (name, call) in [
        ("membarrier", libc::SYS_membarrier),
        ("connect", libc::SYS_connect),
        ("bind", libc::SYS_bind),
        ("fallocate", libc::SYS_fallocate),
    ] {
        assert_names(site.spawn(filtered("svcd", call, EPERM)), name);
    }
    for (name, call) in
        [("memfd_create", libc::SYS_memfd_create), ("socketpair", libc::SYS_socketpair)]
    {
        let mut svcd = site.spawn(filtered("svcd", call, EPERM));
        until("svcd serves", || svcd.log().contains("is serving"));
        assert_names(site.run("call 7"), name);
        svcd.terminate();
    }
    site.start_svcd();
    assert_echoes(&site.client(), b"hello");
}
