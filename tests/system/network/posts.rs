//! Posts to another node, while the broker, the gateways and the target come and go.

use std::collections::BTreeSet;
use std::thread::scope;

use async_nats::jetstream::consumer;
use crossmem::{Client, Error, Target};
use futures_util::StreamExt;

use super::rig::*;
use crate::fixture::*;

/// Nodes `a` and `b`, with a target on `b` that has had post 0 from a client on `a`.
fn after_first_post(broker: &Broker) -> (Node, Node, Target, Client) {
    let [a, b] = two_nodes(broker);
    let target = b.offer();
    a.sees(ID, "b");
    let client = a.client();
    post(&client, 0..1);
    expect(&target, 0..1);
    (a, b, target, client)
}

#[test]
fn the_messages_of_batches_arrive_in_order() {
    let broker = Broker::new();
    let (_a, _b, target, client) = after_first_post(&broker);
    let numbers = || (0..7000_u32).map(u32::to_ne_bytes);
    scope(|scope| {
        scope.spawn(move || {
            Vec::from_iter(numbers())
                .chunks(3000)
                .for_each(|batch| client.post_batch(batch).unwrap());
            client.flush_timeout(PATIENCE).unwrap();
        });
        numbers().for_each(|number| assert_eq!(*target.receive_timeout(PATIENCE).unwrap(), number));
    });
}

/// Streams posts through a small proxy, and calls `upset` at several points on the way.
fn stream(a: &Node, target: &Target, mut upset: impl FnMut()) {
    const STRETCH: u64 = 5000;
    a.sees(ID, "b");
    let client = a.client();
    scope(|scope| {
        scope.spawn(move || {
            post(&client, 0..3 * STRETCH);
            client.flush_timeout(PATIENCE).unwrap();
        });
        for start in [0, STRETCH] {
            expect(target, start..start + STRETCH);
            upset();
        }
        expect(target, 2 * STRETCH..3 * STRETCH);
    });
    assert!(target.try_receive().unwrap().is_none());
}

#[test]
fn a_flush_means_processed_and_a_full_proxy_holds_senders_back() {
    let broker = Broker::new();
    let (a, b) = (Node::with("a", &broker.url, "--nc 20"), Node::new("b", &broker.url));
    let target = b.offer();
    a.sees(ID, "b");
    let client = a.client();
    post(&client, 0..20);
    expect(&target, 0..1);
    let held = target.receive_timeout(PATIENCE).unwrap();
    assert!(matches!(client.flush_timeout(10 * BRIEFLY), Err(Error::TimedOut)));
    let refusal = std::iter::repeat_with(|| client.try_post(b"")).take(3).find_map(Result::err);
    assert!(matches!(refusal, Some(Error::QueueFull)), "{refusal:?}");
    drop(held);
    expect(&target, 2..20);
    until("all is confirmed", || {
        drop(target.try_receive().unwrap());
        client.try_flush().unwrap()
    });
    until("the stream is empty", || broker.stored_for("b") == Some(0));
}

#[test]
fn posts_up_to_lu_pass_whatever_the_brokers_limit() {
    let broker = Broker::with("max_payload: 1024");
    let [a, b] = two_nodes(&broker);
    let target = b.offer();
    a.sees(ID, "b");
    let client = a.client();
    let lens = [0, 700, 768, 769, 65_536, 1, 20_000];
    lens.into_iter().for_each(|len| client.post(&message(1, len)).unwrap());
    for len in lens {
        assert!(*target.receive_timeout(PATIENCE).unwrap() == message(1, len));
    }
    client.flush_timeout(PATIENCE).unwrap();
    until("no part is left", || broker.stored_for("b") == Some(0));
}

#[test]
fn a_killed_broker_loses_and_repeats_nothing() {
    let mut broker = Broker::new();
    let (a, b) = (Node::with("a", &broker.url, "--nc 500"), Node::new("b", &broker.url));
    stream(&a, &b.offer(), || {
        broker.server.kill();
        broker.restart();
    });
}

