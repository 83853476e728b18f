//! The bytes of a log record. Any change here needs a new [`VERSION`].
//!
//! ```text
//! 0        24          128          368                              <= 65,535
//! | header | hot fields | other fields | FB | RB | SB | VB | IB | MB | user area |
//! ```
//!
//! Integers are little-endian, times and durations are nanoseconds, and text
//! is padded with blanks. All that the summary by file reads lies in the first
//! 128 bytes, so it fetches as few cache lines as it can from the sender's core.

use std::mem::offset_of;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

/// The layout version that this build writes and reads.
pub const VERSION: u16 = 1;
/// The length of the fixed part, and so of the shortest record, in bytes.
pub const FIXED_LEN: usize = 368;
/// The length of the longest record, buffers included, in bytes.
pub const MAX_LEN: usize = 65_535;

pub(super) const MAGIC: [u8; 4] = *b"XMLR";
pub(super) const PADDING: u8 = b' ';
pub(super) const BUFFER_COUNT: usize = 7;
/// CMDTYPE is stored as an index into this list.
pub(super) const COMMAND_TYPES: [&str; 4] = ["", "SIMPLE", "COMPLEX", "UPDATE"];

pub(super) fn command_type_index(name: &[u8]) -> Result<u8, &'static str> {
    let is_named = |known: &&str| known.as_bytes().eq_ignore_ascii_case(name);
    let index = COMMAND_TYPES.iter().position(is_named);
    index.map(|index| index as u8).ok_or("must be SIMPLE, COMPLEX or UPDATE")
}

/// Bits of [`Fixed::given`], for the fields where "absent" differs from zero.
pub(super) mod given {
    pub const SEQUENCE: u8 = 1;
    pub const DBID: u8 = 2;
    pub const NUCID: u8 = 4;
    pub const RESPONSE_TIME: u8 = 8;
    // These mark absence, as a record that has none of them has all three values.
    pub const NO_PROCESSING_TIME: u8 = 16;
    pub const NO_QUEUE_TIME: u8 = 32;
    pub const NO_START_TIME: u8 = 64;
    pub const NO_DURATION: u8 = NO_PROCESSING_TIME | NO_QUEUE_TIME;
}

/// A variable-length part of a record, in the order in which they are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Buffer {
    /// FB, the format buffer.
    Format,
    /// RB, the record buffer.
    Record,
    /// SB, the search buffer.
    Search,
    /// VB, the value buffer.
    Value,
    /// IB, the ISN buffer.
    Isn,
    /// MB, the multifetch buffer.
    Multifetch,
    /// The area that holds user-defined fields.
    User,
}

impl Buffer {
    /// Where this buffer lies in the bytes that follow the fixed part.
    #[inline]
    pub(super) fn range(self, lengths: &[U16; BUFFER_COUNT]) -> std::ops::Range<usize> {
        let start = total_len(&lengths[..self as usize]);
        start..start + usize::from(lengths[self as usize].get())
    }
}

#[inline]
pub(super) fn total_len(lengths: &[U16]) -> usize {
    lengths.iter().map(|len| usize::from(len.get())).sum()
}

/// A text field without its padding.
pub(crate) fn unpadded(mut text: &[u8]) -> &[u8] {
    while let [rest @ .., PADDING] = text {
        text = rest;
    }
    text
}

/// JOBID, which contains JOBNUM.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct JobId {
    pub kind: [u8; 3],
    pub number: [u8; 5],
}

/// CQEUID, which contains CPUID, VMID, OPSYSID and UBUID.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct CallerId {
    pub cpu: [u8; 8],
    pub vm: [u8; 8],
    pub address_space: [u8; 4],
    pub user_block: [u8; 8],
}

#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Fixed {
    // The magic and the version keep their places in every version.
    pub magic: [u8; 4],
    pub version: U16,
    pub given: u8,
    pub command_type: u8,
    pub buffer_lengths: [U16; BUFFER_COUNT],
    pub thread: U16,

    pub sequence: U64,
    pub start_time: U64,
    pub processing_time: U64,
    pub queue_time: U64,
    pub response_time: U64,
    pub associator_ios: U32,
    pub data_ios: U32,
    pub work_ios: U32,
    pub dbid: U16,
    pub nucid: U16,
    pub file: U32,
    pub file_name: [u8; 32],
    pub code: [u8; 2],
    pub response: U16,
    pub subcode: U16,
    pub transaction_count: u8,
    pub job_class: [u8; 1],
    pub user_number: U32,

    pub isn: U64,
    pub isn_quantity: U64,
    pub job_name: [u8; 16],
    pub job_id: JobId,
    pub user_id: [u8; 32],
    pub account: [u8; 16],
    pub calling_program: [u8; 16],
    pub security_user: [u8; 16],
    pub security_group: [u8; 8],
    pub command_id: [u8; 8],
    pub terminal_name: [u8; 8],
    pub step_name: [u8; 8],
    pub et_id: [u8; 8],
    pub terminal_id: [u8; 8],
    pub transaction_name: [u8; 8],
    pub transaction_id: [u8; 8],
    pub unit_of_work: [u8; 8],
    pub user_type: [u8; 8],
    pub natural_program: [u8; 8],
    pub caller_id: CallerId,
    /// The buffers that a command log has cut, or does not keep.
    pub cut_by_log: u8,
    pub reserved: [u8; 3],
}

const _: () = {
    assert!(size_of::<Fixed>() == FIXED_LEN);
    assert!(align_of::<Fixed>() == 1);
    assert!(offset_of!(Fixed, version) == 4);
    assert!(offset_of!(Fixed, sequence) == 24);
    assert!(offset_of!(Fixed, isn) == 128);
    assert!(Buffer::User as usize + 1 == BUFFER_COUNT);
};

impl Fixed {
    /// A record with every number zero, every text blank, and no times.
    #[inline]
    pub fn blank() -> Self {
        let mut fixed = Self::new_zeroed();
        fixed.magic = MAGIC;
        fixed.version.set(VERSION);
        fixed.given = given::NO_DURATION | given::NO_START_TIME;
        fixed.file_name.fill(PADDING);
        fixed.code.fill(PADDING);
        fixed.job_class.fill(PADDING);
        fixed.as_mut_bytes()[offset_of!(Self, job_name)..offset_of!(Self, cut_by_log)]
            .fill(PADDING);
        fixed
    }
}
