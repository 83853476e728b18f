//! `serve`, failures and abandoned calls.

use crossmem::Error;

use super::*;

#[test]
fn no_client_and_no_failure_ends_serve() {
    let site = Site::new();
    let mut server = site.ready_actor(|cue| {
        let target = Target::register_as(NAME).unwrap();
        let stopper = target.stopper();
        // The fixture's own would end the process.
        drop(std::panic::take_hook());
        cue.go();
        let served = target.serve(|request| match &**request {
            b"error" => Err("no such\u{1b} model".into()),
            b"panic" => panic!("out of range"),
            b"stop" => {
                stopper.stop();
                Ok(Vec::new())
            }
            _ => Ok(vec![1; 1000]),
        });
        served.unwrap();
    });
    let client = client(&site).connect().unwrap();
    let failure = |request: &[u8]| match client.call(request) {
        Err(Error::Failed { message, .. }) => message,
        other => panic!("{other:?}"),
    };
    assert_eq!(
        [failure(b"error"), failure(b"panic")],
        ["no such\u{fffd} model", "panic: out of range"]
    );
    [&b"error"[..], b"fine"].iter().for_each(|post| client.post(post).unwrap());
    let too_little = client.loan(crossmem::Size::new(0).with_reply(1)).unwrap();
    assert_eq!(response(too_little.call().unwrap().wait()), 53);
    assert_eq!(client.stream(b"").unwrap().count(), 1);
    let failures = "crossmem_target_failures_total{id=\"0\",nucid=\"0\",target=\"models/small\"} 3";
    assert!(site.run("metrics").succeeds().contains(failures));
    site.run("call models/small").feed("error").end_input().exits(1, &["response 22", "no such"]);
    client.call(b"stop").unwrap();
    server.exits(0, &["has failed: \"no such\\u{1b} model\""]);
}

#[test]
fn a_stream_can_end_with_a_failure() {
    let site = Site::new();
    let (target, client) = (target(&site).register().unwrap(), client(&site).connect().unwrap());
    let mut replies = client.stream(b"").unwrap();
    let mut stream = target.receive().unwrap().stream().unwrap();
    stream.send(b"one").unwrap();
    stream.fail(&"é".repeat(5000)).unwrap();
    assert_eq!(*replies.next().unwrap().unwrap(), *b"one");
    assert!(
        matches!(replies.next(), Some(Err(Error::Failed { message, .. })) if message == "é".repeat(2048))
    );
}

#[test]
fn a_target_sees_that_a_caller_has_given_up_or_died() {
    let site = Site::new();
    let (target, client) = (target(&site).register().unwrap(), client(&site).connect().unwrap());
    let pending = client.loan(0).unwrap().call().unwrap();
    let request = target.receive().unwrap();
    assert!(!request.is_abandoned());
    drop(pending);
    assert!(request.is_abandoned());

    let mut caller = site.run("call models/small");
    caller.end_input();
    let request = target.receive_timeout(PATIENCE).unwrap();
    assert!(!request.is_abandoned());
    caller.kill();
    until("the target sees the death", || request.is_abandoned());
}
