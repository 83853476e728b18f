//! A lane's memory follows its traffic, and not NC or NAB.

use std::time::Duration;

use crate::fixture::*;

const MIB: u64 = 1 << 20;
const VAST: Sink = Sink { elements: 32_767, buffers: 16_384, ..Sink::DEFAULT };

#[test]
fn calls_one_at_a_time_use_the_same_pages_again() {
    let site = Site::new();
    let sink = Sink { elements: 200, ..VAST }.start(&site);
    let client = site.client();
    (0..2000).for_each(|number| assert_echoes(&client, &message(number, 4096)));
    assert!(sink.lane_bytes() < MIB / 2, "{}", sink.lane_bytes());
    (0..10).for_each(|number| assert_echoes(&client, &message(number, MIB as usize)));
    assert!(sink.lane_bytes() < 5 * MIB / 2, "{}", sink.lane_bytes());
}

/// It calls too often for svcd to trim its lane, and keeps one reply beyond its window.
#[test]
fn a_busy_client_gives_back_what_it_has_not_needed_lately() {
    let site = Site::new();
    let sink = Sink { elements: 200, ..VAST }.start(&site);
    let client = site.client();
    let replies = [1, 2, 3].map(|number| client.call(&message(number, 4 * MIB as usize)).unwrap());
    let kept = replies.into_iter().next().unwrap();
    assert!(sink.lane_bytes() >= 24 * MIB);
    let falls_below = |bytes| {
        until("the lane has shrunk", || {
            assert_echoes(&client, b"small");
            sink.lane_bytes() < bytes
        });
    };
    falls_below(9 * MIB);
    assert!(*kept == message(1, 4 * MIB as usize));
    drop(kept);
    falls_below(MIB);
    assert_echoes(&client, &message(4, 8 * MIB as usize));
}

#[test]
fn svcd_brings_none_of_a_long_ring_into_memory() {
    let site = Site::new();
    let sink = Sink { timeout: Duration::from_millis(50), ..VAST }.start(&site);
    let client = site.client();
    // While it lasts, svcd searches the lane, and cannot trim it.
    let loan = client.loan(0).unwrap();
    until("CT has run out", || site.entry().timeouts() == 1);
    assert!(sink.lane_bytes() <= 64 * 1024, "{}", sink.lane_bytes());
    assert_eq!(response(loan.post()), 254);
}

#[test]
fn a_slow_client_that_never_idles_does_not_keep_a_long_ring() {
    let site = Site::new();
    let sink = VAST.start(&site);
    let client = site.client();
    until("much of the ring is in memory", || {
        (0..1000).for_each(|_| assert_echoes(&client, b"quick"));
        sink.lane_bytes() > MIB
    });
    until("the ring's pages are freed", || {
        assert_echoes(&client, b"slow");
        std::thread::sleep(Duration::from_millis(50));
        sink.lane_bytes() < MIB / 4
    });
    assert_echoes(&client, b"hello");
}
