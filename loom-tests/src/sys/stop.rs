//! Freezing a party, or stopping it for good, just before one of its shared writes.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::machine;

struct Trap {
    cpu: usize,
    writes_left: usize,
    is_suspended: bool,
    action: Box<dyn FnOnce()>,
}

thread_local! {
    static TRAP: RefCell<Option<Trap>> = RefCell::default();
    static HAS_STOPPED: Cell<bool> = Cell::default();
}

pub(super) fn reset() {
    // A schedule that unwound may have left a trap, which borrows from its stack.
    std::mem::forget(TRAP.take());
    HAS_STOPPED.set(false);
}

fn cpu() -> usize {
    machine::with(|machine| machine.cpu)
}

/// Runs `party`, and `meanwhile` just before the write that follows its first `writes`.
/// A scene that is set this way costs no schedules.
pub fn freeze_after_writes<T>(
    writes: usize,
    meanwhile: impl FnOnce(),
    party: impl FnOnce() -> T,
) -> T {
    let action: Box<dyn FnOnce() + '_> = Box::new(meanwhile);
    // SAFETY: the trap is gone before this returns. If this unwinds, the trap has sprung or
    // the schedule is over, and then it is never run or dropped.
    let action =
        unsafe { std::mem::transmute::<Box<dyn FnOnce() + '_>, Box<dyn FnOnce()>>(action) };
    TRAP.set(Some(Trap { cpu: cpu(), writes_left: writes, is_suspended: false, action }));
    let outcome = party();
    TRAP.take();
    outcome
}

pub(super) fn before_write() {
    let sprung = TRAP.with_borrow_mut(|trap| {
        trap.take_if(|trap| {
            trap.cpu == cpu()
                && !trap.is_suspended
                && trap.writes_left.checked_sub(1).map(|left| trap.writes_left = left).is_none()
        })
    });
    if let Some(trap) = sprung {
        (trap.action)();
    }
}

/// Runs something of the machine's own, in the middle of which no party can stop.
pub(super) fn unobserved<T>(act: impl FnOnce() -> T) -> T {
    let suspend = |to: bool| {
        TRAP.with_borrow_mut(|trap| {
            let trap = trap.as_mut().filter(|trap| trap.cpu == cpu());
            trap.is_some_and(|trap| std::mem::replace(&mut trap.is_suspended, to))
        })
    };
    let before = suspend(true);
    let outcome = act();
    suspend(before);
    outcome
}

/// How many writes a party has left.
#[derive(Clone, Copy)]
pub struct Fate {
    pub writes: usize,
}

struct Stopped;

impl Fate {
    /// Runs `party` until it ends or has used up its writes.
    pub fn run(self, party: impl FnOnce()) {
        let stop = || resume_unwind(Box::new(Stopped));
        match catch_unwind(AssertUnwindSafe(|| freeze_after_writes(self.writes, stop, party))) {
            Ok(()) => {}
            Err(cause) if cause.is::<Stopped>() => HAS_STOPPED.set(true),
            Err(failure) => resume_unwind(failure),
        }
    }
}

/// Whether a party of this schedule has met its fate.
pub fn has_stopped() -> bool {
    HAS_STOPPED.get()
}