/// A kill can leave the broker waiting for good for a batch to be acknowledged.
#[test]
fn posts_get_past_a_consumer_that_is_stuck() {
    let broker = Broker::new();
    let (_a, mut b, target, client) = after_first_post(&broker);
    until("the stream is empty", || {
        drop(target.try_receive().unwrap());
        broker.stored_for("b") == Some(0)
    });
    b.gateway.terminate();
    broker.visit(async |nats| {
        let stream = async_nats::jetstream::new(nats).get_stream("crossmem-b").await.unwrap();
        let old = stream.consumers().next().await.unwrap().unwrap();
        stream.delete_consumer(&old.name).await.unwrap();
        let patient = consumer::Config { ack_wait: 100 * PATIENCE, ..old.config };
        stream.create_consumer(patient).await.unwrap();
        let stuck: consumer::PullConsumer = stream.get_consumer(&old.name).await.unwrap();
        post(&client, 1..100);
        let mut pull = stuck.batch().max_messages(1).expires(PATIENCE).messages().await.unwrap();
        pull.next().await.unwrap().unwrap();
    });
    b.restart_gateway();
    expect(&target, 1..100);
}

#[test]
fn a_partition_of_either_node_loses_and_repeats_nothing() {
    let broker = Broker::new();
    let cables = [(); 2].map(|()| Cable::to(&broker));
    let (a, b) = (Node::with("a", &cables[0].url, "--nc 500"), Node::new("b", &cables[1].url));
    let mut sides = [&a, &b].into_iter().zip(&cables);
    stream(&a, &b.offer(), || {
        let (node, cable) = sides.next().unwrap();
        cable.cut();
        node.logs("the connection to NATS is lost");
        cable.mend();
    });
}

#[test]
fn a_gateway_that_restarts_in_good_order_loses_and_repeats_nothing() {
    let broker = Broker::new();
    let (a, mut b) = (Node::with("a", &broker.url, "--nc 500"), Node::new("b", &broker.url));
    let mut sink = b.ready_actor(|cue| {
        let target = Target::options(ID).local(false).register().unwrap();
        cue.go();
        expect(&target, 0..10_000);
        cue.go();
        expect(&target, 10_000..30_000);
        cue.pause();
    });
    a.sees(ID, "b");
    let client = a.client();
    scope(|scope| {
        scope.spawn(move || post(&client, 0..30_000));
        sink.wait();
        b.gateway.terminate();
        b.restart_gateway();
        sink.wait();
    });
}

#[test]
fn accepted_posts_outlive_their_sender_and_both_gateways() {
    let broker = Broker::new();
    let [mut a, mut b] = two_nodes(&broker);
    let target = b.offer();
    a.sees(ID, "b");
    until("the stream exists", || broker.stored_for("b").is_some());
    b.gateway.kill();
    let client = a.client();
    for number in 0..5 {
        post(&client, number..number + 1);
        until("the post is accepted", || broker.stored_for("b") == Some(number + 1));
    }
    a.gateway.kill();
    assert!(matches!(client.flush(), Err(Error::Unconfirmed { posts: 5, .. })));
    b.restart_gateway();
    expect(&target, 0..5);
}

#[test]
fn a_killed_gateway_repeats_only_the_batch_that_it_was_delivering() {
    let broker = Broker::new();
    let (_a, mut b, target, client) = after_first_post(&broker);
    client.flush().unwrap();
    post(&client, 1..2);
    let in_hand = target.receive_timeout(PATIENCE).unwrap();
    post(&client, 2..3);
    b.gateway.kill();
    drop(in_hand);
    b.restart_gateway();
    expect(&target, 1..3);
    client.flush_timeout(PATIENCE).unwrap();
}

#[test]
fn a_batch_whose_target_dies_goes_to_its_successor() {
    let broker = Broker::new();
    let [a, b] = two_nodes(&broker);
    let mut doomed = b.ready_actor(|cue| {
        let target = Target::options(ID).local(false).register().unwrap();
        cue.go();
        let _in_hand = target.receive().unwrap();
        cue.pause();
    });
    a.sees(ID, "b");
    let client = a.client();
    post(&client, 0..1);
    doomed.wait();
    doomed.kill();
    assert!(matches!(client.flush(), Err(Error::Unconfirmed { posts: 1, .. })));
    expect(&b.target().local(false).force(crossmem::Force::Stale).register().unwrap(), 0..1);
}

