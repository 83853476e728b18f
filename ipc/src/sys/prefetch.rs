//! Asking for a cache line before it is needed, and giving one up. A prefetch never faults, so any offset will do.

use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

macro_rules! hint {
    ($x86:literal, $arm:literal, $word:ident, $offset:ident) => {{
        let _address = $word.as_ptr().wrapping_byte_add($offset);
        #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
        // SAFETY: a prefetch changes no memory or register, and never faults.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            std::arch::asm!($x86, in(reg) _address, options(nostack, readonly, preserves_flags));
            #[cfg(target_arch = "aarch64")]
            std::arch::asm!($arm, in(reg) _address, options(nostack, readonly, preserves_flags));
        }
    }};
}

/// The line `offset` bytes on from `word` will be read.
#[inline(always)]
pub fn prefetch_to_read(word: &AtomicU64, offset: usize) {
    hint!("prefetcht0 [{}]", "prfm pldl1keep, [{}]", word, offset);
}

/// The line `offset` bytes on from `word` will be written.
#[inline(always)]
pub fn prefetch_to_write(word: &AtomicU64, offset: usize) {
    hint!("prefetchw [{}]", "prfm pstl1keep, [{}]", word, offset);
}

/// Does nothing on a CPU that has no quick way to.
///
/// # Safety
///
/// The `len` bytes from `start` must be mapped.
#[inline]
pub unsafe fn evict(_start: NonNull<u8>, _len: usize) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{__cpuid, __cpuid_count};
        #[allow(unused_unsafe, reason = "older compilers ask for it")]
        static HAS_CLFLUSHOPT: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
            // SAFETY: every 64-bit CPU has the instruction.
            unsafe { __cpuid(0).eax >= 7 && __cpuid_count(7, 0).ebx & 1 << 23 != 0 }
        });
        for line in (0..if *HAS_CLFLUSHOPT { _len } else { 0 }).step_by(64) {
            let address = _start.as_ptr().wrapping_add(line);
            // SAFETY: the CPU has the instruction, the line is mapped, and no byte changes.
            unsafe {
                std::arch::asm!("clflushopt [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
            }
        }
    }
}
