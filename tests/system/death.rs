//! A death frees what the dead held, and its peers are told.

use crossmem::{Client, Error};

use crate::fixture::*;

#[test]
fn a_killed_client_is_cleaned_up_without_waiting_for_ct() {
    let mut site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let mut victim = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        let _uncollected = client.loan(4096).unwrap().call().unwrap();
        let _held = client.call(&[0; 4096]).unwrap();
        let _loan = client.loan(4096).unwrap();
        cue.pause();
    });
    site.until_in_use(3, 3);
    victim.kill();
    site.until_in_use(0, 0);
    assert_eq!((site.entry().clients(), site.entry().timeouts()), (0, 0));
    assert!(!site.svcd().log().contains("ADAM93"));
    assert_echoes(&site.client(), &message(0, 65_536));
}

#[test]
fn what_a_killed_client_had_sent_is_delivered_and_no_more() {
    let site = Site::new();
    let sink = Sink::DEFAULT.start(&site);
    sink.freeze();
    let mut victim = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        let _unsent = client.loan(4096).unwrap();
        (0..30).for_each(|number| client.post(&message(number, 64)).unwrap());
        cue.pause();
    });
    victim.kill();
    site.until_in_use(30, 0);
    sink.thaw();
    site.until_in_use(0, 0);
    assert_eq!(posts_received(&site.client()), 30);
}

#[test]
fn clients_killed_at_any_step_leave_the_pool_whole() {
    let site = Site::new();
    let _sink = Sink::SMALL.start(&site);
    let survivor = site.client();
    for round in 0..15 {
        let victims = [(); 3].map(|()| {
            site.ready_actor(|cue| {
                cue.go();
                loop {
                    let client = Client::connect(ID).unwrap();
                    for number in 0..200 {
                        client.post(&mixed_message(number)).unwrap();
                        (number % 16 == 0).then(|| assert_echoes(&client, &[0; 3000]));
                    }
                }
            })
        });
        (0..round).for_each(|number| assert_echoes(&survivor, &mixed_message(number)));
        victims.into_iter().for_each(|mut victim| assert!(!victim.has_ended()));
    }
    site.until_in_use(0, 0);
    assert_echoes(&survivor, &message(0, 8192));
}

/// Kills a stopped target while clients of every mode wait for room, a reply or a flush.
fn assert_waiters_get_148(with_svcd: bool) {
    let mut site = Site::new();
    let mut sink = Sink::SMALL.start(&site);
    sink.freeze();
    let hoarder = site.client();
    let _all_buffers = hoarder.loan(8192).unwrap();
    let mut waiters = Vec::new();
    for (wait, what) in (0..WAITS.len()).flat_map(|w| ["room", "reply", "flush"].map(|x| (w, x))) {
        let mut waiter = site.actor(|cue| {
            let (wait, what): (usize, String) = cue.hear();
            let client = Client::options(ID).wait(WAITS[wait]).connect().unwrap();
            client.post(b"").unwrap();
            let pending = client.loan(0).unwrap().call().unwrap();
            cue.pause();
            cue.go();
            match &*what {
                "room" => assert_eq!(response(client.post(&[0; 1000])), 148),
                "reply" => assert_eq!(response(pending.wait()), 148),
                _ => assert!(matches!(client.flush(), Err(Error::Unconfirmed { posts: 1, .. }))),
            }
            assert_eq!(response(client.try_post(b"")), 148);
        });
        waiter.tell((wait, what));
        waiter.wait();
        waiters.push(waiter);
    }
    if !with_svcd {
        site.svcd().kill();
    }
    waiters.iter_mut().for_each(|waiter| waiter.pause());
    waiters[..6].iter().for_each(Process::until_asleep);
    sink.kill();
    waiters.iter_mut().for_each(|waiter| drop(waiter.succeeds()));
}

#[test]
fn waiting_clients_get_148_when_the_target_dies() {
    assert_waiters_get_148(true);
}

#[test]
fn waiting_clients_get_148_when_the_target_dies_without_svcd() {
    assert_waiters_get_148(false);
}

#[test]
fn a_client_that_only_ever_tries_learns_of_a_death_without_svcd() {
    let mut site = Site::new();
    let mut sink = Sink::SMALL.start(&site);
    let (caller, poster) = (site.client(), site.client());
    sink.freeze();
    let mut pending = caller.loan(0).unwrap().call().unwrap();
    while poster.try_post(b"").is_ok() {}
    site.svcd().kill();
    sink.kill();
    until("the caller knows", || pending.try_wait().is_err_and(|e| e.response() == Some(148)));
    until("the poster knows", || response(poster.try_post(b"")) == 148);
    assert!(matches!(poster.try_flush(), Err(Error::Unconfirmed { posts: 19, .. })));
}

#[test]
fn a_client_that_dies_without_svcd_still_frees_its_room() {
    let mut site = Site::new();
    let _sink = Sink::SMALL.start(&site);
    let survivor = site.client();
    let mut victim = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        let _loan = client.loan(8192).unwrap();
        cue.pause();
    });
    site.svcd().kill();
    victim.kill();
    assert_echoes(&survivor, &message(0, 8192));
}

#[test]
fn unconfirmed_counts_the_posts_that_the_target_had_not_finished() {
    let site = Site::new();
    let mut target = site.ready_actor(|cue| {
        let target = crossmem::Target::register(ID).unwrap();
        cue.go();
        (0..4).for_each(|_| drop(target.receive().unwrap()));
        let _in_hand = target.receive().unwrap();
        cue.pause();
    });
    let client = site.client();
    (0..10).for_each(|_| client.post(b"post").unwrap());
    target.wait();
    target.kill();
    assert!(matches!(client.flush(), Err(Error::Unconfirmed { posts: 6, .. })));
}

#[test]
fn a_handler_that_panics_gives_its_caller_an_error_and_leaves_a_stale_entry() {
    let site = Site::new();
    let target = site.target().register().unwrap();
    let mut call = site.run("call 7");
    call.end_input();
    let handler = std::thread::spawn(move || {
        let _request = target.receive().unwrap();
        std::panic::resume_unwind(Box::new("a bug in the handler"));
    });
    assert!(handler.join().is_err());
    call.exits(1, &["response 22"]);
    assert!(site.entry().is_stale());
}

#[test]
fn no_post_succeeds_into_the_lane_of_a_dead_target_without_svcd() {
    let mut site = Site::new();
    let mut sink = Sink::DEFAULT.start(&site);
    let client = site.client();
    assert_echoes(&client, b"hello");
    site.svcd().kill();
    sink.until_asleep();
    sink.kill();
    assert_eq!(response(client.post(b"")), 148);
}
