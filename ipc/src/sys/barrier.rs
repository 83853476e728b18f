//! A pair of barriers that together act as two full fences, of which one is free.

use std::io;
use std::sync::atomic::{Ordering, compiler_fence, fence};
use std::time::{Duration, Instant};

use crate::error::{Context, Result};

/// Linux can leave a CPU out of a barrier, for instance after a thread has exited on it.
/// No store stays in a CPU's buffer for anything like this long, so waiting covers that.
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
        .context("use membarrier(2), which crossmem needs")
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
        assert_eq!(
            error.raw_os_error(),
            Some(libc::ENOMEM),
            "membarrier(2) stopped working: {error}"
        );
        std::thread::yield_now();
    }
    while began.elapsed() < LEAST_BARRIER_TIME {
        std::hint::spin_loop();
    }
    fence(Ordering::SeqCst);
}
