//! What a release has stored opens whole today.

use serde_json::Value;

use crate::fixture::*;
use crate::version::{Version, releases};

const RECORDS: u64 = 60;
const REPORTS: &str = "\
REPORT NAME=sums
DISPLAY CMD,FILE,FILENAME
SUM COMMANDS,ADADURA
MAXIMUM ADADURA
PERCENTILE ADADURA,50,99
REPORT NAME=each,TYPE=DETAIL
DISPLAY SEQ,CMD,FILE,FILENAME,RSP,ADADURA,RB
";

/// Runs a hub with `flags`, and has a nucleus log [`RECORDS`] to it. `meanwhile` runs in between,
/// and what it gives is kept until the hub has ended.
fn store<T>(site: &Site, version: Version, flags: &str, meanwhile: impl FnOnce() -> T) {
    site.write("reports", REPORTS);
    let mut hub = site.spawn(version.crossmem(&format!("hub 7 --reports reports {flags}")));
    until("the hub is active", || hub.log().contains("is active") || hub.has_ended());
    let _kept = meanwhile();
    let mut nucleus = site.spawn(version.crossmem("nucleus 1 --review 7"));
    nucleus.feed("CMD,FILE,FILENAME,RSP,ADADURA,RB\n");
    for number in 0..RECORDS {
        let (code, file) = (["L3", "A1"][number as usize % 2], number % 3);
        nucleus
            .feed(format!("{code},{file},Größe-{file},{},0.00{number},row {number}\n", number % 5));
    }
    nucleus.end_input().succeeds();
    hub.terminate();
}

fn rows(site: &Site, version: Version, arguments: &str) -> Vec<Value> {
    let mut command = site.spawn(version.crossmem(&format!("{arguments} --format json")));
    serde_json::from_str(&command.succeeds()).unwrap()
}

/// Checks that today's command shows what the release's does, and gives that.
fn same_rows(site: &Site, release: Version, arguments: &str) -> Vec<Value> {
    let today = rows(site, Version::Today, arguments);
    assert_eq!(today, rows(site, release, arguments));
    today
}

fn commands(rows: &[Value]) -> u64 {
    rows.iter().map(|row| row["SUM(COMMANDS)"].as_u64().unwrap()).sum()
}

#[test]
fn a_rotated_command_log_is_read_and_continued() {
    const FLAGS: &str = "--clog clog --nclog 8 --clog-size 16384";
    for release in releases().iter().map(Version::Released) {
        let site = Site::new();
        store(&site, release, FLAGS, || ());
        assert!(site.root().join("clog.1").exists());
        let records = same_rows(&site, release, "batch clog --reports reports --report each");
        let buffers = Vec::from_iter(records.iter().map(|record| record["RB"].as_str().unwrap()));
        assert_eq!(buffers, Vec::from_iter((0..RECORDS).map(|number| format!("row {number}"))));

        store(&site, Version::Today, FLAGS, || ());
        let mut batch = site.run("batch clog");
        batch.succeeds();
        assert_eq!(batch.log(), format!("{} records read\n", 2 * RECORDS));
    }
}

#[test]
fn a_repository_is_read_and_continued() {
    for release in releases().iter().map(Version::Released) {
        let site = Site::new();
        store(&site, release, "--repository history", || ());
        assert!(!same_rows(&site, release, "history view history").is_empty());
        assert_eq!(commands(&same_rows(&site, release, "history view history sums")), RECORDS);

        store(&site, Version::Today, "--repository history", || ());
        site.run("history compress history --into 4000000000").succeeds();
        assert_eq!(
            commands(&rows(&site, Version::Today, "history view history sums")),
            2 * RECORDS
        );
    }
}

#[test]
fn an_alternate_file_is_replayed() {
    for release in releases().iter().map(Version::Released) {
        let site = Site::new();
        let path = |name| site.root().join(name);
        store(&site, release, "--repository history", || {
            let lock = rusqlite::Connection::open(path("history")).unwrap();
            lock.execute_batch("BEGIN EXCLUSIVE").map(|()| lock).unwrap()
        });
        std::fs::copy(path("history.alt"), path("copy.alt")).unwrap();
        let [today, released] =
            [(Version::Today, "history"), (release, "copy")].map(|(version, file)| {
                let mut hub =
                    site.serve_as(version.crossmem(&format!("hub 7 --repository {file}")));
                hub.terminate();
                assert!(!hub.log().contains("unread"), "{}", hub.log());
                rows(&site, version, &format!("history view {file} sums"))
            });
        assert_eq!((commands(&today), &today), (RECORDS, &released));
        assert!(!path("history.alt").exists());
    }
}

#[test]
fn a_released_nucleus_is_sent_no_rule_that_it_cannot_read() {
    for release in releases().iter().map(Version::Released) {
        let site = Site::new();
        let stop = "STOP summary-by-file,commands-by-hour,exceptional-response-codes";
        let rules = "RULE CMD EQ L3\nRULE STATEMENT EQ 'SELECT '*\nRULE RB EQ *pets*";
        site.write("reports", format!("{stop}\nREPORT NAME=mine\n{rules}"));
        let _hub = site.serve("hub 7 --reports reports");
        let mut nucleus = site.spawn(release.crossmem("nucleus 1 --review 7"));
        nucleus.feed("CMD,RB\nL3,SELECT 1 FROM pets\nL3,SELECT 2\nA1,UPDATE pets\n").end_input();
        nucleus.exits(0, &["2 records sent; 1 wanted by no report"]);
        assert_eq!(commands(&rows(&site, release, "report 7 mine")), 1);
    }
}
