//! A client that carries on, and sends nothing twice.

use crossmem::Error;

use super::*;

#[test]
fn a_client_waits_for_its_target_and_follows_each_restart() {
    let site = Site::new();
    let mut call = site.run("call models/small --patience 60");
    call.feed("early").end_input().until_asleep();
    let mut echo = site.serve("echo models/small");
    assert_eq!(call.succeeds(), "early");
    let (plain, shared) =
        (client(&site).connect().unwrap(), client(&site).connect().unwrap().share().unwrap());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    for round in 0..6 {
        let held = plain.call(b"held").unwrap();
        echo.kill();
        until("svcd has seen it", || site.ids().is_empty());
        echo = site.run("echo models/small");
        let request = message(round, 100_000);
        match round % 3 {
            0 => assert_echoes(&plain, &request),
            1 => assert!(*shared.call(&request).unwrap() == request),
            _ => assert!(*runtime.block_on(shared.call_async(&request)).unwrap() == request),
        }
        assert_echoes(&plain, b"again");
        assert_eq!(*held, *b"held");
    }
}

#[test]
fn a_call_in_flight_may_have_run_and_is_not_sent_again() {
    let site = Site::new();
    let first = target(&site).register().unwrap();
    let client = client(&site).patience(BRIEFLY).connect().unwrap();
    let pending = client.loan(1).unwrap().call().unwrap();
    (0..3).for_each(|_| client.post(b"lost").unwrap());
    let mut unsent = client.loan(4).unwrap();
    drop(first);
    let error = pending.wait().unwrap_err();
    assert!(error.may_have_run() && error.to_string().contains("may have run"), "{error}");
    let error = client.call(b"").unwrap_err();
    assert!(!error.may_have_run() && error.to_string().contains("nothing was sent"), "{error}");

    let second = target(&site).register().unwrap();
    until("the client has reconnected", || client.try_loan(0).is_ok());
    unsent.copy_from_slice(b"once");
    unsent.post().unwrap();
    assert_eq!(*second.receive_timeout(PATIENCE).unwrap(), *b"once");
    assert!(second.try_receive().unwrap().is_none());
    assert!(matches!(client.flush(), Err(Error::Unconfirmed { posts: 3, .. })));
    client.flush().unwrap();
}

#[test]
fn a_numbered_client_can_opt_in() {
    let site = Site::new();
    let mut echo = site.serve("echo 7");
    let client =
        Client::options(ID).svc(&site.svc).reconnect(true).patience(PATIENCE).connect().unwrap();
    echo.terminate();
    let _echo = site.run("echo 7");
    assert_echoes(&client, b"again");
}

#[test]
fn an_event_loop_is_woken_for_a_target_that_comes_back() {
    let site = Site::new();
    let first = target(&site).register().unwrap();
    let client = client(&site).connect().unwrap();
    drop(first);
    assert_eq!(response(client.try_post(b"")), 148);
    let second = target(&site).register().unwrap();
    loop {
        client.arm().unwrap();
        assert!(is_readable_within(&client, PATIENCE));
        if client.try_post(b"back").is_ok() {
            break;
        }
    }
    assert_eq!(*second.receive_timeout(PATIENCE).unwrap(), *b"back");
}

#[test]
fn finished_guards_outlive_their_connection_and_a_moved_loan_keeps_its_timeout() {
    let site = Site::new();
    let mut echo = site.serve("echo models/small");
    let client = client(&site).patience(std::time::Duration::MAX).connect().unwrap();
    let (mut replies, mut pending) =
        (client.stream(b"").unwrap(), client.loan(0).unwrap().call().unwrap());
    assert_eq!((replies.by_ref().count(), pending.wait_timeout(PATIENCE).unwrap().len()), (1, 0));
    let loan = client.loan_timeout(0, BRIEFLY).unwrap();
    echo.terminate();
    assert_eq!(response(loan.post()), 148);
    let _echo = site.run("echo models/small");
    assert_echoes(&client, b"again");
    assert!(
        replies.try_next().unwrap().is_ready()
            && matches!(pending.try_wait(), Err(Error::Invalid(_)))
    );
}
