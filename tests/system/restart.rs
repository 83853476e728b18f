//! svcd is not on the data path, and a new one takes over where the last left off.

use std::time::Duration;

use crossmem::Client;
use nix::sys::signal::Signal;

use crate::fixture::*;

fn end_svcd(site: &mut Site, signal: Signal) {
    site.svcd().signal(signal);
    until("svcd has ended", || site.svcd().has_ended());
}

fn restart_under_traffic(signal: Signal, wait: usize) {
    let mut site = Site::new();
    let sink = Sink { wait, timeout: Duration::from_millis(500), ..Sink::DEFAULT }.start(&site);
    let mut streamer = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        cue.go();
        let posts = cue.repeat(|number| client.post(&mixed_message(number)).unwrap());
        client.flush().unwrap();
        cue.tell(posts);
    });
    let veteran = site.client();
    for _ in 0..3 {
        end_svcd(&mut site, signal);
        let before = posts_received(&veteran);
        until("traffic goes on", || posts_received(&veteran) > before + 500);
        assert_eq!(response(Client::options(ID).svc(&site.svc).connect()), 213);
        site.start_svcd();
        assert_echoes(&site.client(), b"a new client");
        until("the old clients are known", || site.entry().clients() == 2);
        let entry = site.entry();
        assert_eq!((entry.pid(), entry.elements(), entry.is_stale()), (sink.pid(), 200, false));
    }
    streamer.go();
    assert_eq!(streamer.hear::<u64>(), posts_received(&veteran));
    let loan = veteran.loan(4096).unwrap();
    until("CT is back", || site.entry().timeouts() == 1);
    assert_eq!(response(loan.post()), 254);
    site.until_in_use(0, 0);
}

#[test]
fn svcd_is_killed_under_a_sleeping_target() {
    restart_under_traffic(Signal::SIGKILL, 1);
}

#[test]
fn svcd_is_killed_under_a_spinning_target() {
    restart_under_traffic(Signal::SIGKILL, 2);
}

#[test]
fn svcd_is_terminated_under_a_sleeping_target() {
    restart_under_traffic(Signal::SIGTERM, 1);
}

#[test]
fn svcd_is_terminated_under_a_spinning_target() {
    restart_under_traffic(Signal::SIGTERM, 2);
}

#[test]
fn a_new_svcd_learns_what_happened_while_none_ran() {
    let mut site = Site::new();
    let [_idle, mut killed, mut ended] = ["echo 7", "echo 8", "echo 9"].map(|e| site.serve(e));
    site.svcd().kill();
    killed.kill();
    ended.terminate();
    site.start_svcd();
    let targets = site.svc.targets().unwrap();
    let states: Vec<_> = targets.iter().map(|entry| (entry.id(), entry.is_stale())).collect();
    assert_eq!(states, [(7, false), (8, true)]);
    assert_echoes(&site.client(), b"hello");
}

#[test]
fn a_target_that_is_stopped_across_a_restart_keeps_its_id() {
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let mut site = Site::new();
        let echo = site.serve("echo 7");
        echo.freeze();
        for _ in 0..2 {
            end_svcd(&mut site, signal);
            site.start_svcd();
        }
        site.run("echo 7 --force=stale").exits(1, &["ADAM98"]);
        let mut call = site.run("call 7");
        call.feed("hello").end_input().until_asleep();
        echo.thaw();
        assert_eq!(call.succeeds(), "hello");
    }
}

#[test]
fn a_target_forced_out_before_it_met_the_new_svcd_is_told() {
    let mut site = Site::new();
    let mut old = site.serve("echo 7");
    let client = site.client();
    assert_echoes(&client, b"hello");
    old.freeze();
    let pending = client.loan(0).unwrap().call().unwrap();
    site.svcd().kill();
    site.start_svcd();
    let new = site.serve("echo 7 --force=yes");
    old.thaw();
    old.exits(1, &["FORCE"]);
    assert_eq!(response(pending.wait()), 148);
    assert_eq!(site.entry().pid(), new.pid());
}

#[test]
fn a_call_in_hand_is_not_answered_after_a_new_svcd_has_forced_its_target_out() {
    let mut site = Site::new();
    let (old, client) = (site.target().register().unwrap(), site.client());
    let pending = client.loan(0).unwrap().call().unwrap();
    let call = old.receive().unwrap();
    site.svcd().kill();
    site.start_svcd();
    let _new = site.serve("echo 7 --force=yes");
    assert!(matches!(call.reply(b"late"), Err(crossmem::Error::ForcedOut)));
    assert_eq!(response(pending.wait()), 148);
}

#[test]
fn a_target_forced_out_two_svcds_later_is_told() {
    let mut site = Site::new();
    let mut old = site.serve("echo 7");
    old.freeze();
    for _ in 0..2 {
        site.svcd().kill();
        site.start_svcd();
    }
    let new = site.serve("echo 7 --force=yes");
    old.thaw();
    old.exits(1, &["FORCE"]);
    assert_eq!(site.entry().pid(), new.pid());
}

#[test]
fn what_clients_queued_for_a_stopped_target_survives_svcd() {
    let mut site = Site::new();
    let sink = Sink::DEFAULT.start(&site);
    sink.freeze();
    let clients: Vec<_> = (0..100).map(|_| site.client()).collect();
    clients.iter().for_each(|client| client.post(&message(0, 64)).unwrap());
    site.svcd().kill();
    site.start_svcd();
    sink.thaw();
    clients.iter().for_each(|client| client.flush_timeout(PATIENCE).unwrap());
    assert_eq!(posts_received(&site.client()), 100);
    until("every client is known", || site.entry().clients() == 100);
}
