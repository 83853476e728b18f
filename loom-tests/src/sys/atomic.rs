//! A word of shared memory: loom's atomic, with two of its gaps closed.

use loom::sync::atomic::{AtomicU64 as LoomAtomic, Ordering};

use super::machine::{self, WORDS, access, step};
use super::stop::before_write;

/// Only an address. The value is the machine's.
#[derive(Clone, Copy, Debug)]
pub struct AtomicU64(usize);

pub(super) static ALL: [AtomicU64; WORDS] = {
    let (mut all, mut index) = ([AtomicU64(0); WORDS], 0);
    while index < WORDS {
        all[index] = AtomicU64(index);
        index += 1;
    }
    all
};

impl AtomicU64 {
    /// A word of a process's own.
    pub fn new(value: u64) -> Self {
        machine::with(|machine| {
            let index = machine.allocate(1);
            machine.words[index].value = value;
            ALL[index]
        })
    }

    pub fn load(&self, order: Ordering) -> u64 {
        let Some(shown) = access(self.0, false) else { return self.apply(|value| value) };
        let cpu = machine::with(|machine| machine.cpu);
        // Loom reorders a write only with the word's very last access. A writer that loads
        // first would hide another thread's load, so each load leaves a trace of its own.
        shown.traces[cpu].iter().for_each(touch);
        let value = step(|| shown.atomic.load(order));
        shown.read_since_write.update(|readers| readers | 1 << cpu);
        value
    }

    /// A swap, because loom leaves a plain store unordered against another thread's
    /// exchange, and then lets an overwritten value come back.
    pub fn store(&self, value: u64, order: Ordering) {
        self.swap(value, order);
    }

    pub fn swap(&self, value: u64, order: Ordering) -> u64 {
        self.write(|word| word.swap(value, order), |_| value)
    }

    pub fn fetch_add(&self, value: u64, order: Ordering) -> u64 {
        self.write(|word| word.fetch_add(value, order), |old| old.wrapping_add(value))
    }

    pub fn fetch_sub(&self, value: u64, order: Ordering) -> u64 {
        self.fetch_add(value.wrapping_neg(), order)
    }

    pub fn fetch_or(&self, value: u64, order: Ordering) -> u64 {
        self.write(|word| word.fetch_or(value, order), |old| old | value)
    }

    pub fn fetch_and(&self, value: u64, order: Ordering) -> u64 {
        self.write(|word| word.fetch_and(value, order), |old| old & value)
    }

    pub fn fetch_max(&self, value: u64, order: Ordering) -> u64 {
        self.write(|word| word.fetch_max(value, order), |old| old.max(value))
    }

    pub fn compare_exchange(
        &self,
        from: u64,
        to: u64,
        success: Ordering,
        failure: Ordering,
    ) -> Result<u64, u64> {
        let exchange = |word: &LoomAtomic| word.compare_exchange(from, to, success, failure);
        let old = self.write(exchange, |old| if old == from { to } else { old });
        if old == from { Ok(old) } else { Err(old) }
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

    /// Makes the same change in loom's word, if there is one, and in the machine's.
    fn write<T>(&self, in_loom: impl FnOnce(&LoomAtomic) -> T, new: impl Fn(u64) -> u64) -> u64 {
        before_write();
        if let Some(shown) = access(self.0, true) {
            let (readers, writer) = (shown.read_since_write.take(), machine::with(|m| m.cpu));
            // A lone reader is the last access, and loom finds that race by itself.
            if readers.count_ones() > 1 {
                let traces = shown.traces.iter().enumerate();
                let others = traces.filter(|&(cpu, _)| readers >> cpu & 1 != 0 && cpu != writer);
                others.flat_map(|(_, trace)| trace).for_each(touch);
            }
            step(|| in_loom(&shown.atomic));
        }
        self.apply(new)
    }

    fn apply(&self, new: impl Fn(u64) -> u64) -> u64 {
        machine::with(|machine| {
            let word = &mut machine.words[self.0];
            let old = word.value;
            (word.value, word.is_control) = (new(old), true);
            old
        })
    }

    /// The newest value, unseen by loom.
    pub(super) fn peek(&self) -> u64 {
        self.apply(|value| value)
    }
}

fn touch(trace: &LoomAtomic) {
    step(|| trace.swap(0, Ordering::Relaxed));
}
