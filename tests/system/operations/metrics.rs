//! `crossmem metrics`, and through it the figures that `top` shows too.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crossmem::Client;

use crate::fixture::*;

/// The value of the only sample of a metric.
fn value(page: &str, name: &str) -> Option<u64> {
    let prefix = format!("crossmem_{name}");
    let samples = page.lines().filter(|line| line.split(['{', ' ']).next() == Some(&prefix));
    let [sample] = Vec::from_iter(samples)[..] else { return None };
    sample.rsplit(' ').next()?.parse().ok()
}

fn page(site: &Site) -> String {
    site.run("metrics --clients").succeeds()
}

struct Exporter {
    process: Process,
    address: String,
}

impl Exporter {
    fn start(site: &Site) -> Self {
        let process = site.run("metrics --listen 0");
        until("it listens", || process.log().contains("/metrics\n"));
        let address = process.log().split('/').nth(2).unwrap().to_owned();
        assert!(address.starts_with("127.0.0.1:"));
        Self { process, address }
    }

    fn send(&self, request: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream
    }

    fn ask(&self, request: &str) -> String {
        std::io::read_to_string(self.send(request)).unwrap()
    }

    fn scrape(&self) -> String {
        self.ask("GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n")
    }
}

#[test]
fn every_message_is_counted_though_the_tally_wraps_while_svcd_is_stopped() {
    const POSTS: u64 = (1 << 20) + 77;
    let mut site = Site::new();
    let _echo = site.serve("echo 7 --nc 8192");
    let client = site.client();
    site.svcd().freeze();
    (0..POSTS).for_each(|_| client.post(b"").unwrap());
    assert_echoes(&client, b"call");
    site.svcd().thaw();
    assert_eq!(value(&page(&site), "client_messages_total"), Some(POSTS + 1));
    site.client().post(b"from a client that leaves at once").unwrap();
    assert_eq!(value(&page(&site), "target_messages_total"), Some(POSTS + 2));
}

#[test]
fn counts_go_on_after_a_trim_and_after_svcd_is_killed() {
    let mut site = Site::new();
    let _echo = site.serve("echo 7");
    let client = site.client();
    for round in 1..=3 {
        assert_echoes(&client, &message(round, 60_000));
        assert_eq!(value(&page(&site), "target_messages_total"), Some(round));
        until("the lane is trimmed", || site.svcd().lane_bytes() < 60_000);
        if round == 2 {
            site.svcd().kill();
            site.start_svcd();
            until("the target has handed over", || site.entry().clients() == 1);
        }
    }
}

#[test]
fn use_peaks_and_timeouts_are_shown_and_an_ordinary_target_is_sent_nothing() {
    let site = Site::new();
    let target = site.target().job("hub").timeout(Duration::from_secs(2)).register().unwrap();
    let client = Client::options(ID).svc(&site.svc).job("a\"b\\c\nd").connect().unwrap();
    let _loans = [client.loan(5000).unwrap(), client.loan(0).unwrap()];
    until("CT has run out", || site.entry().timeouts() == 2);
    client.post(&[0; 640]).unwrap();
    let page = page(&site);
    for (name, expected) in [
        ("target_elements_in_use", 1),
        ("target_elements_peak", 2),
        ("target_buffers_in_use", 1),
        ("target_buffers_peak", 2),
        ("target_timeouts_total", 2),
        ("client_timeouts_total", 2),
        ("client_buffer_bytes", 640),
    ] {
        assert_eq!(value(&page, name), Some(expected), "{name}");
    }
    assert!(page.contains("name=\"a\\\"b\\\\c\u{fffd}d\""), "{page}");
    assert_eq!(target.receive().unwrap().len(), 640);
    assert!(target.try_receive().unwrap().is_none());
}

#[test]
fn a_stopped_hub_is_asked_only_once_and_a_stopped_or_dead_svcd_shows_as_down() {
    let mut site = Site::new();
    let hub = site.serve("hub 7");
    site.run("nucleus 1 --review 7").feed("CMD\nL3\nL3\n").end_input().succeeds();
    let exporter = Exporter::start(&site);
    let until_shown =
        |name, expected| until(name, || value(&exporter.scrape(), name) == Some(expected));
    until_shown("hub_up", 1);
    until_shown("hub_records_total", 2);
    hub.freeze();
    until_shown("hub_up", 0);
    // A further look has been taken once the figures have moved.
    site.client().post(b"").unwrap();
    until_shown("target_elements_in_use", 1);
    assert!(site.entry().clients() <= 1, "each look has left a question behind");
    hub.thaw();
    until_shown("hub_up", 1);
    site.svcd().freeze();
    until_shown("up", 0);
    site.svcd().kill();
    site.run("metrics").exits(1, &["svcd is not running"]);
    site.start_svcd();
    until_shown("up", 1);
}

#[test]
fn silent_slow_and_wrong_scrapers_do_not_keep_another_out() {
    let site = Site::new();
    let mut exporter = Exporter::start(&site);
    let mut idlers = Vec::from_iter((0..100).map(|index| exporter.send(["", "GET /m"][index % 2])));
    assert_eq!(value(&exporter.scrape(), "up"), Some(1));
    assert_eq!(idlers[0].read(&mut [0]).unwrap(), 0, "the oldest is cut off");
    for (request, status) in [
        ("GET / HTTP/1.0\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("\u{1}\r\n\r\n", "400"),
        (&format!("GET /{}", "x".repeat(20_000)), "400"),
    ] {
        assert_eq!(&exporter.ask(request)[9..12], status);
    }
    let head = exporter.ask("HEAD /metrics?x=1 HTTP/1.1\r\n\r\n");
    assert!(head.starts_with("HTTP/1.1 200") && head.ends_with("\r\n\r\n"), "{head}");
    site.run(&format!("metrics --listen {}", exporter.address)).exits(1, &["cannot listen"]);
    site.run("metrics --listen nowhere").exits(2, &["expected a port"]);
    exporter.process.terminate();
}

#[test]
fn each_message_of_a_batch_is_counted() {
    let site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let client = site.client();
    client.post_batch(&[0, 1, 2].map(|number| message(number, 64))).unwrap();
    client.flush().unwrap();
    let page = page(&site);
    let counts = ["client_messages_total", "target_messages_total"].map(|name| value(&page, name));
    assert_eq!(counts, [Some(3); 2]);
}
