//! History and command logs, when the hub is killed or the disk fails it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use nix::sys::resource::{RLIM_INFINITY, Resource, setrlimit};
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
    let last_resort =
        site.root().join("state/crossmem").read_dir().unwrap().next().unwrap().unwrap();
    assert!(last_resort.metadata().unwrap().mode() & 0o1000 != 0, "tmpfiles spares a sticky file");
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
    let limit_files = || setrlimit(Resource::RLIMIT_FSIZE, 8000, RLIM_INFINITY);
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

#[test]
fn force_refuses_first_if_the_log_would_not_be_let_go() {
    let site = Site::new();
    let (old, _other) = (site.hub("7 --clog clog"), site.hub("8 --clog other"));
    let mut onto_anothers = site.run("hub 7 --force --clog other");
    onto_anothers.exits(1, &["another process is writing it"]);
    old.freeze();
    site.run("hub 7 --force --clog clog").exits(1, &["even if it is stopped"]);
    old.thaw();
    site.log(TWO_RECORDS);
    assert_eq!((site.entry().pid(), site.commands_at(7)), (old.pid(), 2));
}

#[test]
fn a_log_that_is_truncated_moved_or_deleted_begins_anew() {
    let site = Site::new();
    let mut hub = site.hub("7 --clog clog");
    let path = site.root().join("clog");
    let log = || {
        site.log(TWO_RECORDS);
        until("they are written", || fs::metadata(&path).is_ok_and(|file| file.len() >= 2 * 368));
    };
    log();
    fs::remove_file(&path).unwrap();
    log();
    fs::rename(&path, site.root().join("clog.2")).unwrap();
    log();
    fs::copy(&path, site.root().join("clog.1")).unwrap();
    site.write("clog", "");
    log();
    hub.terminate();
    hub.exits(0, &["has been deleted", "has been moved", "has been truncated"]);
    site.run("batch clog").exits(0, &["6 records read"]);

    // As a hub leaves it that is truncated under a write.
    site.write("headless", &fs::read(&path).unwrap()[16..]);
    let mut hub = site.hub("7 --clog headless");
    site.log(TWO_RECORDS);
    hub.terminate();
    site.run("batch headless").exits(0, &["4 records read"]);
}

#[test]
fn a_batch_run_agrees_with_the_hub_or_says_why_not() {
    let site = Site::new();
    site.write("reports", "REPORT NAME=mine\nDISPLAY RB");
    let long = "x".repeat(4096);
    for (flags, agrees) in
        [("a", true), ("b --clogbmax 4096", false), ("c --clog-buffers F", false)]
    {
        let mut hub = site.hub(&format!("7 --reports reports --clog {flags}"));
        site.log(&format!("RB\n{long}1\n{long}2\n"));
        let live = site.run("report 7 mine").succeeds();
        hub.terminate();
        let mut batch = site.run(&format!("batch {} --reports reports --report mine", &flags[..1]));
        assert_eq!(batch.succeeds() == live, agrees);
        assert_eq!(
            [hub.log(), batch.log()].map(|log| log.contains("cut or left out RB")),
            [!agrees; 2]
        );
        let mut without_buffers = site.run(&format!("batch {}", &flags[..1]));
        without_buffers.succeeds();
        assert_eq!(without_buffers.log(), "2 records read\n");
    }
}

#[test]
fn a_repository_that_hangs_loses_no_interval_to_a_kill() {
    let site = Site::new();
    let stall = "#include <unistd.h>
        int fsync(int fd) { while (access(\"stall\", F_OK) == 0) usleep(1000); return 0; }
        int fdatasync(int fd) { return fsync(fd); }";
    site.write("stall.c", stall);
    site.spawn(program("cc", "-shared -fPIC -o stall.so stall.c")).succeeds();
    let mut command = crossmem("hub 7 --repository history --interval 1");
    command.env("LD_PRELOAD", site.root().join("stall.so"));
    let mut hub = site.serve_as(command);
    until("the hub is active", || hub.log().contains("is active"));
    site.write("stall", "");
    let spooled = || fs::read_to_string(site.root().join("history.alt")).unwrap_or_default();
    for intervals in 1..=3 {
        site.log("CMD\nL3\n");
        until("it is in the alternate file", || spooled().matches("}\n").count() == 2 * intervals);
    }
    until("the log tells of it", || hub.log().contains("is slow"));
    hub.kill();
    assert_eq!(stored(&site, "history"), 3);
}

#[test]
fn history_is_deleted_from_a_full_disk_and_frees_it() {
    if !has_namespaces() {
        return;
    }
    let site = Site::new();
    let trace = (0..5000).fold("FILE\n".to_owned(), |text, file| text + &format!("{file}\n"));
    site.run("nucleus 1 --review local --repository history").feed(trace).end_input().succeeds();
    let script = r#"mkdir small && mount -t tmpfs -o size=8m none small && cp history small &&
        ! cat /dev/zero >small/filler && "$0" history delete small/history summary-by-file &&
        head -c 500000 /dev/zero >small/more && "$0" history view small/history commands-by-hour"#;
    let mut shell = Command::new("sh");
    shell.args(["-c", script, COMMAND]);
    // SAFETY: the function makes only system calls.
    let shown = site.spawn(unsafe { before_exec(shell, enter_mount_namespace) }).succeeds();
    assert!(shown.starts_with("1 intervals are deleted") && shown.contains("5000"), "{shown}");
}

#[test]
fn intervals_are_printed_a_page_at_a_time() {
    let site = Site::new();
    let trace = (0..5000).fold("FILE\n".to_owned(), |text, file| text + &format!("{file}\n"));
    for _ in 0..2 {
        site.run("nucleus 1 --review local --repository history")
            .feed(&trace)
            .end_input()
            .succeeds();
    }
    let apart = "UPDATE intervals SET began = '2020-01-01T00:00:00Z' WHERE id <= 2";
    Connection::open(site.root().join("history")).unwrap().execute(apart, []).unwrap();
    let view = "history view history summary-by-file --intervals --format";
    assert_eq!(total(&site.json(&format!("{view} json"))), 10_000);
    assert_eq!(site.run(&format!("{view} csv")).succeeds().lines().count(), 10_001);
    assert_eq!(site.json(&format!("{view} json --hub 9")), serde_json::json!([]));
}
