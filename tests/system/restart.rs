//! svcd is not on the data path, and a new one takes over where the last left off.

use std::time::Duration;

use crossmem::{Client, Publisher, Subscriber, Target};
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
fn targets_that_cannot_hand_over_are_listed_as_they_registered() {
    let mut site = Site::new();
    let stopped = site.ready_actor(|cue| {
        let _targets = [
            Target::options(7),
            Target::options(8).nucid(3).local(false).elements(30).job("offered"),
            Target::options(9).elastic(true).message_type("msgpack Job"),
            Target::named("private").member(true),
            Target::named("offered").local(false).message_type("pickle"),
        ]
        .map(|options| options.register().unwrap());
        cue.pause();
    });
    stopped.freeze();
    let _busy = Target::options(10).svc(&site.svc).register().unwrap();
    let listed = |site: &Site| (site.ids(), format!("{:?}", site.svc.targets().unwrap()));
    let before = listed(&site);
    for signal in [Signal::SIGTERM, Signal::SIGKILL, Signal::SIGTERM] {
        end_svcd(&mut site, signal);
        site.start_svcd();
        assert_eq!(listed(&site), before);
    }
}

#[test]
fn a_target_of_which_nothing_is_known_is_local_until_it_has_handed_over() {
    let mut site = Site::new();
    let echo = site.serve("echo 7 --local no");
    let folder = site.svc.dir().join("svc249/registrations");
    let files = || folder.read_dir().unwrap().map(|file| file.unwrap().path());
    let restart_under_stopped_echo = |site: &mut Site, meanwhile: &dyn Fn()| {
        echo.freeze();
        site.svcd().terminate();
        meanwhile();
        site.start_svcd();
        (site.entry().is_local(), site.entry().elements())
    };
    let damage = || files().for_each(|file| std::fs::write(file, [1, 2, 3]).unwrap());
    assert_eq!(restart_under_stopped_echo(&mut site, &damage), (true, 0));
    echo.thaw();
    assert_echoes(&site.client(), b"hello");
    assert_eq!(restart_under_stopped_echo(&mut site, &|| {}), (false, 200));
    drop(site.target().force(crossmem::Force::Yes).register().unwrap());
    assert_eq!((site.ids().len(), files().count()), (0, 0));
}

#[test]
fn a_stopped_subscriber_stays_local_and_a_stopped_publisher_is_not_offered() {
    let mut site = Site::new();
    let stopped = site.ready_actor(|cue| {
        let _subscriber = Subscriber::options("in").local(true).create().unwrap();
        let _publisher = Publisher::new("out").unwrap();
        cue.pause();
    });
    let _publisher = Publisher::options("in").svc(&site.svc).create().unwrap();
    stopped.freeze();
    site.svcd().terminate();
    site.start_svcd();
    let topics = || site.svc.topics().unwrap();
    until("the seat is known", || topics().iter().any(|topic| topic.subscribers().count() == 1));
    let [topic] = &topics()[..] else { panic!("{:?}", topics()) };
    assert!(topic.subscribers().all(|subscriber| subscriber.is_local()));
}

#[test]
fn what_a_client_held_as_it_died_before_a_handover_is_freed_by_that() {
    let mut site = Site::new();
    let sink = Sink::DEFAULT.start(&site);
    let mut holder = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        assert_echoes(&client, b"hello");
        let _loan = client.loan(4096).unwrap();
        cue.pause();
    });
    sink.freeze();
    site.svcd().terminate();
    site.start_svcd();
    holder.kill();
    sink.thaw();
    let client = site.client();
    until("the pool is whole", || can_take(&client, 200, 16));
}

/// Freezes the target that `command` serves, with a call waiting, and has a new svcd give its place
/// to another. It must end without serving that call. Returns its successor.
fn force_out_while_frozen(site: &mut Site, command: &str, connect: fn(&Site) -> Client) -> Process {
    let mut old = site.serve(command);
    let client = connect(site);
    assert_echoes(&client, b"hello");
    old.freeze();
    let pending = client.loan(0).unwrap().call().unwrap();
    site.svcd().kill();
    site.start_svcd();
    let new = site.serve(&format!("{command} --force=yes"));
    old.thaw();
    old.exits(1, &["FORCE"]);
    assert_eq!(response(pending.wait()), 148);
    new
}

#[test]
fn a_target_forced_out_before_it_met_the_new_svcd_is_told() {
    let mut site = Site::new();
    let new = force_out_while_frozen(&mut site, "echo 7", Site::client);
    assert_eq!(site.entry().pid(), new.pid());
}

/// Its keeper thread, which hears of FORCE, wakes no sooner than the thread that receives.
#[test]
fn a_named_target_forced_out_before_it_met_the_new_svcd_serves_nothing_more() {
    let mut site = Site::new();
    force_out_while_frozen(&mut site, "echo shout", |site| {
        Client::named("shout").svc(&site.svc).reconnect(false).connect().unwrap()
    });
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
