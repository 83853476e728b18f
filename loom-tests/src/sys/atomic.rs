//! A word of shared memory: loom's atomic, with two of its gaps closed.

use std::cell::{Cell, OnceCell};

use loom::sync::atomic::{AtomicU64 as LoomAtomic, Ordering};

use super::machine::{CPUS, cpu, machine};
use super::stop::before_write;

/// Starts as zero.
#[derive(Debug, Default)]
pub struct AtomicU64(OnceCell<Box<Word>>);

#[derive(Debug)]
struct Word {
    value: LoomAtomic,
    /// Loom reorders a write only with the word's very last access. A writer that loads
    /// first would hide another thread's load, so each load leaves a trace of its own.
    traces: [OnceCell<LoomAtomic>; CPUS],
    read_since_write: Cell<[bool; CPUS]>,
}

impl Word {
    fn touch_trace(&self, cpu: usize) {
        self.traces[cpu].get_or_init(|| machine().take_atomic()).swap(0, Ordering::Relaxed);
    }
}

impl AtomicU64 {
    pub(super) fn is_in_use(&self) -> bool {
        self.0.get().is_some()
    }

    pub fn load(&self, order: Ordering) -> u64 {
        let (word, cpu) = (self.word(), cpu());
        word.touch_trace(cpu);
        let value = word.value.load(order);
        let mut readers = word.read_since_write.get();
        readers[cpu] = true;
        word.read_since_write.set(readers);
        value
    }

    /// A swap, because loom leaves a plain store unordered against another thread's
    /// exchange, and then lets an overwritten value come back.
    pub fn store(&self, value: u64, order: Ordering) {
        self.swap(value, order);
    }

    pub fn swap(&self, value: u64, order: Ordering) -> u64 {
        self.for_write().swap(value, order)
    }

    pub fn fetch_add(&self, value: u64, order: Ordering) -> u64 {
        self.for_write().fetch_add(value, order)
    }

    pub fn fetch_or(&self, value: u64, order: Ordering) -> u64 {
        self.for_write().fetch_or(value, order)
    }

    pub fn fetch_and(&self, value: u64, order: Ordering) -> u64 {
        self.for_write().fetch_and(value, order)
    }

    pub fn fetch_max(&self, value: u64, order: Ordering) -> u64 {
        self.for_write().fetch_max(value, order)
    }

    pub fn compare_exchange(
        &self,
        from: u64,
        to: u64,
        success: Ordering,
        failure: Ordering,
    ) -> Result<u64, u64> {
        self.for_write().compare_exchange(from, to, success, failure)
    }

    /// Not loom's own, whose load would leave no trace.
    pub fn fetch_update(
        &self,
        success: Ordering,
        failure: Ordering,
        mut update: impl FnMut(u64) -> Option<u64>,
    ) -> Result<u64, u64> {
        let mut now = self.load(failure);
        loop {
            match self.compare_exchange(now, update(now).ok_or(now)?, success, failure) {
                Err(newer) => now = newer,
                done => return done,
            }
        }
    }

    fn for_write(&self) -> &LoomAtomic {
        before_write();
        let (word, writer) = (self.word(), cpu());
        let readers = word.read_since_write.take();
        // A lone reader is the last access, and loom finds that race by itself.
        if readers.iter().filter(|&&read| read).count() > 1 {
            (0..CPUS)
                .filter(|&cpu| readers[cpu] && cpu != writer)
                .for_each(|cpu| word.touch_trace(cpu));
        }
        &word.value
    }

    fn word(&self) -> &Word {
        self.0.get_or_init(|| {
            Box::new(Word {
                value: machine().take_atomic(),
                traces: Default::default(),
                read_since_write: Cell::default(),
            })
        })
    }
}
