//! Nuclei stream a trace to a hub, and `crossmem report` adds up.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;

use serde_json::Value;

use crate::fixture::{Process, Site, scramble, until};

/// Commands and microseconds, by FILE, FILENAME and CMD.
type Totals = BTreeMap<(u64, String, String), (u64, u64)>;

/// Writes `trace.csv`, and gives its totals.
pub fn write_trace(site: &Site, rows: u64, files: u64) -> Totals {
    let (mut text, mut totals) = ("CMD,FILE,FILENAME,ADADURA,RB\n".to_owned(), Totals::new());
    for row in 0..rows {
        let random = scramble(row);
        let (file, code) = (1 + row % files, ["L3", "S1", "A1", "N1"][random as usize % 4]);
        let (name, micros) = (format!("FILE-{file}"), (random >> 8) % 1_000_000);
        let buffer = "x".repeat((random >> 40) as usize % 30);
        writeln!(text, "{code},{file},{name},0.{micros:06},\"a \"\"b\"\", {buffer}\"").unwrap();
        let total = totals.entry((file, name, code.into())).or_default();
        *total = (total.0 + 1, total.1 + micros);
    }
    fs::write(site.root().join("trace.csv"), text).unwrap();
    totals
}

pub fn report(site: &Site) -> Totals {
    let json = site.run("report 7 summary-by-file --format json").succeeds();
    let rows: Vec<Value> = serde_json::from_str(&json).unwrap();
    let totals = rows.iter().map(|row| {
        let text = |key| row[key].as_str().unwrap().to_owned();
        let micros = (row["SUM(ADADURA)"].as_f64().unwrap() * 1e6).round() as u64;
        let key = (row["FILE"].as_u64().unwrap(), text("FILENAME"), text("CMD"));
        (key, (row["SUM(COMMANDS)"].as_u64().unwrap(), micros))
    });
    let totals: Totals = totals.collect();
    assert_eq!(totals.len(), rows.len(), "a row is repeated");
    totals
}

pub fn commands(site: &Site) -> u64 {
    report(site).values().map(|total| total.0).sum()
}

fn site_with_hub() -> (Site, Process) {
    let site = Site::new();
    let hub = site.serve("hub 7");
    (site, hub)
}

fn log_trace(site: &Site, dbid: u16) -> Process {
    site.run(&format!("nucleus {dbid} --review 7 --input trace.csv"))
}

#[test]
fn one_nucleus_gives_the_totals_of_its_trace() {
    let (site, mut hub) = site_with_hub();
    let totals = write_trace(&site, 20_000, 5);
    log_trace(&site, 1).exits(0, &["20000 records sent"]);
    assert_eq!(report(&site), totals);
    let csv = site.run("report 7 summary-by-file --format csv").succeeds();
    assert!(csv.starts_with("FILE,FILENAME,CMD,SUM(COMMANDS),SUM(ADADURA)"), "{csv}");
    assert_eq!(csv.lines().count(), 1 + totals.len());
    hub.terminate();
    assert!(hub.log().contains("20000 records processed, 0 posts rejected"));
}

#[test]
fn eight_nuclei_give_eight_times_the_totals() {
    let (site, _hub) = site_with_hub();
    let mut totals = write_trace(&site, 20_000, 5);
    let nuclei: Vec<_> = (11..19).map(|dbid| log_trace(&site, dbid)).collect();
    nuclei.into_iter().for_each(|mut nucleus| nucleus.exits(0, &["20000 records sent"]));
    totals.values_mut().for_each(|total| *total = (8 * total.0, 8 * total.1));
    assert_eq!(report(&site), totals);
    assert_eq!((site.entry().elements(), site.entry().buffers()), (200, 16));
    assert_eq!(site.ids().len(), 1, "a nucleus left its entry");
}

#[test]
fn a_report_larger_than_the_hubs_pool_comes_whole() {
    for hub in ["hub 7", "hub 7 --nab 1"] {
        let site = Site::new();
        let _hub = site.serve(hub);
        let totals = write_trace(&site, 4000, 2000);
        log_trace(&site, 1).succeeds();
        assert_eq!(report(&site), totals);
    }
}

#[test]
fn the_three_processes_can_start_in_any_order() {
    let mut site = Site::without_svcd();
    let totals = write_trace(&site, 100, 3);
    let (mut nucleus, _hub) = (log_trace(&site, 1), site.run("hub 7"));
    site.start_svcd();
    nucleus.succeeds();
    assert_eq!(report(&site), totals);
}

#[test]
fn a_bad_row_is_named_and_the_rows_before_it_count() {
    let (site, _hub) = site_with_hub();
    let mut nucleus = site.run("nucleus 1 --review 7");
    nucleus.feed("CMD,FILE\nL3,1\nL3,2\nL3,many\nL3,4\n").end_input();
    nucleus.exits(1, &["line 4", "FILE", "many", "2 records sent"]);
    assert_eq!(commands(&site), 2);
}

#[test]
fn an_unknown_column_is_named() {
    let (site, _hub) = site_with_hub();
    let mut nucleus = site.run("nucleus 1 --review 7");
    nucleus.feed("CMD,COLOUR\nL3,red\n").end_input();
    nucleus.exits(1, &["line 1", "COLOUR", "0 records sent"]);
    assert_eq!(commands(&site), 0);
}

/// A nucleus on standard input with three records queued for a hub that is stopped.
fn nucleus_ahead_of(hub: &Process, site: &Site) -> Process {
    hub.freeze();
    let mut nucleus = site.run("nucleus 1 --review 7");
    nucleus.feed("{\"CMD\":\"L3\",\"FILE\":1}\n".repeat(3)).end_input();
    until("the records are queued", || site.entry().elements_in_use() == 3);
    nucleus
}

#[test]
fn a_nucleus_ends_only_once_the_hub_has_processed_everything() {
    let (site, hub) = site_with_hub();
    let mut nucleus = nucleus_ahead_of(&hub, &site);
    nucleus.until_asleep();
    hub.thaw();
    nucleus.exits(0, &["3 records sent"]);
    assert_eq!(commands(&site), 3);
}

#[test]
fn a_nucleus_whose_hub_dies_says_how_many_records_are_unconfirmed() {
    let (site, mut hub) = site_with_hub();
    let mut nucleus = nucleus_ahead_of(&hub, &site);
    hub.kill();
    nucleus.exits(1, &["response 148", "3 are unconfirmed"]);
}

#[test]
fn sigterm_is_the_normal_end_of_a_nucleus_that_reads_a_stream() {
    let (site, _hub) = site_with_hub();
    let mut nucleus = site.serve("nucleus 1 --review 7");
    nucleus.feed("CMD,FILE\nL3,1\nL3,2\n");
    until("the hub has the records", || commands(&site) == 2);
    nucleus.terminate();
    assert!(nucleus.log().contains("2 records sent"));
    assert_eq!(site.ids().len(), 1);
}

#[test]
fn a_hub_processes_its_queue_before_it_ends() {
    let (site, mut hub) = site_with_hub();
    let mut nucleus = nucleus_ahead_of(&hub, &site);
    hub.signal(nix::sys::signal::Signal::SIGTERM);
    hub.thaw();
    hub.exits(0, &["3 records processed"]);
    nucleus.succeeds();
}
