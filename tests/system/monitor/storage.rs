//! History and command logs, when the hub is killed or the disk fails it.

use std::fs;

use nix::sys::resource::{RLIM_INFINITY, Resource, setrlimit};
use nix::sys::signal::{SigHandler, Signal, signal};
use rusqlite::Connection;

use super::total;
use crate::fixture::*;

const TWO_RECORDS: &str = "CMD\nL3\nA1\n";

fn stored(site: &Site, file: &str) -> u64 {
    total(&site.json(&format!("history view {file} summary-by-file --format json")))
}

#[test]
fn a_kill_loses_no_interval_that_has_ended_and_cuts_the_log_short() {
    let site = Site::new();
    let mut hub = site.hub("7 --repository history --interval 1 --clog clog");
    for total in [2, 4] {
        site.log(TWO_RECORDS);
        until("the interval is stored", || stored(&site, "history") == total);
    }
    until("the log is written", || {
        fs::metadata(site.root().join("clog")).unwrap().len() >= 4 * 368
    });
    hub.kill();
    assert_eq!(stored(&site, "history"), 4);
    site.run("batch clog").exits(0, &["cut short", "4 records read"]);
    site.run("batch clog --close").succeeds();
    let mut batch = site.run("batch clog");
    batch.succeeds();
    assert_eq!(batch.log(), "4 records read\n");

    assert!(
        site.run("history compress history --into 4000000000").succeeds().ends_with("are now 2\n")
    );
    assert_eq!(stored(&site, "history"), 4);
    site.run("history delete history").exits(2, &["--all"]);
    site.run("history delete history summary-by-file --before 2500-01-01").succeeds();
    assert_eq!(stored(&site, "history"), 0);
}

#[test]
fn a_locked_repository_holds_up_no_record_and_loses_none_to_a_kill() {
    let site = Site::new();
    let mut hub = site.hub("7 --repository history --interval 1");
    let lock = Connection::open(site.root().join("history")).unwrap();
    lock.execute_batch("BEGIN EXCLUSIVE").unwrap();
    site.log("CMD\nL3\n");
    let alternate = || fs::read_to_string(site.root().join("history.alt")).unwrap_or_default();
    until("the alternate file has it", || alternate().matches("}\n").count() == 2);
    assert!(hub.log().contains("database is locked"));
    hub.kill();
    drop(lock);
    site.hub("7 --repository history --force").terminate();
    assert_eq!((stored(&site, "history"), alternate()), (1, String::new()));
}

#[test]
fn a_repository_in_an_unwritable_place_loses_nothing() {
    let site = Site::new();
    let mut hub = site.hub("7 --repository later/history");
    site.log(TWO_RECORDS);
    hub.terminate();
    site.hub("7 --repository history").terminate();
    assert_eq!(stored(&site, "history"), 0);
    fs::create_dir(site.root().join("later")).unwrap();
    site.hub("7 --repository later/history").terminate();
    assert_eq!(stored(&site, "later/history"), 2);
}

#[test]
fn a_full_disk_is_reported_and_the_hub_goes_on() {
    let site = Site::new();
    let mut hub = site.hub("7 --clog /dev/full");
    site.log(TWO_RECORDS);
    until("the loss is counted", || site.json("oper 7 DREPORTS --json")["command_log_lost"] == 2);
    site.log(TWO_RECORDS);
    assert_eq!(site.commands_at(7), 4);
    hub.terminate();
    hub.exits(0, &["No space left on device", "could not take 4 records"]);
}

#[test]
fn a_log_says_how_many_records_a_full_disk_cost_it() {
    let site = Site::new();
    let limit_files = || {
        // SAFETY: ignoring a signal runs no code.
        unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) }?;
        setrlimit(Resource::RLIMIT_FSIZE, 8000, RLIM_INFINITY)
    };
    // SAFETY: the closure makes only system calls.
    let mut hub = site.spawn(unsafe { before_exec(crossmem("hub 7 --clog clog"), limit_files) });
    site.log(&format!("CMD,RB\nL3,{}\n", "x".repeat(4000)));
    site.log(&format!("CMD,RB\nL3,{}\n", "x".repeat(4000)));
    until("a write has failed", || hub.log().contains("File too large"));
    site.log(TWO_RECORDS);
    hub.terminate();
    let mut batch = site.run("batch clog");
    batch.exits(0, &["more could not be written"]);
    assert!(
        !batch.log().contains("damaged") && !batch.log().contains("cut short"),
        "{}",
        batch.log()
    );
}

#[test]
fn a_forced_hub_hands_on_its_log_and_a_bad_file_forces_nobody() {
    let site = Site::new();
    let mut old = site.hub("7 --clog clog");
    site.write("notes", "not for the hub");
    for flags in ["--clog notes", "--repository notes", "--repository history --alternate notes"] {
        site.run(&format!("hub 7 --force {flags}")).exits(1, &["notes"]);
    }
    site.log(TWO_RECORDS);
    let mut new = site.hub("7 --clog clog --force");
    old.exits(1, &["FORCE"]);
    site.log(TWO_RECORDS);
    new.terminate();
    site.run("batch clog").exits(0, &["4 records read"]);
}

#[test]
fn a_disk_that_hangs_does_not_hang_the_hub() {
    let site = Site::new();
    nix::unistd::mkfifo(&site.root().join("unread"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let _hub = site.hub("7 --clog unread");
    site.log(&format!("CMD,RB\n{}", format!("L3,{}\n", "x".repeat(4000)).repeat(3000)));
    assert_eq!(site.commands_at(7), 3000);
    assert!(site.json("oper 7 DREPORTS --json")["command_log_lost"].as_u64() > Some(0));
}
