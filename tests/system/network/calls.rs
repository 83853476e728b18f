//! Calls to another node.

use std::future::ready;
use std::thread::scope;

use crossmem::{Absence, Error, Size};
use futures_util::StreamExt;

use super::rig::*;
use crate::fixture::*;

#[test]
fn messages_up_to_lu_pass_whatever_the_brokers_limit() {
    for (limit, buffers) in [(1024, 16), (1 << 20, 800)] {
        let broker = Broker::with(&format!("max_payload: {limit}"));
        let [a, b] = two_nodes(&broker);
        let _echo = b.serve(&format!("echo {ID} --local no --nab {buffers}"));
        a.sees(ID, "b");
        let client = a.client();
        let largest = buffers * 4096;
        assert_eq!(client.max_message(), largest);
        for len in [0, 1, 160, 767, 768, 769, 1536, 5000, largest - 1, largest] {
            assert_echoes(&client, &message(1, len));
        }
        assert_eq!(response(client.call(&vec![0; largest + 1])), 152);
    }
}

#[test]
fn an_elastic_targets_large_messages_pass_and_a_stream_is_refused() {
    let broker = Broker::new();
    let [a, b] = two_nodes(&broker);
    let target = b.target().local(false).elastic(true).register().unwrap();
    a.sees(ID, "b");
    let client = a.client();
    assert_eq!((client.is_elastic(), client.max_message()), (true, 256 << 20));
    let large = message(1, 5 << 20);
    client.post(&large).unwrap();
    assert!(*target.receive_timeout(PATIENCE).unwrap() == large);
    for (request, reply) in [(&large[..], &b"small"[..]), (b"small", &large)] {
        let mut loan = client.loan(request.len()).unwrap();
        loan.copy_from_slice(request);
        let pending = loan.call().unwrap();
        let call = target.receive_timeout(PATIENCE).unwrap();
        assert!(*call == *request);
        call.reply(reply).unwrap();
        assert!(*pending.wait().unwrap() == *reply);
    }
    for (reserved, len) in [(0, (256 << 20) + 1), (1 << 20, (1 << 20) + 1)] {
        let pending = client.loan(Size::new(1).with_reply(reserved)).unwrap().call().unwrap();
        assert_eq!(response(target.receive_timeout(PATIENCE).unwrap().loan_reply(len)), 53);
        assert_eq!(response(pending.wait()), 53);
    }
    assert_eq!(response(client.loan((256 << 20) + 1)), 152);
    let refusal = client.stream(b"").unwrap().next().unwrap().unwrap_err();
    assert!(refusal.to_string().contains("the gateway carries no streams"), "{refusal}");
}

#[test]
fn a_targets_refusals_reach_the_caller_and_replies_come_in_any_order() {
    let broker = Broker::new();
    let [a, b] = two_nodes(&broker);
    let target = b.offer();
    a.sees(ID, "b");
    let client = crossmem::Client::options(ID).svc(&a.svc).job("asker").connect().unwrap();
    let sizes = [Size::new(1), Size::new(2), Size::new(3).with_reply(5000)];
    let [rejected, too_long, long] = sizes.map(|size| client.loan(size).unwrap().call().unwrap());
    let [first, second, third] = [(); 3].map(|()| target.receive_timeout(PATIENCE).unwrap());
    assert_eq!([first.len(), second.len(), third.len()], [1, 2, 3]);
    let sender = first.sender();
    assert_eq!(
        (sender.job().as_str(), sender.is_remote(), sender.may_operate()),
        ("asker", true, false)
    );
    assert_eq!(sender.connection(), third.sender().connection());
    third.reply(&message(3, 5000)).unwrap();
    assert!(*long.wait().unwrap() == message(3, 5000));
    assert_eq!(response(second.reply(&[0; 999])), 53);
    assert!(matches!(too_long.wait(), Err(Error::ReplyTooLarge { len: 999, .. })));
    drop(first);
    assert_eq!(response(rejected.wait()), 22);

    drop(client);
    until("the gateway has let go of the connection", || {
        target.try_receive().unwrap().is_none() && target.clients().is_empty()
    });
}

#[test]
fn calls_and_posts_of_each_client_keep_their_order() {
    const COUNT: u64 = 300;
    let broker = Broker::with("max_payload: 2048");
    let [a, b] = two_nodes(&broker);
    let target = b.offer();
    a.sees(ID, "b");
    let is_call = |number: u64| scramble(!number).is_multiple_of(3);
    scope(|scope| {
        for client in [(); 3].map(|()| a.client()) {
            scope.spawn(move || {
                let mut pending = Vec::new();
                for number in 0..COUNT {
                    let bytes = mixed_message(number);
                    let mut loan = client.loan(bytes.len()).unwrap();
                    loan.copy_from_slice(&bytes);
                    if is_call(number) {
                        pending.push(loan.call().unwrap())
                    } else {
                        loan.post().unwrap()
                    }
                }
                pending.into_iter().for_each(|mut call| drop(call.wait_timeout(PATIENCE).unwrap()));
                client.flush_timeout(PATIENCE).unwrap();
            });
        }
        let mut counts = std::collections::HashMap::<u64, u64>::new();
        for _ in 0..3 * COUNT {
            let request = target.receive_timeout(PATIENCE).unwrap();
            let number = counts.entry(request.sender().connection()).or_default();
            assert!(*request == mixed_message(*number), "message {number} is out of order");
            assert_eq!(request.is_call(), is_call(*number));
            *number += 1;
            if request.is_call() {
                request.reply(b"").unwrap();
            }
        }
    });
}

