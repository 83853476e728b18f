//! `crossmem bench` runs, and writes what it says. Its figures are not judged here.

use std::fs;

use serde_json::Value;

use crate::fixture::Site;

fn rows(site: &Site, flags: &str) -> Vec<Value> {
    serde_json::from_str(&site.run(&format!("bench --json --rounds 1 {flags}")).succeeds()).unwrap()
}

#[test]
fn each_transport_is_measured_and_the_files_are_written() {
    let site = Site::without_svcd();
    let rows = rows(&site, "--case call-64,post-368 --out results");
    for case in ["call-64", "post-368"] {
        let rows = rows.iter().filter(|row| row["case"] == case);
        assert!(rows.clone().all(|row| row["ratio_to_floor"].as_f64().unwrap() > 0.0));
        let transports: Vec<_> = rows.map(|row| &row["transport"]).collect();
        assert_eq!(transports[..4], ["crossmem", "floor", "unix-socket", "pipe"]);
        assert_eq!(
            transports[4..],
            *if case == "post-368" { &["nucleus", "hub"][..] } else { &[] }
        );
    }
    for (file, content) in [
        ("results.json", "p99_9_ns"),
        ("latency.hlog", "Tag=call-64/pipe"),
        ("latency.svg", "99.9%"),
    ] {
        let text = fs::read_to_string(site.root().join("results").join(file)).unwrap();
        assert!(text.contains(content), "{file}");
    }
}

#[test]
fn tasks_are_measured_against_a_tokio_socket() {
    let rows = rows(&Site::without_svcd(), "--case call-64-tokio,call-64-tokio-64-tasks");
    let transports: Vec<_> = rows.iter().map(|row| &row["transport"]).collect();
    assert_eq!(transports[..6], ["crossmem", "floor", "tokio-unix-stream"].repeat(2));
    assert_eq!(transports[6..], ["tokio-unix-batched"]);
    assert!(rows.iter().all(|row| row["samples"].as_u64().unwrap() > 0));
}

#[test]
fn names_and_members_are_measured_against_a_number() {
    let rows = rows(&Site::without_svcd(), "--case call-64-named,call-64-4-members");
    let transports: Vec<_> = rows.iter().map(|row| &row["transport"]).collect();
    assert_eq!(transports, ["crossmem", "floor", "crossmem-numbered"].repeat(2));
}

#[test]
fn topics_are_measured_with_each_kind_of_audience() {
    let cases = "topic-368,topic-64-and-back,publish-368-100-stopped,publish-6m-8-readers,publish-368-10-asleep";
    let rows = rows(&Site::without_svcd(), &format!("--case {cases}"));
    assert!(rows.len() == 11 && rows.iter().all(|row| row["ns"].as_f64().unwrap() > 0.0));
}

#[test]
fn batches_and_everyday_rates_are_measured() {
    let site = Site::without_svcd();
    let cases = "post-64-batch-32,topic-64-batch-32,call-64-64-in-turn,call-64-tokio-every-1ms";
    let rows = |flags: &str| rows(&site, flags);
    let measured = rows(&format!("--case {cases}"));
    assert!(measured.len() == 12 && measured.iter().all(|row| row["ns"].as_f64().unwrap() > 0.0));
    let by_rate = rows("--rates --case post-64-at-1000,post-64-at-100000 --transport pipe --out .");
    assert_eq!((&by_rate[0]["rate"], &by_rate[7]["rate"]), (&1000.into(), &100_000.into()));
    let plot = fs::read_to_string(site.root().join("rates.svg")).unwrap();
    assert!(["crossmem-spin", "CPU time", "10M"].iter().all(|label| plot.contains(label)));
}

#[test]
fn at_a_fixed_rate_every_message_that_is_due_is_timed() {
    let flags = "--size 100 --rate 1000 --wait sleep --clients 2 --nc 50 --transport floor";
    let rows = rows(&Site::without_svcd(), flags);
    assert_eq!(rows[0]["case"], "call-100");
    assert_eq!((&rows[0]["clients"], &rows[0]["nc"]), (&2.into(), &50.into()));
    assert!(rows.iter().all(|row| row["receiver_cpu_ns"].as_f64().unwrap() > 0.0));
    // The floor's one sender, for 200 ms.
    assert_eq!((&rows[1]["samples"], &rows[3]["samples"]), (&200.into(), &200.into()));
}

#[test]
fn memory_is_measured_under_each_load() {
    let site = Site::without_svcd();
    let rows: Vec<Value> =
        serde_json::from_str(&site.run("bench --memory --quick --json").succeeds()).unwrap();
    let clients: Vec<_> = rows.iter().map(|row| &row["clients"]).collect();
    assert_eq!(clients, [1, 100, 2000, 2000]);
    assert!(rows[0]["pss_kib"].as_u64() < rows[1]["pss_kib"].as_u64());
    assert!(rows[3]["svcd_cpu_percent"].as_f64().unwrap() > 0.0);
}
