//! Asking for a cache line before it is needed. A hint never faults, so any offset will do.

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
