//! Each party is killed, and stopped, at each failpoint in the source.

mod cast;
mod journal;
mod scenes;
mod stage;
mod topics;

use std::fs;
use std::path::Path;
use std::sync::Mutex;

use stage::{Case, Fault, Party};

/// A case mostly waits, for CT or for a lane to count as idle.
const CASES_AT_ONCE: usize = 8;

fn names_in(path: &Path) -> Vec<String> {
    if path.is_dir() {
        return path.read_dir().unwrap().flat_map(|file| names_in(&file.unwrap().path())).collect();
    }
    let source = fs::read_to_string(path).unwrap();
    let calls = source.split("failpoint(\"").skip(1);
    calls.map(|rest| rest.split_once('"').unwrap().0.to_owned()).collect()
}

/// Those of topics, or all others.
fn names(of_topics: bool) -> Vec<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let mut names = ["ipc/src", "svcd/src"].map(|folder| names_in(&root.join(folder))).concat();
    names.sort();
    assert!(names.is_sorted_by(|one, next| one != next), "two failpoints share a name");
    names.retain(|name| name.contains(".topic.") == of_topics);
    names
}

fn cases(victim: Party, fault: Fault) -> Vec<Case> {
    let mut names = names(false);
    names.retain(|name| {
        name.split('.').next().unwrap().split('+').map(Party::named).any(|party| party == victim)
    });
    assert!(!names.is_empty());
    if let Ok(wanted) = std::env::var("CROSSMEM_TEST_FAILPOINT") {
        names.retain(|name| name.contains(&wanted));
    }
    // The slowest come first, as `Vec::pop` sees it.
    names.sort_by_key(|name| name.contains(".trim."));
    names.into_iter().map(|name| Case { name, victim, fault }).collect()
}

fn survive(victim: Party, fault: Fault) {
    let (cases, failed) = (Mutex::new(cases(victim, fault)), Mutex::new(Vec::new()));
    let next = || cases.lock().unwrap().pop();
    let work = || {
        while let Some(case) = next() {
            let name = case.name.clone();
            let thread = std::thread::Builder::new().name(format!("{case:?}"));
            if thread.spawn(|| scenes::play(case)).unwrap().join().is_err() {
                failed.lock().unwrap().push(name);
            }
        }
    };
    std::thread::scope(|scope| (0..CASES_AT_ONCE).for_each(|_| drop(scope.spawn(work))));
    assert_eq!(failed.into_inner().unwrap(), [""; 0]);
}

#[test]
fn a_client_is_killed_at_each_step() {
    survive(Party::Client, Fault::Kill);
}

#[test]
fn a_client_is_stopped_at_each_step() {
    survive(Party::Client, Fault::Stop);
}

#[test]
fn a_target_is_killed_at_each_step() {
    survive(Party::Target, Fault::Kill);
}

#[test]
fn a_target_is_stopped_at_each_step() {
    survive(Party::Target, Fault::Stop);
}

#[test]
fn svcd_is_killed_at_each_step() {
    survive(Party::Svcd, Fault::Kill);
}

#[test]
fn svcd_is_stopped_at_each_step() {
    survive(Party::Svcd, Fault::Stop);
}
