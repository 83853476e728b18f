//! Refusing in a forked child what `crossmem` would refuse by a panic, or not at all.

use std::sync::Once;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use pyo3::PyResult;

use crate::errors::exception;

static GENERATION: AtomicU32 = AtomicU32::new(0);

extern "C" fn next_generation() {
    GENERATION.fetch_add(1, Relaxed);
}

/// The process that made an object. Unlike a process ID, it takes no system call to check.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Creator(u32);

impl Creator {
    pub fn here() -> Self {
        static WATCHING: Once = Once::new();
        WATCHING.call_once(|| {
            // SAFETY: all that the handler does is async-signal-safe.
            unsafe { libc::pthread_atfork(None, None, Some(next_generation)) };
        });
        Self(GENERATION.load(Relaxed))
    }

    pub fn check(self) -> PyResult<()> {
        crate::exit::guard_thread();
        if self == Self::here() { Ok(()) } else { Err(exception(crossmem::Error::Forked)) }
    }
}
