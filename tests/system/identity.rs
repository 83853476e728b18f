//! Who a client is, and whether it lives, never rests on a process ID.

use crossmem::Client;
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::fixture::*;

/// Goes on as PID 1 of a new namespace, and tells its PID outside.
fn as_pid_1(cue: &mut Cue) {
    unshare(CloneFlags::CLONE_NEWPID).unwrap();
    if let Some(child) = split() {
        cue.tell(child.as_raw());
        let _ = nix::sys::wait::waitpid(child, None);
        std::process::exit(0);
    }
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
    assert_eq!(std::process::id(), 1);
    cue.wait();
}

#[test]
fn two_clients_that_are_both_pid_1_are_told_apart() {
    if !has_namespaces() {
        return;
    }
    let site = Site::new();
    let target = site.target().register().unwrap();
    let [(_first, first), (mut survivor, second)] = [(); 2].map(|()| {
        let mut actor = site.actor(|cue| {
            as_pid_1(cue);
            let client = Client::connect(ID).unwrap();
            let loan = client.loan(4096).unwrap();
            client.post(b"hello").unwrap();
            cue.wait();
            loan.post().unwrap();
        });
        let pid: u32 = actor.hear();
        actor.go();
        let sender = target.receive_timeout(PATIENCE).unwrap().sender();
        assert_eq!(sender.pid(), pid);
        (actor, sender)
    });
    assert!(first.pid() != second.pid() && first.connection() != second.connection());
    site.until_in_use(2, 2);
    kill(Pid::from_raw(first.pid() as i32), Signal::SIGKILL).unwrap();
    site.until_in_use(1, 1);
    assert_eq!((site.entry().clients(), site.entry().top_client()), (1, Some(second.pid())));
    survivor.go();
    let last = target.receive_timeout(PATIENCE).unwrap();
    assert_eq!((last.len(), last.sender().connection()), (4096, second.connection()));
}

#[test]
fn a_client_sees_the_death_of_a_target_that_has_no_pid_in_its_namespace() {
    if !has_namespaces() {
        return;
    }
    let mut site = Site::new();
    let mut sink = Sink::DEFAULT.start(&site);
    sink.freeze();
    let mut actor = site.actor(|cue| {
        as_pid_1(cue);
        let client = Client::connect(ID).unwrap();
        let mut pending = client.loan(0).unwrap().call().unwrap();
        assert!(matches!(pending.wait_timeout(BRIEFLY), Err(crossmem::Error::TimedOut)));
        cue.go();
        cue.tell(response(pending.wait()));
    });
    actor.hear::<u32>();
    actor.pause();
    site.svcd().kill();
    sink.kill();
    assert_eq!(actor.hear::<u16>(), 148);
}

#[test]
fn a_zombie_counts_as_dead() {
    let site = Site::new();
    let sink = Sink::SMALL.start(&site);
    let hoarder = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        let _loan = client.loan(8192).unwrap();
        cue.pause();
    });
    let survivor = site.client();
    // Nobody reaps either until the test ends.
    hoarder.signal(Signal::SIGKILL);
    assert_echoes(&survivor, &message(0, 8192));
    until("it is no client", || site.entry().clients() == 1);
    sink.signal(Signal::SIGKILL);
    until("the entry is stale", || site.entry().is_stale());
    assert_eq!(response(survivor.post(b"")), 148);
    until("both are zombies", || hoarder.every_thread_is('Z') && sink.every_thread_is('Z'));
}
