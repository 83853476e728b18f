//! The sizes and limits that the rest of the ABI is built on.

use crate::sys::scaled;

/// In the ID table and in every packet. It stays 1 while the ABI only grows.
pub const VERSION: u32 = 1;

pub const CQE_BYTES: usize = 192;
pub const CQE_HEADER_BYTES: usize = 32;
pub const INLINE_BYTES: usize = CQE_BYTES - CQE_HEADER_BYTES;
/// Payloads are packed into attached buffers in whole cache lines.
pub const GRANULE_BYTES: usize = 64;
pub const BUFFER_BYTES: usize = scaled(4096, 192);
pub const GRANULES_PER_BUFFER: u32 = (BUFFER_BYTES / GRANULE_BYTES) as u32;
pub const PAYLOAD_ALIGN: usize = 16;
pub const MARK_BYTES: usize = 16;

pub const MIN_ELEMENTS: u32 = scaled(20, 1) as u32;
pub const MAX_ELEMENTS: u32 = 32_767;
pub const MAX_BUFFERS: u32 = 262_144;
pub const MAX_CLIENTS: u32 = 8_192;

/// Just short of where a link's position wraps, so that every busy lane crosses it.
pub const FIRST_POSITION: u64 = (1 << 43) - 1024;

/// Words with different writers lie this far apart: CPUs prefetch lines in pairs.
pub const APART: usize = 128;

const _: () = assert!(CQE_HEADER_BYTES.is_multiple_of(PAYLOAD_ALIGN));
const _: () = assert!(CQE_BYTES.is_multiple_of(GRANULE_BYTES));
const _: () = assert!(INLINE_BYTES.is_multiple_of(PAYLOAD_ALIGN));

/// So many `bits` of `word`.
#[inline]
pub const fn field(word: u64, first_bit: u32, bits: u32) -> u32 {
    ((word >> first_bit) & ((1 << bits) - 1)) as u32
}

/// CT=60, in the mainframe's units of 1.048576 s.
pub const DEFAULT_TIMEOUT: std::time::Duration = std::time::Duration::from_micros(60 << 20);
