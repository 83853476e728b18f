//! What the threads of one schedule share.
//!
//! Loom runs them all on one OS thread, so this bookkeeping lies outside the model and
//! orders nothing in it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use loom::sync::atomic::AtomicU64;

use super::stop::Trap;

/// One for each thread of a model.
pub const CPUS: usize = 3;
const SPARE_ATOMICS: usize = 96;
const SPARE_CELLS: usize = 48;

pub type PayloadCell = loom::cell::Cell<u8>;

/// Loom counts creating an object as a write, so all are made before any thread starts.
/// Its fences visit every atomic, so a region takes them only for the words in use.
pub struct Machine {
    atomics: RefCell<Vec<AtomicU64>>,
    cells: RefCell<Vec<PayloadCell>>,
    cpus_in_use: Cell<usize>,
    /// Where each CPU's light barriers meet the heavy barriers of the others.
    pub interrupts: [AtomicU64; CPUS],
    /// Touched by every full fence.
    pub fences: AtomicU64,
    pub trap: RefCell<Option<Trap>>,
    pub has_stopped: Cell<bool>,
}

thread_local! {
    static MACHINE: RefCell<Option<Rc<Machine>>> = const { RefCell::new(None) };
}

loom::thread_local! {
    static CPU: usize = machine().next_cpu();
}

/// Call at the start of each schedule.
pub fn boot() {
    MACHINE.set(Some(Rc::new(Machine {
        atomics: RefCell::new((0..SPARE_ATOMICS).map(|_| AtomicU64::new(0)).collect()),
        cells: RefCell::new((0..SPARE_CELLS).map(|_| PayloadCell::new(0)).collect()),
        cpus_in_use: Cell::new(0),
        interrupts: std::array::from_fn(|_| AtomicU64::new(0)),
        fences: AtomicU64::new(0),
        trap: RefCell::new(None),
        has_stopped: Cell::new(false),
    })));
}

pub fn machine() -> Rc<Machine> {
    MACHINE.with_borrow(Clone::clone).expect("models run inside `explore`")
}

pub fn cpu() -> usize {
    CPU.with(|&cpu| cpu)
}

impl Machine {
    pub fn take_atomic(&self) -> AtomicU64 {
        self.atomics.borrow_mut().pop().expect("raise SPARE_ATOMICS")
    }

    pub fn take_cell(&self) -> PayloadCell {
        self.cells.borrow_mut().pop().expect("raise SPARE_CELLS")
    }

    fn next_cpu(&self) -> usize {
        let cpu = self.cpus_in_use.replace(self.cpus_in_use.get() + 1);
        assert!(cpu < CPUS, "raise CPUS");
        cpu
    }
}
