//! Brokers and accounts that limit what JetStream stores.

use async_nats::jetstream;
use crossmem::{Client, Target};

use super::rig::*;
use crate::fixture::*;

fn account(limits: &str) -> Broker {
    let account = format!("jetstream {{ {limits} }}, users: [{{ user: ann, password: word }}]");
    Broker::with(&format!("accounts {{ A {{ {account} }} }}\nno_auth_user: ann"))
}

fn connect(broker: &Broker, flags: &str) -> (Node, Node, Target, Client) {
    let (a, b) = (Node::new("a", &broker.url), Node::with("b", &broker.url, flags));
    let target = b.target().local(false).elastic(true).register().unwrap();
    a.sees(ID, "b");
    let client = a.client();
    (a, b, target, client)
}

fn stream_of_b(broker: &Broker) -> jetstream::stream::Info {
    until("the stream exists", || broker.stored_for("b").is_some());
    broker.visit(async |nats| {
        jetstream::new(nats).get_stream("crossmem-b").await.unwrap().cached_info().clone()
    })
}

/// Those that fit are together more than the limit, so their room must come back.
fn assert_only_the_largest_fails(broker: &Broker, fitting_bytes: usize, largest_bytes: usize) {
    let (a, _b, target, client) = connect(broker, "");
    post(&client, 0..1);
    client.post(&message(0, largest_bytes)).unwrap();
    post(&client, 1..2);
    (0..3).for_each(|number| client.post(&message(number, fitting_bytes)).unwrap());
    expect(&target, 0..2);
    for number in 0..3 {
        assert!(*target.receive_timeout(PATIENCE).unwrap() == message(number, fitting_bytes));
    }
    client.flush_timeout(PATIENCE).unwrap();
    a.logs(&format!("a post of {largest_bytes} bytes"));
    until("nothing is left", || broker.stored_for("b") == Some(0));
}

#[test]
fn a_post_beyond_the_accounts_storage_fails_alone() {
    assert_only_the_largest_fails(&account("max_file: 2M"), 1_200_000, 3_000_000);
}

#[test]
fn a_post_beyond_the_servers_storage_fails_alone() {
    assert_only_the_largest_fails(
        &Broker::with("jetstream { max_file: 2M }"),
        1_200_000,
        3_000_000,
    );
}

#[test]
fn an_account_that_demands_a_size_gets_one_and_a_post_beyond_it_fails_alone() {
    let broker = account("max_file: 8MB, max_bytes_required: true");
    assert_only_the_largest_fails(&broker, 600_000, (1 << 20) - 100);
    assert_eq!(stream_of_b(&broker).config.max_bytes, 1 << 20);
}

#[test]
fn batches_shrink_to_fit_a_small_stream() {
    let broker = account("max_bytes_required: true, disk_max_stream_bytes: 16KB");
    let (_a, _b, target, client) = connect(&broker, "");
    post(&client, 0..100);
    expect(&target, 0..100);
}

/// NATS 2.9 makes room by dropping the oldest message, if only a record's own header does not fit.
#[test]
fn a_stream_that_fills_to_the_brim_loses_nothing() {
    let broker = account("max_bytes_required: true, disk_max_stream_bytes: 1KB");
    let (a, mut b, target, client) = connect(&broker, "");
    stream_of_b(&broker);
    b.gateway.terminate();
    let is_full = || a.gateway.log().contains("must wait: the broker has no room");
    let mut posted = 0;
    while !is_full() {
        client.post(&[posted]).unwrap();
        posted += 1;
        until("it is stored or refused", || {
            is_full() || stream_of_b(&broker).state.last_sequence == u64::from(posted)
        });
        // With records of whole units, one either fits or is refused.
        let state = stream_of_b(&broker).state;
        assert_eq!((state.first_sequence, state.bytes % 128), (1, 0));
    }
    b.restart_gateway();
    (0..posted).for_each(|number| assert_eq!(*target.receive_timeout(PATIENCE).unwrap(), [number]));
}

#[test]
fn a_stream_that_the_account_has_no_room_for_names_the_flag() {
    let broker = account("max_file: 8MB");
    let (_a, b, _target, _client) = connect(&broker, "--stream-mib 9");
    b.logs("insufficient storage");
    b.logs("--stream-mib");
}

#[test]
fn the_parts_that_a_killed_gateway_leaves_make_way() {
    let broker = account("max_file: 2M");
    let cable = Cable::with(&broker, Some(100_000));
    let (mut a, mut b) = (Node::new("a", &cable.url), Node::new("b", &broker.url));
    let _target = b.target().local(false).elastic(true).register().unwrap();
    a.sees(ID, "b");
    a.client().post(&message(0, 1_900_000)).unwrap();
    until("a part is stored", || broker.stored_for("b") > Some(0));
    a.gateway.kill();
    cable.cut();
    // That saves a round of waiting for the stream to stand still.
    b.gateway.terminate();
    b.restart_gateway();
    until("the account is empty", || {
        let info =
            broker.visit(async |nats| nats.request("$JS.API.INFO", "".into()).await.unwrap());
        std::thread::sleep(BRIEFLY);
        serde_json::from_slice::<serde_json::Value>(&info.payload).unwrap()["storage"] == 0
    });
}
