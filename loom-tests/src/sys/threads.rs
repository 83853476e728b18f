//! The parties of a race: how they start and sleep.

use loom::thread::{self, Thread};

use super::atomic::AtomicU64;
use super::clock::{Instant, sleep};
use super::machine::{self, is_racing, step};

/// A party that waits in the kernel.
pub struct Sleep {
    thread: Thread,
    /// It wakes when one of these is not zero.
    words: Vec<AtomicU64>,
    deadline: Option<Instant>,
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
    if is_racing() {
        // Loom switches threads only at its own operations, so no event comes between.
        let asleep = Sleep { thread: thread::current(), words: words.into(), deadline };
        machine::with(|machine| machine.sleeps[machine.cpu] = Some(asleep));
        stop_running();
        step(thread::park);
    } else {
        sleep(deadline.expect("nobody would end this wait") - Instant::now());
    }
    is_woken() || deadline.is_none_or(|deadline| deadline > Instant::now())
}

/// Call after changing a word that a party may sleep on.
pub(super) fn wake_sleepers() {
    wake_if(|asleep| asleep.words.iter().any(|word| word.peek() != 0));
}

fn wake_if(is_due: impl Fn(&Sleep) -> bool) {
    let mut sleeps = machine::with(|machine| std::mem::take(&mut machine.sleeps));
    for asleep in sleeps.iter_mut().filter_map(|sleep| sleep.take_if(|asleep| is_due(asleep))) {
        machine::with(|machine| machine.runnable += 1);
        asleep.thread.unpark();
    }
    machine::with(|machine| machine.sleeps = sleeps);
}

/// The last party to do so lets time pass, if the model allows that.
fn stop_running() {
    machine::with(|machine| machine.runnable -= 1);
    while let Some(next) = machine::with(|machine| {
        let sleeps = machine.sleeps.iter().flatten();
        let is_stuck = machine.runnable == 0 && sleeps.clone().count() > 0;
        let timers = machine.objects.iter().filter_map(|object| object.runs_out);
        let deadlines = sleeps.filter_map(|asleep| asleep.deadline).chain(timers);
        deadlines.min().filter(|_| is_stuck && machine.timers_run_out)
    }) {
        sleep(next - Instant::now());
        super::descriptor::raise_timers();
        wake_if(|asleep| asleep.deadline == Some(next));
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
