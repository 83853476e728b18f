//! Runs a model under loom.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use crate::sys::{Fate, has_stopped};

/// Loom's default of 1,000 is too few for several messages.
const MAX_STEPS: usize = 10_000;

/// Runs `model` in every schedule with at most so many `preemptions`, and gives its
/// distinct results in order. Asserting on them shows that a race went each way.
pub fn explore<T: Ord + Send + 'static>(
    preemptions: usize,
    model: impl Fn() -> T + Send + Sync + 'static,
) -> Vec<T> {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = builder.max_branches.max(MAX_STEPS);
    let results = Arc::new(Mutex::new(BTreeSet::new()));
    let found = Arc::clone(&results);
    builder.check(move || {
        crate::sys::boot();
        let result = model();
        found.lock().unwrap().insert(result);
    });
    std::mem::take(&mut *results.lock().unwrap()).into_iter().collect()
}

/// Explores `model` once for each write at which its mortal party can stop, up to a run
/// in which that party always finishes.
pub fn explore_stops<T: Ord + Send + 'static>(
    preemptions: usize,
    model: impl Fn(Fate) -> T + Copy + Send + Sync + 'static,
) -> Vec<T> {
    let mut results = BTreeSet::new();
    for writes in 0.. {
        let runs = explore(preemptions, move || (model(Fate { writes }), has_stopped()));
        let stopped = runs.iter().any(|&(_, stopped)| stopped);
        results.extend(runs.into_iter().map(|(result, _)| result));
        if !stopped {
            assert_ne!(writes, 0, "no party ever stopped");
            break;
        }
    }
    results.into_iter().collect()
}

/// Runs two parties side by side, and gives what each returns.
pub fn race<A, B: 'static>(one: impl FnOnce() -> A, other: impl FnOnce() -> B + 'static) -> (A, B) {
    let other = loom::thread::spawn(other);
    (one(), other.join().unwrap())
}
