//! A pair of barriers that together act as two full fences, of which one is free.

use std::io;
use std::sync::atomic::{Ordering, compiler_fence, fence};
use std::time::{Duration, Instant};

use crate::error::{Context, Error, Result};

/// Linux can leave a CPU out of every barrier, from when a thread exits there until another process
/// runs there. This gives that CPU's stores the time to become visible: see `docs/guarantees.md`.
const LEAST_BARRIER_TIME: Duration = Duration::from_micros(10);

fn membarrier(command: libc::c_int) -> io::Result<()> {
    // SAFETY: membarrier takes no pointers.
    match unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Puts this process under other processes' heavy barriers. Only the first call is slow.
pub fn enable_barriers() -> Result<()> {
    membarrier(libc::MEMBARRIER_CMD_REGISTER_GLOBAL_EXPEDITED)
        .context("register for barriers with membarrier(2)")
}

/// Orders a store before a later load, but only against a [`heavy_barrier`].
#[inline(always)]
pub fn light_barrier() {
    compiler_fence(Ordering::SeqCst);
}

/// Makes every running thread of every crossmem process pass a full fence.
#[cold]
pub fn heavy_barrier() {
    fence(Ordering::SeqCst);
    let began = Instant::now();
    // The kernel allocates a CPU mask for the call, and can be short of memory.
    while let Err(error) = membarrier(libc::MEMBARRIER_CMD_GLOBAL_EXPEDITED) {
        if error.raw_os_error() != Some(libc::ENOMEM) {
            // No caller could go on safely.
            let action = "pass a barrier with membarrier(2)".into();
            panic!("{}", Error::System { action, cause: error });
        }
        std::thread::yield_now();
    }
    while began.elapsed() < LEAST_BARRIER_TIME {
        std::hint::spin_loop();
    }
    fence(Ordering::SeqCst);
}
