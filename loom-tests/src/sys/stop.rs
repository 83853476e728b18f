//! Freezing a party, or stopping it for good, just before one of its shared writes.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::machine::{cpu, machine};

pub struct Trap {
    cpu: usize,
    writes_left: usize,
    action: Box<dyn FnOnce()>,
}

/// Lets this thread make so many `writes`, and runs `meanwhile` just before its next.
/// A scene that is set this way costs no schedules.
pub fn freeze_after_writes(writes: usize, meanwhile: impl FnOnce() + 'static) {
    let trap = Trap { cpu: cpu(), writes_left: writes, action: Box::new(meanwhile) };
    machine().trap.replace(Some(trap));
}

pub(super) fn before_write() {
    let is_due = |trap: &mut Trap| {
        trap.cpu == cpu()
            && trap.writes_left.checked_sub(1).map(|left| trap.writes_left = left).is_none()
    };
    let sprung = machine().trap.borrow_mut().take_if(is_due);
    if let Some(trap) = sprung {
        (trap.action)();
    }
}

/// How many writes a party has left.
#[derive(Clone, Copy)]
pub struct Fate {
    pub writes: usize,
}

struct Stopped;

impl Fate {
    /// Runs `party` until it ends or has used up its writes. The protocol has no `Drop`,
    /// so unwinding leaves shared memory as a SIGKILL would.
    pub fn run(self, party: impl FnOnce()) {
        freeze_after_writes(self.writes, || resume_unwind(Box::new(Stopped)));
        match catch_unwind(AssertUnwindSafe(party)) {
            Ok(()) => drop(machine().trap.take()),
            Err(cause) if cause.is::<Stopped>() => machine().has_stopped.set(true),
            Err(failure) => resume_unwind(failure),
        }
    }
}

/// Whether a party of this schedule has met its fate.
pub fn has_stopped() -> bool {
    machine().has_stopped.get()
}
