//! Topics on other nodes.

use crossmem::{Publisher, Subscriber};
use futures_util::StreamExt;

use super::rig::*;
use crate::fixture::*;

const NAME: &str = "a.b *> ü/c";
const SUBJECT: &str = "crossmem.topic.a%2Eb%20%2A%3E%20%C3%BC/c";

/// Returns once the gateway brings its messages.
fn subscribe(node: &Node) -> Subscriber {
    let subscriber = Subscriber::options(NAME).svc(&node.svc).create().unwrap();
    until("the gateway publishes", || {
        node.svc.topics().unwrap()[0].publishers().any(|one| one.is_gateway())
    });
    subscriber
}

fn offer(node: &Node, subscribers: usize) -> Publisher {
    let publisher = Publisher::options(NAME).svc(&node.svc).local(false).create().unwrap();
    publisher.wait_for_subscribers_timeout(subscribers, PATIENCE).unwrap();
    publisher
}

#[test]
fn only_what_is_offered_crosses_once_and_a_loss_is_counted() {
    let broker = Broker::new();
    let [a, b] = two_nodes(&broker);
    let [near, far] = [&a, &b].map(subscribe);
    let secluded = Subscriber::options(NAME).svc(&b.svc).local(true).create().unwrap();
    let (hidden, offered) = (Publisher::options(NAME).svc(&a.svc).create().unwrap(), offer(&a, 2));
    hidden.publish(b"hidden").unwrap();
    for len in [0, 500_000, 2_000_000, 1] {
        offered.publish(&message(1, len)).unwrap();
    }
    for (len, missed) in [(0, 0), (500_000, 0), (1, 1)] {
        let sample = far.receive_timeout(PATIENCE).unwrap();
        assert!(*sample == message(1, len) && sample.is_remote() && sample.missed() == missed);
    }
    a.logs("max_payload");
    offer(&b, 3).publish(b"back").unwrap();
    let remote = Vec::from_iter(
        (0..6).map(|_| near.receive_timeout(PATIENCE).unwrap()).filter(|sample| sample.is_remote()),
    );
    assert!(matches!(&remote[..], [back] if **back == *b"back"));
    assert_eq!(*secluded.receive_timeout(PATIENCE).unwrap(), *b"back");
}

#[test]
fn a_gateways_restart_repeats_no_retained_message() {
    let broker = Broker::new();
    let [mut a, b] = two_nodes(&broker);
    let far = subscribe(&b);
    let publisher = Publisher::options(NAME).svc(&a.svc).local(false).retain(5).create().unwrap();
    publisher.publish(b"one").unwrap();
    assert_eq!(*far.receive_timeout(PATIENCE).unwrap(), *b"one");
    a.gateway.kill();
    publisher.publish(b"two").unwrap();
    a.restart_gateway();
    assert_eq!(*far.receive_timeout(PATIENCE).unwrap(), *b"two");
}

#[test]
fn any_nats_client_can_take_part() {
    let broker = Broker::new();
    let node = Node::new("a", &broker.url);
    let (subscriber, publisher) = (subscribe(&node), offer(&node, 2));
    broker.visit(async |client| {
        let mut messages = client.subscribe(SUBJECT).await.unwrap();
        client.publish(SUBJECT, "in".into()).await.unwrap();
        assert_eq!(messages.next().await.unwrap().payload, "in");
        assert_eq!(*subscriber.receive_timeout(PATIENCE).unwrap(), *b"in");
        publisher.publish(b"out").unwrap();
        assert_eq!(messages.next().await.unwrap().payload, "out");
    });
}
