//! `crossmem torture` passes, and fails when a promise is broken.

use crate::fixture::Site;

#[test]
fn a_brief_torture_finds_no_violation() {
    let report = Site::without_svcd().run("torture --seed 1 --seconds 3").succeeds();
    assert_counts(
        &report,
        &[" faults", " calls", " posts", " large requests", " streams", " deaths timed"],
    );
}

fn assert_counts(report: &str, kinds: &[&str]) {
    for kind in kinds {
        let count = report.lines().find_map(|line| line.strip_suffix(kind)).unwrap();
        assert!(count.trim().parse::<u64>().unwrap() > 0, "{report}");
    }
}

fn assert_caught(bug: &str, phrase: &str) {
    let site = Site::without_svcd();
    // The run ends at the first violation.
    let patience = if bug.contains("--topics") { 15 } else { 3 };
    let mut torture =
        site.run(&format!("torture --seed 2 --seconds 60 --patience {patience} --plant {bug}"));
    torture.exits(1, &["seed 2", "VIOLATION", phrase]);
}

#[test]
fn a_torn_message_is_caught() {
    assert_caught("tear", "is torn");
}

#[test]
fn a_repeated_message_is_caught() {
    assert_caught("repeat", "is repeated");
}

#[test]
fn a_reordered_message_is_caught() {
    assert_caught("reorder", "reordered");
}

#[test]
fn a_lost_message_is_caught() {
    assert_caught("lose", "has lost");
}

#[test]
fn a_hang_is_caught() {
    assert_caught("hang", "a client hangs");
}

#[test]
fn a_leak_is_caught() {
    assert_caught("leak", "is not whole");
}

#[test]
fn a_death_that_is_noticed_late_is_caught() {
    assert_caught("late", "is noticed late");
}

#[test]
fn a_brief_torture_of_topics_finds_no_violation() {
    let report = Site::without_svcd().run("torture --topics --seed 1 --seconds 2").succeeds();
    assert_counts(
        &report,
        &[" faults", " received", " balances of received + missed = published", " deaths timed"],
    );
}

#[test]
fn each_bug_in_a_topic_is_caught() {
    for (bug, phrase) in
        [("tear", "is torn"), ("lose", "has lost count"), ("leak", "beyond its bound")]
    {
        assert_caught(&format!("{bug} --topics"), phrase);
    }
}
