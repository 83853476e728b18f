//! Which targets other nodes see.

use crossmem::{Client, remote};
use futures_util::StreamExt;

use super::rig::*;
use crate::fixture::*;

fn listed(node: &Site) -> Vec<(u16, u16, Option<String>)> {
    node.svc
        .targets()
        .unwrap()
        .iter()
        .map(|entry| (entry.id(), entry.nucid(), entry.node()))
        .collect()
}

#[test]
fn only_targets_with_local_no_are_listed_with_their_node_while_they_run() {
    let broker = Broker::new();
    let [mut a, b] = two_nodes(&broker);
    let _hidden = b.serve("echo 5");
    let mut offered = b.serve("echo 7 --local no --job mirror");
    a.sees(7, "b");
    let [row] = &a.ids()[..] else { panic!("{:?}", a.ids()) };
    assert_eq!(
        (&row["node"], &row["job"], &row["local"]),
        (&"b".into(), &"mirror".into(), &false.into())
    );
    assert!(a.run("ids").succeeds().contains("mirror on node b"));
    assert!(b.ids().iter().all(|row| row["node"].is_null()));
    assert_eq!(a.run("call 7").feed("hello").end_input().succeeds(), "hello");

    let client = a.client();
    a.svcd().kill();
    assert_echoes(&client, b"without svcd");
    a.start_svcd();
    a.sees(7, "b");
    offered.kill();
    until("the dead target is withdrawn", || a.ids().is_empty());
    assert_eq!(response(client.call(b"")), 148);

    let _again = b.serve("echo 7 --local no --force=stale");
    a.sees(7, "b");
    a.gateway.kill();
    until("a killed gateway leaves no stale entry", || a.ids().is_empty());
}

#[test]
fn a_local_target_wins_whichever_came_first() {
    let broker = Broker::new();
    let [a, b] = two_nodes(&broker);
    let _remote = b.serve("echo 7 --local no");
    a.sees(7, "b");
    let earlier = a.client();
    let own = a.target().nucid(3).register().unwrap();
    assert_eq!(listed(&a), [(7, 3, None)]);
    assert_eq!(response(earlier.call(b"")), 148);
    let _marker = b.serve("echo 8 --local no");
    a.sees(8, "b");
    assert_eq!(listed(&a), [(7, 3, None), (8, 0, Some("b".into()))]);
    assert!(!a.gateway.log().contains("conflict"));
    drop(own);
    a.sees(7, "b");
    assert_echoes(&a.client(), b"remote again");
}

#[test]
fn two_targets_with_one_id_are_a_conflict_but_a_clusters_members_are_not() {
    let broker = Broker::new();
    let [a, b, c] = ["a", "b", "c"].map(|name| Node::new(name, &broker.url));
    let _members = [b.serve("echo 8 --local no --nucid 1"), c.serve("echo 8 --local no --nucid 2")];
    let mut first = c.serve("echo 7 --local no");
    a.sees(7, "c");
    let client = a.client();
    let _second = b.serve("echo 7 --local no");
    for node in [&a, &b, &c] {
        node.logs("conflict: ID 7 has LOCAL=NO on nodes b and c");
    }
    assert_echoes(&client, b"still to the first");
    let on = |node: &str| Some(node.to_owned());
    assert_eq!(listed(&a), [(7, 0, on("c")), (8, 1, on("b")), (8, 2, on("c"))]);
    assert!(!a.gateway.log().contains("ID 8"));
    first.terminate();
    a.sees(7, "b");
}

/// Real frames and batches for a target with LOCAL=NO are sent again to its hidden successor.
#[test]
fn no_nats_message_reaches_a_hidden_target_or_repeats_a_call() {
    let broker = Broker::new();
    let [a, b] = two_nodes(&broker);
    let mut target = b.offer();
    a.sees(ID, "b");
    let client = a.client();
    broker.visit(async |nats| {
        let mut calls = nats.subscribe("crossmem.call.>").await.unwrap();
        let mut batches = nats.subscribe("crossmem.store.>").await.unwrap();
        let round_trip = async || nats.request(nats.new_inbox(), "".into()).await.unwrap_err();
        round_trip().await;
        let pending = client.loan(0).unwrap().call().unwrap();
        target.receive_timeout(PATIENCE).unwrap().reply(b"").unwrap();
        pending.wait().unwrap();
        client.post(b"post").unwrap();
        drop(target.receive_timeout(PATIENCE).unwrap());
        client.flush().unwrap();
        let [call, batch] = [calls.next().await.unwrap(), batches.next().await.unwrap()];
        drop((calls, batches));
        let repeat = async |call_subject: String| {
            for junk in [&b""[..], b"XMGW\x01", b"XMGW\x01\xff\xff\xff"] {
                for subject in [call_subject.as_str(), &batch.subject, "crossmem.announce"] {
                    let reply = nats.new_inbox();
                    nats.publish_with_reply(subject.to_owned(), reply, junk.into()).await.unwrap();
                }
            }
            nats.publish_with_reply(call_subject, nats.new_inbox(), call.payload.clone())
                .await
                .unwrap();
            nats.publish(batch.subject.clone(), batch.payload.clone()).await.unwrap();
            round_trip().await;
        };

        repeat(call.subject.to_string()).await;
        client.post(b"marker").unwrap();
        assert_eq!(&*target.receive_timeout(PATIENCE).unwrap(), b"marker");

        // The gateway still takes the hidden target for the offered one when these arrive.
        b.gateway.freeze();
        target = b.target().force(crossmem::Force::Yes).register().unwrap();
        let mut fresh = batch.payload.to_vec();
        fresh[5] ^= 1;
        nats.publish(batch.subject.clone(), fresh.into()).await.unwrap();
        let mut fresh = call.payload.to_vec();
        fresh[5] ^= 1;
        nats.publish_with_reply(call.subject.clone(), nats.new_inbox(), fresh.into())
            .await
            .unwrap();
        repeat(format!("crossmem.call.b.{:x}", remote::token(&b.entry()))).await;
        b.gateway.thaw();
    });
    until("the target is withdrawn", || a.ids().is_empty());
    assert!(target.try_receive().unwrap().is_none());
    assert_eq!(b.entry().clients(), 0);
    assert_eq!(response(remote::relaying(Client::options(ID).svc(&b.svc), true).connect()), 148);
}

#[test]
fn a_name_and_an_installation_take_one_gateway_each() {
    let broker = Broker::new();
    let a = Node::new("a", &broker.url);
    let start =
        |site: &Site, name: &str| site.run(&format!("gateway --node {name} --nats {}", broker.url));
    start(&a, "other").exits(1, &["another gateway serves SVC 249"]);
    start(&a, "a.>").exits(2, &["letters, digits"]);
    let site = Site::new();
    start(&site, "a").exits(1, &["another gateway has the name a"]);
}

#[test]
fn a_deck_starts_a_gateway_that_waits_for_its_broker() {
    let mut broker = Broker::new();
    let a = Node::new("a", &broker.url);
    broker.server.kill();
    let site = Site::new();
    std::fs::write(site.root().join("deck"), "ADARUN PROG=NETWRK,TARGETID=12,NC=50\n").unwrap();
    let mut gateway = site.run(&format!("adarun deck --nats {}", broker.url));
    until("the gateway misses its broker", || gateway.log().contains("cannot reach NATS"));
    broker.restart();
    let _echoes = [site.serve("echo 7 --local no"), a.serve("echo 8 --local no")];
    a.sees(7, "12");
    until("its own proxy is there", || {
        site.ids().iter().any(|row| row["node"] == "a" && row["nc"] == 50)
    });
    gateway.terminate();
}
