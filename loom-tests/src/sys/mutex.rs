//! Loom's lock, around a value that can still be dropped after a schedule has unwound.

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::LockResult;

use super::machine::step;

#[derive(Debug)]
pub struct Mutex<T>(loom::sync::Mutex<()>, UnsafeCell<T>);

// SAFETY: the value is reached only under the lock, or through an exclusive borrow.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(()), value.into())
    }

    pub fn lock(&self) -> LockResult<MutexGuard<'_, T>> {
        let _held = step(|| self.0.lock()).expect("no schedule goes on after a panic");
        // SAFETY: the lock is held for as long as the borrow lives.
        Ok(MutexGuard { value: unsafe { &mut *self.1.get() }, _held })
    }

    pub fn get_mut(&mut self) -> LockResult<&mut T> {
        Ok(self.1.get_mut())
    }
}

pub struct MutexGuard<'a, T> {
    value: &'a mut T,
    _held: loom::sync::MutexGuard<'a, ()>,
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.value
    }
}
