//! No wake-up is lost. svcd is killed once everyone has attached, because its
//! inspections would wake a sleeper that had been forgotten.

use std::time::Duration;

use crossmem::{Client, Target, Wait};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

use crate::fixture::*;

/// Runs `script` in one client per entry of `waits`. Each reports how many posts it made.
fn stress(sink: Sink, waits: &[usize], script: fn(&mut Cue)) {
    let mut site = Site::new();
    let _sink = sink.start(&site);
    let counter = site.client();
    let mut clients: Vec<_> = waits.iter().map(|_| site.actor(script)).collect();
    for (client, wait) in clients.iter_mut().zip(waits) {
        client.tell(wait);
        client.wait();
    }
    site.svcd().kill();
    clients.iter_mut().for_each(|client| client.go());
    let posts: u64 = clients.iter_mut().map(|client| client.hear::<u64>()).sum();
    assert_eq!(posts_received(&counter), posts, "{sink:?}");
}

fn attach(cue: &mut Cue) -> Client {
    let client = Client::options(ID).wait(WAITS[cue.hear::<usize>()]).connect().unwrap();
    cue.pause();
    client
}

/// Calls, flushes and bursts that overfill a small pool, all in their blocking forms.
fn mix(cue: &mut Cue) {
    let client = attach(cue);
    let mut posts = 0;
    for round in rounds(200) {
        dawdle(round);
        let request = mixed_message(round);
        assert!(*client.call(&request).unwrap() == request);
        dawdle(!round);
        for _ in 0..[1, 1, 3, 100][round as usize % 4] {
            client.post(&message(posts, [8, 368][round as usize / 4 % 2])).unwrap();
            posts += 1;
        }
        client.flush().unwrap();
    }
    cue.tell(posts);
}

fn pair_with_each_client(target: Wait) {
    let wait = WAITS.iter().position(|&wait| wait == target).unwrap();
    (0..WAITS.len()).for_each(|client| stress(Sink { wait, ..Sink::SMALL }, &[client], mix));
}

#[test]
fn an_adaptive_target_serves_clients_of_every_mode() {
    pair_with_each_client(Wait::Adaptive);
}

#[test]
fn a_sleeping_target_serves_clients_of_every_mode() {
    pair_with_each_client(Wait::Sleep);
}

#[test]
fn a_spinning_target_serves_clients_of_every_mode() {
    pair_with_each_client(Wait::Spin);
}

#[test]
fn calls_flushes_and_a_full_queue_cut_a_nap_short() {
    for wait in 0..2 {
        stress(Sink { wait, batch: Some(100 * PATIENCE), ..Sink::SMALL }, &[wait], mix);
    }
}

#[test]
fn a_napping_target_collects_posts_unasked() {
    let mut site = Site::new();
    let _sink = Sink { batch: Some(Duration::from_millis(1)), ..Sink::DEFAULT }.start(&site);
    let client = site.client();
    site.svcd().kill();
    for number in 0..50 {
        client.post(&mixed_message(number)).unwrap();
        until("the post is processed", || client.unconfirmed() == 0);
    }
}

#[test]
fn posters_that_compete_for_room_all_finish() {
    let post = |cue: &mut Cue| {
        let client = attach(cue);
        let posts = rounds(400).map(|number| client.post(&mixed_message(number)).unwrap()).count();
        client.flush().unwrap();
        cue.tell(posts);
    };
    (0..2).for_each(|wait| stress(Sink { wait, ..Sink::SMALL }, &[0, 1, 0, 1, 0, 1], post));
}

#[test]
fn callers_that_compete_for_room_all_finish() {
    let call = |cue: &mut Cue| {
        let client = attach(cue);
        for round in rounds(400) {
            let request = message(round, [8192, 5000, 3000][scramble(round) as usize % 3]);
            let reply = client.call(&request).unwrap();
            dawdle(round);
            assert!(*reply == request);
        }
        cue.tell(0);
    };
    (0..2).for_each(|wait| stress(Sink { wait, ..Sink::SMALL }, &[0, 1, 0, 1], call));
}

#[test]
fn callers_and_posters_that_compete_for_room_all_finish() {
    for batch in [None, Some(Duration::from_millis(1))] {
        stress(Sink { batch, ..Sink::SMALL }, &[0, 1, 0, 1, 1], mix);
    }
}

#[test]
fn a_cancelled_loan_wakes_a_sender_that_waits_for_its_room() {
    let mut site = Site::new();
    let _sink = Sink::SMALL.start(&site);
    let holder = site.client();
    let mut sender = site.ready_actor(|cue| {
        let client = Client::options(ID).wait(Wait::Sleep).connect().unwrap();
        loop {
            cue.pause();
            drop(client.loan(8192).unwrap());
        }
    });
    site.svcd().kill();
    for round in rounds(300) {
        let loan = holder.loan(8192).unwrap();
        sender.go();
        dawdle(round);
        drop(loan);
        sender.wait();
    }
}

#[test]
fn a_busy_target_hears_a_client_that_slept_before_its_lane_was_taken_on() {
    let mut site = Site::new();
    let target = site.target().elements(20).register().unwrap();
    let mut poster = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        cue.go();
        (0..21).for_each(|_| client.post(b"").unwrap());
    });
    site.until_in_use(20, 0);
    poster.until_asleep();
    site.svcd().kill();
    // It never waits for a message, so it looks at its descriptors only when it is called to.
    (0..20).for_each(|_| drop(target.receive().unwrap()));
    poster.succeeds();
}

#[test]
fn an_idle_hub_and_an_idle_nucleus_are_never_woken() {
    let site = Site::new();
    let hub = site.serve("hub 7");
    let nucleus = site.serve("nucleus 1 --review 7");
    for process in [hub, nucleus] {
        let status = || std::fs::read_to_string(format!("/proc/{}/status", process.pid())).unwrap();
        let switches = || status().split_once("voluntary_ctxt_switches").unwrap().1.to_owned();
        until("it has slept through a while", || {
            process.until_asleep();
            let before = switches();
            std::thread::sleep(10 * BRIEFLY);
            switches() == before
        });
    }
}

#[test]
fn two_sides_on_one_core_take_turns_without_spinning() {
    const CALLS: u64 = 2000;
    /// Tells the clock reads of `CALLS` steps. A wait that spins reads it over and over.
    fn on_one_core(cue: &mut Cue, step: impl FnMut(u64)) {
        let mut core = CpuSet::new();
        core.set(cue.hear()).unwrap();
        sched_setaffinity(Pid::from_raw(0), &core).unwrap();
        let before = clock_reads();
        (0..CALLS).for_each(step);
        cue.tell(clock_reads() - before);
    }
    let site = Site::new();
    let clock = Clock::build(&site);
    let target: fn(&mut Cue) = |cue| {
        let target = Target::register(ID).unwrap();
        cue.go();
        on_one_core(cue, |_| target.receive().unwrap().reply(b"pong").unwrap());
        cue.wait();
    };
    let client: fn(&mut Cue) = |cue| {
        let client = Client::connect(ID).unwrap();
        cue.go();
        on_one_core(cue, |_| assert_eq!(&*client.call(b"ping").unwrap(), b"pong"));
    };
    let mut sides = [target, client].map(|side| {
        let mut side = site.spawn(clock.govern(script(side)));
        side.wait();
        side
    });
    let core = sched_getcpu().unwrap();
    sides.iter_mut().for_each(|side| side.tell(core));
    let reads = sides.each_mut().map(|side| side.hear::<u64>());
    assert!(reads.iter().all(|&reads| reads < CALLS / 2), "{reads:?} clock reads");
}
