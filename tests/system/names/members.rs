//! Several targets behind one name.

use std::collections::BTreeSet;

use super::*;

/// A member that replies with its process's ID.
fn start_member(site: &Site) -> Process {
    site.ready_actor(|cue| {
        let svc = crossmem::Svc::default().on_demand(false);
        let target = Target::named(NAME).svc(&svc).member(true).register().unwrap();
        cue.go();
        target.serve(|_| Ok(std::process::id().to_le_bytes())).unwrap();
    })
}

fn who_answers(client: &Client) -> u32 {
    *client.call_timeout(b"", PATIENCE).unwrap().view().unwrap()
}

#[test]
fn a_new_or_restarted_member_gets_work() {
    let site = Site::new();
    let mut members = vec![start_member(&site)];
    let client = client(&site).connect().unwrap();
    for round in 0..4 {
        if round % 2 == 1 {
            drop(members.remove(0));
            until("svcd has seen it", || site.ids().len() == members.len());
        }
        members.push(start_member(&site));
        let mut unheard = BTreeSet::from_iter(members.iter().map(Process::pid));
        until("each member has answered", || {
            unheard.remove(&who_answers(&client)) && unheard.is_empty()
        });
    }
}

#[test]
fn calls_go_to_the_member_with_the_least_work_of_all_clients() {
    let site = Site::new();
    let members = [(); 3].map(|()| target(&site).member(true).register().unwrap());
    let clients = [(); 4].map(|()| client(&site).connect().unwrap());
    let _calls = Vec::from_iter(
        clients.iter().cycle().take(12).map(|client| client.loan(0).unwrap().call().unwrap()),
    );
    for member in &members {
        let held = Vec::from_iter((0..4).map(|_| member.receive_timeout(PATIENCE).unwrap()));
        assert!(member.try_receive().unwrap().is_none(), "it has more than {}", held.len());
    }
}

#[test]
fn a_stalled_member_is_marked_and_gets_no_more_while_another_works() {
    let site = Site::new();
    let stalled = target(&site).member(true).register().unwrap();
    let client = client(&site).connect().unwrap();
    let _stuck = client.loan(0).unwrap().call().unwrap();
    let _working = start_member(&site);
    let samples = |name: &str| {
        let page = site.run("metrics").succeeds();
        let lines =
            page.lines().filter(|line| line.starts_with(&format!("crossmem_target_{name}{{")));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum::<f64>()
    };
    until("it is marked", || samples("stalled") == 1.0);
    assert!(samples("oldest_message_seconds") >= 1.0);
    // svcd sets the mark for clients at its next look.
    until("that look is over", || samples("oldest_message_seconds") >= 2.0);
    let calls = Vec::from_iter((0..20).map(|_| client.loan(10).unwrap().call().unwrap()));
    calls.into_iter().for_each(|mut call| drop(call.wait_timeout(PATIENCE).unwrap()));
    assert_eq!(samples("bytes_total"), 200.0);
    drop(stalled.receive_timeout(PATIENCE).unwrap());
    until("the mark has gone", || samples("stalled") == 0.0);
}

#[test]
fn one_clients_posts_stay_with_one_member_and_in_order() {
    let site = Site::new();
    let mut members = Vec::from([(); 2].map(|()| target(&site).member(true).register().unwrap()));
    let client = client(&site).connect().unwrap();
    for _ in 0..2 {
        for number in 0..40_u8 {
            if number == 20 {
                members.push(target(&site).member(true).register().unwrap());
            }
            // Loaned as for a call, so it may have to move.
            let mut loan = client.loan(1).unwrap();
            loan[0] = number;
            loan.post().unwrap();
        }
        let mut first = None;
        until("a member has the posts", || {
            first = members.iter().position(|member| member.try_receive().unwrap().is_some());
            first.is_some()
        });
        let home = members.remove(first.unwrap());
        assert!((1..40).all(|number| home.receive_timeout(PATIENCE).unwrap()[0] == number));
        client.flush().unwrap();
    }
}

#[test]
fn an_event_loop_hears_of_a_death_that_another_send_has_found() {
    let site = Site::new();
    let first = target(&site).member(true).register().unwrap();
    let client = client(&site).connect().unwrap();
    let mut pending = client.loan(0).unwrap().call().unwrap();
    let _second = target(&site).member(true).register().unwrap();
    assert!(pending.try_wait().unwrap().is_none());
    drop(first);
    client.post(b"").unwrap();
    client.arm().unwrap();
    assert!(
        is_readable_within(&client, PATIENCE) && pending.try_wait().unwrap_err().may_have_run()
    );
}
