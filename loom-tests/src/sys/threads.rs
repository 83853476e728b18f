//! The parties of a race: how they start and sleep.

use std::cell::RefCell;

use loom::thread::{self, Thread};

use super::atomic::AtomicU64;
use super::clock::{Instant, skip_ahead, sleep};
use super::machine::{self, is_racing, step};

/// A party that waits in the kernel.
struct Sleep {
    thread: Thread,
    /// It wakes when one of these is not zero.
    words: Vec<AtomicU64>,
    deadline: Option<Instant>,
}

/// A party, and what it does in place of its next sleep.
type StandIn = (usize, Box<dyn FnOnce()>);

thread_local! {
    static SLEEPS: RefCell<Vec<Sleep>> = RefCell::default();
    static STAND_IN: RefCell<Option<StandIn>> = RefCell::default();
    static SPAWNED: RefCell<Option<Box<dyn FnOnce()>>> = RefCell::default();
}

pub(super) fn reset() {
    SLEEPS.take();
    // A schedule that unwound may have left one, which borrows from its stack.
    std::mem::forget(STAND_IN.take());
}

/// Runs `party`, and `meanwhile` in place of its first sleep. So a request and its answer take one thread.
pub fn instead_of_sleeping<T>(meanwhile: impl FnOnce(), party: impl FnOnce() -> T) -> T {
    let action: Box<dyn FnOnce() + '_> = Box::new(meanwhile);
    // SAFETY: it is gone before this returns. If this unwinds, the schedule is over, and it is never run or dropped.
    let action =
        unsafe { std::mem::transmute::<Box<dyn FnOnce() + '_>, Box<dyn FnOnce()>>(action) };
    STAND_IN.set(Some((machine::with(|machine| machine.cpu), action)));
    let outcome = party();
    STAND_IN.take();
    outcome
}

/// The model must run it, with [`take_spawned`].
pub fn spawn_quietly(_: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    std::mem::forget(SPAWNED.replace(Some(Box::new(work))));
    Ok(())
}

pub fn take_spawned() -> impl FnOnce() {
    SPAWNED.take().expect("a thread was started")
}

pub fn run_side_by_side(parties: Vec<Box<dyn FnOnce() + '_>>) {
    machine::with(|machine| machine.begin_race(parties.len()));
    let mut threads = parties.into_iter().enumerate().map(|(cpu, party)| {
        // SAFETY: each is joined below. After a panic, loom resumes none of them.
        let party =
            unsafe { std::mem::transmute::<Box<dyn FnOnce() + '_>, Box<dyn FnOnce()>>(party) };
        move || {
            machine::with(|machine| machine.cpu = cpu);
            party();
            stop_running();
        }
    });
    let first = threads.next().expect("a race has parties");
    let others: Vec<_> = threads.map(thread::spawn).collect();
    first();
    others.into_iter().for_each(|other| other.join().unwrap());
    machine::with(|machine| (machine.parties, machine.cpu) = (0, 0));
}

/// Blocks until one of `words` is not zero. False if the `deadline` came first.
pub(super) fn sleep_on(words: &[AtomicU64], deadline: Option<Instant>) -> bool {
    let is_woken = || words.iter().any(|word| word.peek() != 0);
    if is_woken() {
        return true;
    }
    let cpu = machine::with(|machine| machine.cpu);
    if let Some((_, action)) = STAND_IN.with_borrow_mut(|own| own.take_if(|own| own.0 == cpu)) {
        action();
        return true;
    }
    if is_racing() {
        // Loom switches threads only at its own operations, so no event comes between.
        let asleep = Sleep { thread: thread::current(), words: words.into(), deadline };
        SLEEPS.with_borrow_mut(|sleeps| sleeps.push(asleep));
        stop_running();
        step(thread::park);
    } else {
        sleep(deadline.expect("nobody would end this wait") - Instant::now());
    }
    is_woken() || deadline.is_none_or(|deadline| deadline > Instant::now())
}

/// Call after changing a word that a party may sleep on, or the time.
pub(super) fn wake_sleepers() {
    let is_due = |asleep: &mut Sleep| {
        asleep.words.iter().any(|word| word.peek() != 0)
            || asleep.deadline.is_some_and(|deadline| deadline <= Instant::now())
    };
    SLEEPS.with_borrow_mut(|sleeps| {
        for asleep in sleeps.extract_if(.., is_due) {
            machine::with(|machine| machine.runnable += 1);
            asleep.thread.unpark();
        }
    });
}

/// The last party to do so lets time pass, if the model allows that.
fn stop_running() {
    machine::with(|machine| machine.runnable -= 1);
    while machine::with(|machine| machine.runnable == 0)
        && SLEEPS.with_borrow(|sleeps| !sleeps.is_empty())
        && skip_ahead(SLEEPS.with_borrow(|sleeps| sleeps.iter().filter_map(|s| s.deadline).min()))
    {
        wake_sleepers();
    }
}

/// Lets the others run, for a party that spins.
pub fn yield_now() {
    assert!(is_racing(), "nobody would end this spin");
    step(thread::yield_now);
}

#[derive(Default)]
pub struct Backoff;

impl Backoff {
    pub fn new() -> Self {
        Self
    }

    pub fn snooze(&self) {
        if is_racing() {
            yield_now();
        }
    }
}
