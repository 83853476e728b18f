//! A forked child cannot use or harm its parent's handles, nor hide its parent's death.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crossmem::{Client, Error, Target};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;

use crate::fixture::*;

fn reap(child: Pid) {
    assert_eq!(waitpid(child, None).unwrap(), WaitStatus::Exited(child, 0));
}

/// Forks a child that keeps every descriptor until the test hangs up, and waits to be killed.
fn leave_a_child(cue: &mut Cue) -> ! {
    // The bare call, as `fork` runs the handler that closes them.
    // SAFETY: as for `split`.
    if unsafe { libc::syscall(libc::SYS_clone, libc::SIGCHLD, 0, 0, 0, 0) } != 0 {
        cue.go();
    }
    let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
    std::process::exit(0);
}

#[test]
fn a_child_that_uses_and_drops_a_client_does_not_harm_the_parent() {
    let site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let mut parent = site.actor(|_| {
        let client = Client::connect(ID).unwrap();
        let reply = client.call(b"held").unwrap();
        let mut pending = client.loan(5).unwrap().call().unwrap();
        let mut loan = client.loan(0).unwrap();
        let Some(child) = split() else {
            let exit_on_panic = std::panic::take_hook();
            let written = catch_unwind(AssertUnwindSafe(|| loan.fill(1)));
            std::panic::set_hook(exit_on_panic);
            assert!(written.is_err());
            for used in
                [client.post(b""), client.flush(), pending.try_wait().map(drop), loan.post()]
            {
                assert!(matches!(used, Err(Error::Forked)));
            }
            drop((reply, pending));
            drop(client);
            assert_echoes(&Client::connect(ID).unwrap(), b"its own");
            std::process::exit(0);
        };
        reap(child);
        loan.post().unwrap();
        assert_eq!((&*reply, pending.wait().unwrap().len()), (&b"held"[..], 5));
        assert_eq!(posts_received(&client), 1);
    });
    parent.succeeds();
}

#[test]
fn a_child_that_uses_and_drops_a_target_does_not_harm_the_parent() {
    let site = Site::new();
    let mut parent = site.ready_actor(|cue| {
        let target = Target::register(ID).unwrap();
        cue.go();
        let request = target.receive().unwrap();
        let Some(child) = split() else {
            cue.wait();
            assert!(matches!(target.try_receive(), Err(Error::Forked)));
            assert!(matches!(request.reply(b"child!"), Err(Error::Forked)));
            target.stopper().stop();
            drop(target);
            std::process::exit(0);
        };
        request.reply(b"parent").unwrap();
        reap(child);
        target.receive().unwrap().reply(b"again").unwrap();
    });
    let client = site.client();
    let first = client.call(b"").unwrap();
    parent.go();
    let second = client.call(b"").unwrap();
    assert_eq!((&*first, &*second), (&b"parent"[..], &b"again"[..]));
    parent.succeeds();
}

#[test]
fn a_clients_death_is_seen_although_its_child_lives() {
    let site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let mut parent = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        let _loan = client.loan(4096).unwrap();
        leave_a_child(cue);
    });
    site.until_in_use(1, 1);
    parent.kill();
    site.until_in_use(0, 0);
    assert_eq!(site.entry().clients(), 0);
}

#[test]
fn a_targets_death_is_seen_although_its_child_lives() {
    for with_svcd in [true, false] {
        let mut site = Site::new();
        let mut parent = site.ready_actor(|cue| {
            let _target = Target::register(ID).unwrap();
            leave_a_child(cue);
        });
        let client = site.client();
        let pending = client.loan(0).unwrap().call().unwrap();
        if !with_svcd {
            site.svcd().kill();
        }
        parent.kill();
        assert_eq!(response(pending.wait()), 148);
        assert!(!with_svcd || site.entry().is_stale());
    }
}
