//! The repository and its alternate file.

mod common;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use common::{csv, feed, options};
use crossmem_engine::history::{History, Selection};
use crossmem_engine::monitor::MonitorOptions;
use rusqlite::Connection;
use tempfile::TempDir;

const REPORT: &str = "FIELD NAME=TAG,OFFSET=0,LENGTH=2\nREPORT NAME=x,ROWS=3\nDISPLAY DATE,JOBNAME,TAG,ISN\nSUM COMMANDS,ISNQ
                      MINIMUM ADADURA\nRATE COMMANDS\nPERCENT ADADURA\nPERCENTILE ADADURA,50";
const RECORDS: &[&str] = &[
    "STRTTIME=2024-03-31T10:00:00Z JOBNAME=a';-- ADADURA=1 ISNQ=18446744073709551615",
    "STRTTIME=2024-03-31T10:00:09Z JOBNAME=a';-- ADADURA=3 ISNQ=18446744073709551615",
    "STRTTIME=2024-04-01T00:00:00Z USERAREA=\"é ISN=18446744073709551615",
    "ISN=1",
    "ISN=2 ADADURA=7",
];

fn folder() -> (TempDir, PathBuf) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("history.db");
    (dir, path)
}

/// One run of a monitor over the records, so many `times`. Gives its report.
fn run(options: MonitorOptions, times: usize) -> String {
    let mut monitor = options.start().unwrap();
    feed(&mut monitor, &RECORDS.repeat(times));
    csv(&monitor.close().unwrap()[0])
}

fn store(path: &Path, times: usize) {
    run(options(REPORT).repository(path), times);
}

fn x() -> Selection {
    Selection::default().report("X")
}

#[track_caller]
fn assert_holds(path: &Path, times: usize) {
    assert_eq!(csv(&History::open(path).unwrap().view(&x()).unwrap()), run(options(REPORT), times));
}

#[test]
fn intervals_add_up_to_the_live_report_also_once_compressed() {
    let (_dir, path) = folder();
    (1..=3).for_each(|times| store(&path, times));
    assert_holds(&path, 6);
    let mut history = History::open(&path).unwrap();
    assert_eq!(history.compress(&x(), Duration::MAX).unwrap(), (3, 1));
    assert_holds(&path, 6);
    assert!(csv(&history.view_intervals(&x()).unwrap()).starts_with("BEGAN,ENDED,DATE,"));
    assert!(csv(&history.list().unwrap()).contains("\n1,x,1,20"));
}

#[test]
fn the_manuals_query_adds_up_any_durations() {
    let (_dir, path) = folder();
    for _ in 0..2 {
        let mut monitor = MonitorOptions::default().repository(&path).start().unwrap();
        feed(&mut monitor, &["FILENAME=F ADADURA=9000000000", "FILENAME=F"]);
        monitor.close().unwrap();
    }
    let manual = include_str!("../../docs/history.md");
    let query = manual.split_once("```sql").unwrap().1.split_once("```").unwrap().0;
    let row = Connection::open(&path).unwrap().query_row(query, [], |row| row.try_into());
    assert_eq!(row, Ok(("F".to_owned(), 2, 18e9)));
}

#[test]
fn users_can_query_it() {
    let (_dir, path) = folder();
    store(&path, 2);
    let query = "SELECT keys->>'DATE', commands, sum FROM history WHERE report = 'x' AND field = 'ADADURA' AND keys->>'JOBNAME' = ?";
    let row = Connection::open(&path).unwrap().query_row(query, ["a';--"], |row| row.try_into());
    assert_eq!(row, Ok(("2024-03-31".to_owned(), 4, 8_000_000_000_i64)));
}

#[test]
fn delete_takes_only_what_is_selected() {
    let (_dir, path) = folder();
    store(&path, 1);
    let (mut history, later) =
        (History::open(&path).unwrap(), SystemTime::now() + Duration::from_secs(3600));
    assert_eq!(history.delete(&x().from(later)).unwrap() + history.delete(&x().hub(9)).unwrap(), 0);
    assert_holds(&path, 1);
    assert_eq!(history.delete(&x().before(later)).unwrap(), 1);
    assert_holds(&path, 0);
}

#[test]
fn a_locked_repository_loses_nothing_and_a_replay_counts_once() {
    let (dir, path) = folder();
    store(&path, 1);
    let lock = Connection::open(&path).unwrap();
    lock.execute_batch("BEGIN EXCLUSIVE").unwrap();
    store(&path, 2);
    drop(lock);
    assert_holds(&path, 1);
    let alternate = dir.path().join("history.db.alt");
    let saved = fs::read(&alternate).unwrap();
    for _ in 0..2 {
        store(&path, 0);
        assert!(!alternate.exists());
        assert_holds(&path, 3);
        // As if the monitor had been killed between the replay and the removal.
        fs::write(&alternate, &saved).unwrap();
    }
}

#[test]
fn a_line_that_was_cut_short_spoils_no_other() {
    let (dir, alternate) = folder();
    let path = dir.path().join("absent/history.db");
    let store = |times| run(options(REPORT).repository(&path).alternate(&alternate), times);
    store(1);
    fs::write(
        &alternate,
        [&fs::read(&alternate).unwrap()[..], b"{\"version\":1,\"id\":\"cut"].concat(),
    )
    .unwrap();
    store(2);
    fs::create_dir(path.parent().unwrap()).unwrap();
    store(0);
    assert_holds(&path, 3);
}

#[test]
fn history_that_can_be_saved_nowhere_is_an_error() {
    let (dir, _) = folder();
    let mut monitor =
        options(REPORT).repository(dir.path().join("absent/history.db")).start().unwrap();
    feed(&mut monitor, RECORDS);
    assert!(monitor.close().unwrap_err().to_string().contains("cannot save 1 intervals"));
}

#[test]
fn definitions_that_count_different_things_are_kept_apart() {
    let (_dir, path) = folder();
    store(&path, 1);
    run(options(&REPORT.replace("ROWS=3", "ROWS=3,TITLE='renamed'")).repository(&path), 1);
    assert_holds(&path, 2);
    run(options("REPORT NAME=x").repository(&path), 1);
    let mut history = History::open(&path).unwrap();
    assert!(history.view(&x()).unwrap_err().to_string().contains("name one of x@3, x@2, x@1"));
    assert_eq!(
        csv(&history.view(&Selection::default().report("x@3")).unwrap()),
        "SUM(COMMANDS)\n5\n"
    );
}

#[test]
fn a_file_that_holds_something_else_is_left_alone() {
    let (dir, path) = folder();
    store(&path, 1);
    Connection::open(&path).unwrap().execute_batch("PRAGMA user_version = 2").unwrap();
    Connection::open(dir.path().join("other.db"))
        .unwrap()
        .execute_batch("CREATE TABLE mine (x)")
        .unwrap();
    fs::write(dir.path().join("text"), "not a database at all").unwrap();
    for (name, message) in
        [("history.db", "version 2"), ("other.db", "not a crossmem"), ("text", "not a crossmem")]
    {
        let path = dir.path().join(name);
        let before = fs::read(&path).unwrap();
        assert!(
            options(REPORT).repository(&path).start().unwrap_err().to_string().contains(message)
        );
        assert!(History::open(&path).unwrap_err().to_string().contains(message));
        assert_eq!(fs::read(&path).unwrap(), before);
    }
}