#[test]
fn a_post_reaches_a_target_that_holds_the_call_before_it() {
    let broker = Broker::new();
    let [a, b] = two_nodes(&broker);
    let target = b.offer();
    a.sees(ID, "b");
    let client = a.client();
    let pending = client.loan(0).unwrap().call().unwrap();
    client.post(b"now answer").unwrap();
    let call = target.receive_timeout(PATIENCE).unwrap();
    assert_eq!(&*target.receive_timeout(PATIENCE).unwrap(), b"now answer");
    call.reply(b"here").unwrap();
    assert_eq!(&*pending.wait().unwrap(), b"here");
}

#[test]
fn a_missing_reply_gives_224_and_the_call_runs_once() {
    let mut broker = Broker::new();
    let (hasty, patient) =
        (Node::with("a", &broker.url, "--reply-timeout 0.3"), Node::new("c", &broker.url));
    let b = Node::new("b", &broker.url);
    let target = b.offer();
    [&hasty, &patient].into_iter().for_each(|node| node.sees(ID, "b"));
    assert_eq!(response(hasty.client().call_timeout(b"late", PATIENCE)), 224);

    let client = patient.client();
    let mut cut_off = client.loan(3).unwrap().call().unwrap();
    // The first call may have run out of time before it was delivered.
    let held = std::iter::repeat_with(|| target.receive_timeout(PATIENCE).unwrap())
        .find(|call| call.len() == 3);
    broker.server.kill();
    assert_eq!(response(cut_off.wait_timeout(PATIENCE)), 224);
    broker.restart();
    drop((held, cut_off));
    scope(|scope| {
        scope.spawn(move || {
            until("a call gets through", || client.call_timeout(b"next", PATIENCE).is_ok())
        });
        let next = target.receive_timeout(PATIENCE).unwrap();
        assert_eq!(&*next, b"next", "a call was sent again");
        next.reply(b"").unwrap();
    });
}

#[test]
fn an_unreachable_node_gives_148_until_it_is_back() {
    let mut broker = Broker::new();
    let [a, mut b] = two_nodes(&broker);
    let _echo = b.serve(&format!("echo {ID} --local no"));
    a.sees(ID, "b");
    let client = a.client();
    let is_unreachable = || {
        let outcome = client.call_timeout(b"", PATIENCE);
        matches!(outcome, Err(Error::NotActive { cause: Absence::Unreachable, .. }))
    };
    let is_back = || client.call_timeout(b"", PATIENCE).is_ok();

    b.gateway.kill();
    until("the node is unreachable", is_unreachable);
    a.run(&format!("call {ID}")).end_input().exits(1, &["response 148", "cannot be reached"]);
    b.restart_gateway();
    until("the node is back", is_back);

    broker.server.kill();
    until("the broker is missed", is_unreachable);
    broker.restart();
    until("the broker is back", is_back);
}

#[test]
fn a_frozen_node_ends_its_calls_and_is_forgotten() {
    let broker = Broker::new();
    let (a, b) = (Node::with("a", &broker.url, "--forget-after 8"), Node::new("b", &broker.url));
    let _echo = b.serve(&format!("echo {ID} --local no"));
    a.sees(ID, "b");
    let client = a.client();
    b.gateway.freeze();
    assert_eq!(response(client.call_timeout(b"", PATIENCE)), 224);
    assert_eq!(response(client.call_timeout(b"", PATIENCE)), 148);
    until("its target is forgotten", || a.ids().is_empty());
    b.gateway.thaw();
    a.sees(ID, "b");
}

#[test]
fn a_call_that_outlasts_its_own_gateway_gives_224() {
    let broker = Broker::new();
    let [mut a, b] = two_nodes(&broker);
    let target = b.offer();
    a.sees(ID, "b");
    let client = a.client();
    let mut pending = client.loan(0).unwrap().call().unwrap();
    let _running = target.receive_timeout(PATIENCE).unwrap();
    a.gateway.terminate();
    assert_eq!(response(pending.wait_timeout(PATIENCE)), 224);
}

#[test]
fn a_frozen_svcd_stops_neither_heartbeats_nor_calls() {
    let broker = Broker::new();
    let [a, mut b] = two_nodes(&broker);
    let _echo = b.serve(&format!("echo {ID} --local no"));
    a.sees(ID, "b");
    let client = a.client();
    assert_echoes(&client, b"before");
    b.svcd().freeze();
    broker.visit(async |nats| {
        let heard = nats.subscribe("crossmem.announce").await.unwrap();
        let is_from_b = |message: &async_nats::Message| message.payload[5..7] == *b"\x01b";
        heard.filter(|message| ready(is_from_b(message))).take(2).count().await;
    });
    // The gateway says so only once it has given up waiting.
    assert!(!b.gateway.log().contains("response 213"), "{}", b.gateway.log());
    assert_echoes(&client, b"meanwhile");
}
