//! What the threads of one schedule share.
//!
//! Loom runs them all on one OS thread, so this bookkeeping lies outside the model and
//! orders nothing in it.
//!
//! Loom is shown only the places that one party of a race writes and another uses. Nobody
//! lists those: the search starts again whenever a schedule finds one more.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::resume_unwind;
use std::rc::Rc;

/// One for each party of a race.
pub const CPUS: usize = 3;
/// The size of all memory, in words of 8 bytes. The first are the barriers'.
pub const WORDS: usize = 1 << 13;
const RESERVED_WORDS: usize = 8;

/// One word of memory.
#[derive(Clone, Copy, Default)]
pub struct Word {
    /// The newest.
    pub value: u64,
    /// Whether it has been used as a control word, rather than as payload.
    pub is_control: bool,
    /// A bit for each CPU, over the present race.
    readers: u8,
    writers: u8,
}

/// A word that loom is shown.
pub struct Shown {
    pub atomic: loom::sync::atomic::AtomicU64,
    pub payload: loom::cell::Cell<()>,
    /// One for each reader, if there are several. See `AtomicU64::load`.
    pub traces: [Option<loom::sync::atomic::AtomicU64>; CPUS],
    pub read_since_write: std::cell::Cell<u8>,
}

#[derive(Default)]
pub struct Machine {
    pub words: Vec<Word>,
    shown: BTreeMap<usize, Rc<Shown>>,
    /// The running party, and how many are in the race. 0 outside one.
    pub cpu: usize,
    pub parties: usize,
    pub runnable: usize,
    pub cpu_names: u16,
    must_restart: bool,
}

/// What a schedule unwinds with when it has found another shared word.
pub struct Restart;

thread_local! {
    static MACHINE: RefCell<Machine> = RefCell::default();
    /// The words that the present model shares, each with the CPUs that read it.
    static SHARED: RefCell<BTreeMap<usize, u8>> = RefCell::default();
}

/// Call at the start of each model.
pub fn forget_sharing() {
    SHARED.take();
}

pub fn reset() {
    let words = vec![Word::default(); RESERVED_WORDS];
    MACHINE.set(Machine { words, ..Machine::default() });
}

/// `act` must do nothing at which loom can switch threads.
pub fn with<T>(act: impl FnOnce(&mut Machine) -> T) -> T {
    MACHINE.with_borrow_mut(act)
}

/// Runs something at which loom can switch threads.
pub fn step<T>(act: impl FnOnce() -> T) -> T {
    let cpu = with(|machine| machine.cpu);
    let outcome = act();
    with(|machine| machine.cpu = cpu);
    outcome
}

pub fn is_racing() -> bool {
    with(|machine| machine.parties > 0) && !std::thread::panicking()
}

/// Notes an access to a word. `None` if loom need not see it.
pub fn access(index: usize, writes: bool) -> Option<Rc<Shown>> {
    if !is_racing() {
        return None;
    }
    match with(|machine| machine.access(index, writes)) {
        Ok(shown) => shown,
        Err(restart) => resume_unwind(Box::new(restart)),
    }
}

impl Machine {
    /// Gives the first of so many new words.
    pub fn allocate(&mut self, count: usize) -> usize {
        let first = self.words.len();
        assert!(first + count <= WORDS, "raise WORDS");
        self.words.resize(first + count, Word::default());
        first
    }

    /// Loom counts creating an object as a write, so all are made before any party starts.
    pub fn begin_race(&mut self, parties: usize) {
        assert_eq!(self.parties, 0, "races do not nest");
        (self.parties, self.runnable) = (parties, parties);
        self.words.iter_mut().for_each(|word| (word.readers, word.writers) = (0, 0));
        let show = |(&index, &readers): (&usize, &u8)| {
            let new = loom::sync::atomic::AtomicU64::new;
            let needs_trace = |cpu: usize| readers.count_ones() > 1 && readers >> cpu & 1 != 0;
            let shown = Shown {
                atomic: new(self.words.get(index).map_or(0, |word| word.value)),
                payload: loom::cell::Cell::new(()),
                traces: std::array::from_fn(|cpu| needs_trace(cpu).then(|| new(0))),
                read_since_write: 0.into(),
            };
            (index, Rc::new(shown))
        };
        self.shown = SHARED.with_borrow(|shared| shared.iter().map(show).collect());
    }

    fn access(&mut self, index: usize, writes: bool) -> Result<Option<Rc<Shown>>, Restart> {
        let word = &mut self.words[index];
        *if writes { &mut word.writers } else { &mut word.readers } |= 1 << self.cpu;
        if word.writers != 0 && (word.readers | word.writers).count_ones() > 1 {
            self.must_restart |= SHARED.with_borrow_mut(|shared| {
                let readers = shared.get(&index).unwrap_or(&0) | word.readers;
                shared.insert(index, readers) != Some(readers)
            });
        }
        // At each access from then on, in case the shipped code catches the first.
        if self.must_restart { Err(Restart) } else { Ok(self.shown.get(&index).cloned()) }
    }
}