#[test]
fn a_node_that_shuts_down_within_a_batch_goes_on_where_it_was() {
    let broker = Broker::new();
    let [a, mut b] = two_nodes(&broker);
    let target = b.target().local(false).elements(20).register().unwrap();
    a.sees(ID, "b");
    let client = a.client();
    // So that all go in one batch, of which the target can take only a part.
    a.gateway.freeze();
    post(&client, 0..100);
    a.gateway.thaw();
    expect(&target, 0..30);
    target.stopper().stop();
    let served = 30 + std::iter::from_fn(|| target.receive().ok()).count() as u64;
    drop(target);
    assert!(matches!(client.flush(), Err(Error::Unconfirmed { posts: 1.., .. })));
    b.gateway.terminate();
    b.restart_gateway();
    expect(&b.offer(), served..100);
    until("the stream is empty", || broker.stored_for("b") == Some(0));
}

#[test]
fn a_batch_may_have_more_callers_than_the_gateway_has_descriptors() {
    const CALLERS: u64 = 60;
    let broker = Broker::new();
    let [a, b] = two_nodes(&broker);
    let target = b.offer();
    a.sees(ID, "b");
    let limit = libc::rlimit { rlim_cur: 100, rlim_max: 100 };
    // SAFETY: The limit is a valid struct, and the old one is not asked for.
    let status = unsafe {
        libc::prlimit(b.gateway.pid() as i32, libc::RLIMIT_NOFILE, &limit, std::ptr::null_mut())
    };
    assert_eq!(status, 0);
    a.gateway.freeze();
    (0..CALLERS).for_each(|number| a.client().post(number.to_string().as_bytes()).unwrap());
    a.gateway.thaw();
    let mut seen = BTreeSet::new();
    for _ in 0..CALLERS {
        assert!(seen.insert(target.receive_timeout(PATIENCE).unwrap().to_vec()), "a repeat");
    }
}

#[test]
fn posts_that_the_broker_loses_are_stored_again_before_later_ones() {
    let mut broker = Broker::new();
    let [a, mut b] = two_nodes(&broker);
    let target = b.offer();
    a.sees(ID, "b");
    until("the stream exists", || broker.stored_for("b").is_some());
    b.gateway.terminate();
    let client = a.client();
    for number in 0..2 {
        post(&client, number..number + 1);
        until("the post is accepted", || broker.stored_for("b") == Some(number + 1));
    }
    broker.server.kill();
    broker.lose_storage();
    post(&client, 2..3);
    broker.restart();
    b.restart_gateway();
    expect(&target, 0..3);
    client.flush_timeout(PATIENCE).unwrap();
}

/// A stream that is being made looks empty too, and NATS 2.9 crashes on a look into that.
#[test]
fn a_purged_batch_is_stored_again_without_a_look_into_the_empty_stream() {
    let broker = Broker::new();
    let [a, mut b] = two_nodes(&broker);
    let target = b.offer();
    a.sees(ID, "b");
    until("the stream exists", || broker.stored_for("b").is_some());
    b.gateway.terminate();
    let client = a.client();
    post(&client, 0..1);
    until("the post is accepted", || broker.stored_for("b") == Some(1));
    broker.visit(async |nats| {
        let jetstream = async_nats::jetstream::new(nats.clone());
        jetstream.get_stream("crossmem-b").await.unwrap().purge().await.unwrap();
        let mut traffic = nats.subscribe(">").await.unwrap();
        while let subject = traffic.next().await.unwrap().subject
            && !subject.starts_with("crossmem.store")
        {
            assert!(!subject.contains("MSG.GET"));
        }
    });
    b.restart_gateway();
    expect(&target, 0..1);
    client.flush_timeout(PATIENCE).unwrap();
}
