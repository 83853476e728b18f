//! `crossmem torture` passes, and fails when a promise is broken.

use crate::fixture::Site;

#[test]
fn a_brief_torture_finds_no_violation() {
    let report = Site::without_svcd().run("torture --seed 1 --seconds 3").succeeds();
    for kind in [" faults", " calls", " posts", " large requests", " streams"] {
        let count = report.lines().find_map(|line| line.strip_suffix(kind)).unwrap();
        assert!(count.trim().parse::<u64>().unwrap() > 0, "{report}");
    }
}

fn assert_caught(bug: &str, phrase: &str) {
    let site = Site::without_svcd();
    // The run ends at the first violation.
    let mut torture =
        site.run(&format!("torture --seed 2 --seconds 60 --patience 3 --plant {bug}"));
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
