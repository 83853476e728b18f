//! A guard that is leaked costs its element for a while, and nothing else.

use std::mem::forget;

use crossmem::Error;

use crate::fixture::*;

#[test]
fn ct_frees_a_leaked_loan_pending_and_reply() {
    let site = Site::new();
    let _sink = Sink { timeout: 10 * BRIEFLY, ..Sink::SMALL }.start(&site);
    let (leaker, other) = (site.client(), site.client());
    // A slow machine may let CT run out even sooner, which counts the same.
    forget(leaker.loan(2000).unwrap());
    forget(leaker.loan(2000).unwrap().call());
    forget(leaker.call(&[0; 2000]));
    until("CT has run out on all three", || site.entry().timeouts() == 3);
    for client in [&other, &leaker] {
        until("the pool is full", || can_take(client, 20, 2));
    }
    for request in (0..200).map(mixed_message) {
        until("a call beats CT", || {
            leaker.call(&request).inspect(|r| assert!(**r == request)).is_ok()
        });
    }
}

#[test]
fn dropping_a_client_frees_its_leaked_guards_at_once() {
    let site = Site::new();
    let _sink = Sink::SMALL.start(&site);
    let leaker = site.client();
    forget((leaker.loan(2000).unwrap(), leaker.loan(2000).unwrap().call().unwrap()));
    forget(leaker.call(&[0; 2000]).unwrap());
    site.until_in_use(3, 2);
    drop(leaker);
    site.until_in_use(0, 0);
    assert_echoes(&site.client(), &message(0, 8192));
}

#[test]
fn a_target_that_leaks_requests_serves_on_and_their_senders_hear_when_it_ends() {
    let site = Site::new();
    let (target, client) = (site.target().register().unwrap(), site.client());
    client.post(&message(0, 1000)).unwrap();
    let [mut unanswered, half_answered] =
        [(); 2].map(|()| client.loan(1000).unwrap().call().unwrap());
    forget((target.receive().unwrap(), target.receive().unwrap()));
    forget(target.receive().unwrap().loan_reply(1000).unwrap());
    for number in 0..2000 {
        client.post(&mixed_message(number)).unwrap();
        assert!(*target.receive().unwrap() == mixed_message(number));
    }
    assert!(matches!(unanswered.wait_timeout(BRIEFLY), Err(Error::TimedOut)));
    drop(target);
    assert_eq!([unanswered, half_answered].map(|pending| response(pending.wait())), [148; 2]);
    assert!(matches!(client.flush(), Err(Error::Unconfirmed { posts: 1, .. })));
}
