//! Runs a model under loom.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;

use crate::sys::{self, Fate, Restart, has_stopped};

/// Loom's default of 1,000 is too few for several messages.
const MAX_STEPS: usize = 10_000;
/// Its own first thread has too small a stack to set up several clients.
const STACK_WORDS: usize = 1 << 14;

/// Runs `model` in every schedule with at most so many `preemptions`, and gives its
/// distinct results in order. Asserting on them shows that a race went each way.
pub fn explore<T: Ord + 'static>(preemptions: usize, model: impl Fn() -> T + 'static) -> Vec<T> {
    let results = Rc::new(RefCell::new(BTreeSet::new()));
    let found = Rc::clone(&results);
    let run = Rc::new(move || {
        sys::boot();
        let result = model();
        found.borrow_mut().insert(result);
    });
    let mut builder = loom::model::Builder::new();
    builder.max_branches = builder.max_branches.max(MAX_STEPS);
    sys::forget_sharing();
    // The shallow searches find nearly all that is shared, where starting again costs little.
    for bound in 0..=builder.preemption_bound.unwrap_or(preemptions) {
        builder.preemption_bound = Some(bound);
        let check = || {
            let run = OnOneThread(Rc::clone(&run));
            builder.check(move || {
                let run = OnOneThread(Rc::clone(run.get()));
                let thread = loom::thread::Builder::new().stack_size(STACK_WORDS);
                thread.spawn(move || run.call()).unwrap().join().unwrap();
            });
        };
        while let Err(cause) = catch_unwind(AssertUnwindSafe(check)) {
            if !cause.is::<Restart>() {
                resume_unwind(cause);
            }
        }
    }
    results.take().into_iter().collect()
}

struct OnOneThread<F>(Rc<F>);

// SAFETY: loom asks for these, but runs every schedule on the thread that calls it.
unsafe impl<F> Send for OnOneThread<F> {}
// SAFETY: as for `Send`.
unsafe impl<F> Sync for OnOneThread<F> {}

impl<F: Fn()> OnOneThread<F> {
    fn get(&self) -> &Rc<F> {
        &self.0
    }

    fn call(&self) {
        self.0();
    }
}

/// Explores `model` once for each write at which its mortal party can stop, up to a run
/// in which that party always finishes.
pub fn explore_stops<T: Ord + 'static>(
    preemptions: usize,
    model: impl Fn(Fate) -> T + Copy + 'static,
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
pub fn race<A, B>(one: impl FnOnce() -> A, other: impl FnOnce() -> B) -> (A, B) {
    let (mut a, mut b) = (None, None);
    sys::run_side_by_side(vec![Box::new(|| a = Some(one())), Box::new(|| b = Some(other()))]);
    (a.unwrap(), b.unwrap())
}

/// Like [`race`], for three.
pub fn race3<A, B, C>(
    first: impl FnOnce() -> A,
    second: impl FnOnce() -> B,
    third: impl FnOnce() -> C,
) -> (A, B, C) {
    let (mut a, mut b, mut c) = (None, None, None);
    sys::run_side_by_side(vec![
        Box::new(|| a = Some(first())),
        Box::new(|| b = Some(second())),
        Box::new(|| c = Some(third())),
    ]);
    (a.unwrap(), b.unwrap(), c.unwrap())
}
