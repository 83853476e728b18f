//! Nuclei that log to a hub on another node.

use serde_json::Value;

use super::rig::*;
use crate::fixture::*;
use crate::main_job::{commands, report, write_trace};

#[test]
fn two_nodes_give_twice_the_totals_also_when_the_broker_is_killed() {
    let mut broker = Broker::new();
    let [a, b, c] = ["a", "b", "c"].map(|name| Node::with(name, &broker.url, "--nc 200"));
    let _hub = c.serve("hub 7 --local no");
    let mut totals = write_trace(&c, 20_000, 5);
    let trace = std::fs::read(c.root().join("trace.csv")).unwrap();
    let mut nuclei = [&a, &b].map(|node| {
        node.sees(7, "c");
        node.run("nucleus 1 --review 7")
    });
    std::thread::scope(|scope| {
        for nucleus in &mut nuclei {
            scope.spawn(|| _ = nucleus.feed(&trace));
        }
        until("records arrive", || commands(&c) > 0);
        broker.server.kill();
        a.logs("the connection to NATS is lost");
        broker.restart();
    });
    nuclei.iter_mut().for_each(|nucleus| nucleus.end_input().exits(0, &["20000 records sent"]));
    totals.values_mut().for_each(|total| *total = (2 * total.0, 2 * total.1));
    assert_eq!(report(&c), totals);
    assert_eq!(report(&a), totals);
}

#[test]
fn operator_commands_from_another_node_need_permission() {
    let broker = Broker::new();
    let [a, b] = two_nodes(&broker);
    let open = Node::with("c", &broker.url, "--allow-operators");
    let _closed = b.serve("hub 7 --local no");
    let mut hub = open.serve("hub 8 --local no");
    a.sees(7, "b");
    a.sees(8, "c");
    for command in ["DCLIENT=ALL", "ADAEND", "RESET=summary-by-file"] {
        a.run(&format!("oper 7 {command}")).exits(1, &["response 200", "--allow-operators"]);
    }
    a.run("oper 8 DCLIENT=ALL").succeeds();
    assert!(a.run("oper 8 ADAEND").succeeds().contains("Hub 8 has ended"));
    hub.succeeds();
}

#[test]
fn a_remote_nucleus_takes_up_new_orders_and_its_namesake_hears_nothing() {
    let broker = Broker::new();
    let [a, b] = two_nodes(&broker);
    let _hub = b.serve("hub 202 --local no");
    let namesake = b.target().register().unwrap();
    a.sees(202, "b");
    let mut nucleus = a.serve(&format!("nucleus {ID} --review 202"));
    let oper = |command: &str| -> Value {
        serde_json::from_str(&b.run(&format!("oper 202 {command} --json")).succeeds()).unwrap()
    };
    until("the nucleus has checked in", || oper("DCLIENT=ALL")["registered"] == 1);
    until("it has taken up the order", || oper("STOPCLIENT=ALL")["pending"] == 0);
    assert!(namesake.try_receive().unwrap().is_none());

    let _survivor = a.serve("nucleus 99 --review 202");
    until("both have checked in", || oper("DCLIENT=ALL")["registered"] == 2);
    nucleus.kill();
    until("the killed one is missed", || oper("DCLIENT=ALL")["registered"] == 1);
}
