//! Named targets on other nodes.

use std::collections::BTreeSet;

use crossmem::{Client, Error, Target};

use super::rig::*;
use crate::fixture::*;

/// No subject could hold it.
const NAME: &str = "a.b *> ü";

fn nodes_of(node: &Site) -> Vec<Option<String>> {
    let named =
        node.svc.targets().unwrap().into_iter().filter(|target| target.name() == Some(NAME));
    BTreeSet::from_iter(named.map(|target| target.node())).into_iter().collect()
}

#[test]
fn a_name_crosses_with_local_off_and_a_local_holder_wins() {
    let broker = Broker::new();
    let [a, b] = two_nodes(&broker);
    let _hidden = b.serve("echo hidden");
    let target = Target::named(NAME).svc(&b.svc).local(false).register().unwrap();
    let client = Client::named(NAME).svc(&a.svc).patience(PATIENCE).connect().unwrap();
    assert_eq!((nodes_of(&a), a.ids().len()), (vec![Some("b".into())], 1));
    client.post(&message(1, 100_000)).unwrap();
    assert!(*target.receive_timeout(PATIENCE).unwrap() == message(1, 100_000));
    client.flush().unwrap();
    let pending = client.loan(0).unwrap().call().unwrap();
    target.receive_timeout(PATIENCE).unwrap().fail("no such model").unwrap();
    assert!(
        matches!(pending.wait(), Err(Error::Failed { message, .. }) if message == "no such model")
    );

    let own = Target::named(NAME).svc(&a.svc).register().unwrap();
    assert_eq!(nodes_of(&a), [None]);
    client.post(b"here").unwrap();
    assert_eq!(*own.receive_timeout(PATIENCE).unwrap(), *b"here");
}

#[test]
fn members_on_several_nodes_share_the_calls_but_hidden_ones_get_none() {
    let broker = Broker::new();
    let [a, b, c] = ["a", "b", "c"].map(|name| Node::new(name, &broker.url));
    let member = |node: &Node, local| {
        Target::named(NAME).svc(&node.svc).member(true).local(local).register().unwrap()
    };
    let members = [member(&b, false), member(&b, false), member(&c, false), member(&c, true)];
    until("both nodes are listed", || nodes_of(&a).len() == 2);
    let client = Client::named(NAME).svc(&a.svc).connect().unwrap();
    let _calls = Vec::from_iter((0..16).map(|_| client.loan(0).unwrap().call().unwrap()));
    let mut held = [(); 4].map(|()| Vec::new());
    until("all have arrived", || {
        held.iter_mut()
            .zip(&members)
            .for_each(|(held, member)| held.extend(member.try_receive().unwrap()));
        held.iter().map(Vec::len).sum::<usize>() == 16
    });
    assert_eq!(held.map(|held| held.len()), [4, 4, 8, 0]);
    assert!(!a.gateway.log().contains("conflict"));
}

#[test]
fn a_type_crosses_and_a_client_can_refuse_other_machines() {
    let broker = Broker::new();
    let [a, b] = two_nodes(&broker);
    let offered = Target::named(NAME).svc(&b.svc).local(false).message_type("pickle Job/1");
    let _target = offered.register().unwrap();
    let client = Client::named(NAME).svc(&a.svc).patience(PATIENCE);
    client.clone().message_type("pickle Job/1").connect().unwrap();
    assert_eq!(response(client.clone().message_type("pickle Job/2").connect()), 253);
    let error = client.own_only(true).connect().unwrap_err();
    assert!(error.response() == Some(200) && error.to_string().contains("node b"), "{error}");
}

#[test]
fn python_refuses_pickles_from_another_machine() {
    let broker = Broker::new();
    let [a, b] = two_nodes(&broker);
    let python = |code: &str| {
        let mut command = python::with_package("python3".as_ref());
        command.args(["-c", &format!("from crossmem import *; {code}")]);
        command
    };
    let _servers = [("wary", "False"), ("trusting", "True")].map(|(name, trusts)| {
        let options = format!("codec='pickle', local=False, trust_all={trusts}");
        b.serve_as(python(&format!("Target('{name}', {options}).serve(len)")))
    });
    let call = |name| {
        python(&format!("print(Client('{name}', codec='pickle', trust_all=True).call([1]))"))
    };
    a.spawn(call("wary")).exits(1, &["a pickle from another machine is refused"]);
    assert_eq!(a.spawn(call("trusting")).succeeds(), "1\n");
}
