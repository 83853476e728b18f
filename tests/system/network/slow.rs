//! Links of 512 kbit/s. A message that takes many seconds there hides every sign of life.

use std::thread::scope;
use std::time::Instant;

use crossmem::{Publisher, Subscriber, Target};
use futures_util::StreamExt;

use super::rig::*;
use crate::fixture::*;

const BYTES_PER_SECOND: u32 = 64_000;

/// Nodes `a` and `b`, of which those that are named are behind a slow cable.
fn nodes(broker: &Broker, slow: &str) -> (Node, Node, Target, Cable) {
    let cable = Cable::with(broker, Some(BYTES_PER_SECOND));
    let url = |name| if slow.contains(name) { &cable.url } else { &broker.url };
    let [a, b] = ["a", "b"].map(|name| Node::new(name, url(name)));
    let target = b.target().local(false).elastic(true).register().unwrap();
    a.sees(ID, "b");
    until("the stream exists", || broker.stored_for("b").is_some());
    (a, b, target, cable)
}

fn count(phrase: &str, nodes: [&Node; 2]) -> usize {
    nodes.iter().map(|node| node.gateway.log().matches(phrase).count()).sum()
}

/// Sends 150,000 bytes in some way, which must cross in pieces and without a warning.
fn assert_is_cut(slow: &str, send: impl FnOnce(&Node, &Target)) {
    let broker = Broker::new();
    let (a, b, target, _cable) = nodes(&broker, slow);
    let longest = broker.visit(async |nats| {
        let traffic = nats.subscribe(">").await.unwrap();
        nats.request("$JS.API.INFO", "".into()).await.unwrap();
        send(&a, &target);
        nats.publish("end", "".into()).await.unwrap();
        let traffic = traffic.take_while(|message| std::future::ready(&*message.subject != "end"));
        traffic.fold(0, async |longest, message| message.payload.len().max(longest)).await
    });
    assert!((10_000..125_000).contains(&longest), "{longest}");
    assert_eq!(count("WARN", [&a, &b]), 0);
}

#[test]
fn posts_are_cut_to_the_senders_link_and_to_the_receivers() {
    scope(|scope| {
        for slow in ["a", "b"] {
            scope.spawn(|| {
                assert_is_cut(slow, |a, target| {
                    let client = a.client();
                    a.gateway.freeze();
                    post(&client, 0..400);
                    a.gateway.thaw();
                    expect(target, 0..400);
                });
            });
        }
    });
}

#[test]
fn a_large_post_is_cut() {
    assert_is_cut("b", |a, target| {
        a.client().post(&message(1, 150_000)).unwrap();
        assert!(*target.receive_timeout(PATIENCE).unwrap() == message(1, 150_000));
    });
}

#[test]
fn a_call_and_its_reply_are_cut() {
    assert_is_cut("a", |a, target| {
        let (client, large) = (a.client(), message(1, 150_000));
        let mut loan = client.loan(large.len()).unwrap();
        loan.copy_from_slice(&large);
        let pending = loan.call().unwrap();
        let call = target.receive_timeout(PATIENCE).unwrap();
        assert!(*call == large);
        call.reply(&large).unwrap();
        assert!(*pending.wait().unwrap() == large);
    });
}

#[test]
fn a_topic_that_outruns_the_link_leaves_room_for_calls() {
    let broker = Broker::new();
    let (a, b, _target, _cable) = nodes(&broker, "a");
    let _echo = b.serve("echo 8 --local no");
    a.sees(8, "b");
    let publisher = Publisher::options("flood").svc(&a.svc).local(false).create().unwrap();
    publisher.wait_for_subscribers_timeout(1, PATIENCE).unwrap();
    broker.visit(async |nats| {
        let mut flood = nats.subscribe("crossmem.topic.flood").await.unwrap();
        nats.request("$JS.API.INFO", "".into()).await.unwrap();
        (0..500).for_each(|number| publisher.publish(&message(number, 4000)).unwrap());
        flood.next().await.unwrap();
    });
    let client = crossmem::Client::options(8).svc(&a.svc).connect().unwrap();
    assert_echoes(&client, b"hello");
    assert_eq!(count("WARN", [&a, &b]), 0);
}

#[test]
fn a_long_message_that_comes_in_is_not_taken_for_silence() {
    let broker = Broker::new();
    let (a, b, _target, _cable) = nodes(&broker, "a");
    let subscriber = Subscriber::options("long").svc(&a.svc).create().unwrap();
    until("the gateway publishes", || a.svc.topics().unwrap()[0].publishers().count() == 1);
    // Behind its subscription, so the broker has that.
    let _echo = a.serve("echo 8 --local no");
    b.sees(8, "a");
    let long = message(1, 480_000);
    broker.visit(async |nats| {
        nats.publish("crossmem.topic.long", long.clone().into()).await.unwrap();
        nats.request("$JS.API.INFO", "".into()).await.unwrap();
    });
    assert!(*subscriber.receive_timeout(PATIENCE).unwrap() == long);
    assert_eq!(count("WARN", [&a, &b]), 0);
}

#[test]
#[ignore = "a measurement, for docs/network.md"]
fn measure() {
    let measure = |slow| {
        let broker = Broker::new();
        let (a, b, target, _cable) = nodes(&broker, slow);
        let (client, started) = (a.client(), Instant::now());
        post(&client, 0..4000);
        let is_next = |&number: &u64| {
            let left = (started + 7 * PATIENCE / 2) - Instant::now();
            target.receive_timeout(left).is_ok_and(|post| *post == message(number, 368))
        };
        let arrived = (0..4000).take_while(is_next).count();
        let [lost, silent] = ["is lost", "is silent"].map(|phrase| count(phrase, [&a, &b]));
        let took = started.elapsed();
        println!("{slow} slow: {arrived} in {took:.1?}, {lost} disconnects, {silent} silences");
        assert_eq!((arrived, lost, silent), (4000, 0, 0));
    };
    scope(|scope| ["a", "b", "a+b"].map(|slow| drop(scope.spawn(move || measure(slow)))));
}
