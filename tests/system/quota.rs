//! NC and NAB are exact, hold over all clients, and always come back.

use crossmem::Client;

use crate::fixture::*;

/// Posts `len` bytes from each client in turn until all are refused. `sent` counts each
/// one's posts so far. Gives how many more went, and the response.
fn fill(clients: &[Client], sent: &mut [u64], len: usize) -> (u64, u16) {
    let before: u64 = sent.iter().sum();
    loop {
        let mut refusals = Vec::new();
        for (client, sent) in clients.iter().zip(&mut *sent) {
            match client.try_post(&message(*sent, len)) {
                Ok(()) => *sent += 1,
                refused => refusals.push(response(refused)),
            }
        }
        if refusals.len() == clients.len() {
            assert!(refusals.iter().all(|&code| code == refusals[0]), "{refusals:?}");
            return (sent.iter().sum::<u64>() - before, refusals[0]);
        }
    }
}

/// Fills NC and then NAB of a stopped target, twice over. `prepare` runs before each stop.
fn assert_exact_limits(site: &Site, clients: usize, mut prepare: impl FnMut()) {
    let sink = Sink::DEFAULT.start(site);
    let clients: Vec<_> = (0..clients).map(|_| site.client()).collect();
    let mut sent = vec![0; clients.len()];
    for (len, limit, buffers) in [(64, (200, 151), 0), (4096, (16, 255), 16)].repeat(2) {
        prepare();
        sink.freeze();
        assert_eq!(fill(&clients, &mut sent, len), limit);
        site.until_in_use(limit.0 as u32, buffers);
        assert_eq!(response(site.client().try_loan(len)), limit.1);
        assert_eq!(response(clients[0].loan_timeout(len, BRIEFLY)), limit.1);
        sink.thaw();
        clients.iter().for_each(|client| client.flush().unwrap());
    }
    assert_eq!(posts_received(&clients[0]), sent.iter().sum::<u64>());
}

#[test]
fn one_client_fills_exactly_nc_and_exactly_nab() {
    assert_exact_limits(&Site::new(), 1, || {});
}

#[test]
fn several_clients_together_fill_exactly_nc_and_exactly_nab() {
    assert_exact_limits(&Site::new(), 7, || {});
}

#[test]
fn quota_that_an_idle_client_has_cached_is_there_for_others() {
    let site = Site::new();
    let mut idler = None;
    assert_exact_limits(&site, 1, || {
        let streamer = site.ready_actor(|cue| {
            let client = Client::options(ID).job(Sink::UNCHECKED).connect().unwrap();
            (0..5000).for_each(|_| client.post(&[0; 368]).unwrap());
            client.flush().unwrap();
            cue.pause();
        });
        streamer.freeze();
        idler = Some(streamer);
    });
}

#[test]
fn small_payloads_are_packed_into_the_buffers() {
    let site = Site::new();
    let sink = Sink::DEFAULT.start(&site);
    sink.freeze();
    assert_eq!(fill(&[site.client()], &mut [0], 1024), (64, 255));
}

#[test]
fn dropped_loans_give_their_quota_back() {
    let site = Site::new();
    let _sink = Sink::SMALL.start(&site);
    let clients = [site.client(), site.client()];
    for client in clients.iter().cycle().take(20) {
        let loans: Vec<_> = (0..20).map(|_| client.try_loan(384).unwrap()).collect();
        assert_eq!(response(client.try_loan(0)), 151);
        drop(loans);
        drop(client.try_loan(8192).unwrap());
    }
    site.until_in_use(0, 0);
    assert_eq!(posts_received(&clients[0]), 0);
}

#[test]
fn dropped_pendings_give_their_quota_back() {
    let site = Site::new();
    let _sink = Sink::SMALL.start(&site);
    let client = site.client();
    for number in 0..2000 {
        let len = mixed_message(number).len();
        drop(client.loan_timeout(len, PATIENCE).unwrap().call().unwrap());
    }
    site.until_in_use(0, 0);
    assert_echoes(&client, &message(0, 8192));
}

#[test]
fn pendings_dropped_by_a_client_that_then_idles_are_there_for_others() {
    let site = Site::new();
    let sink = Sink::SMALL.start(&site);
    let (idler, other) = (site.client(), site.client());
    sink.freeze();
    (0..20).for_each(|_| drop(idler.try_loan(384).unwrap().call().unwrap()));
    assert_eq!(response(other.try_loan(0)), 151);
    sink.thaw();
    assert_echoes(&other, &message(0, 8192));
    site.until_in_use(0, 0);
}

#[test]
fn a_reply_needs_no_room_in_a_full_pool() {
    let site = Site::new();
    let sink = Sink::SMALL.start(&site);
    let client = site.client();
    sink.freeze();
    let calls = [(); 2].map(|()| client.try_loan(4096).unwrap().call().unwrap());
    assert_eq!(response(client.try_loan(161)), 255);
    sink.thaw();
    assert_eq!(calls.map(|call| call.wait().unwrap()).map(|reply| reply.len()), [4096; 2]);
}
