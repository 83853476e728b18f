//! Reads a record where it lies.

use std::fmt;
use std::hint::black_box;

use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, IntoBytes};

use super::field::{Kind, Place};
use super::layout::{BUFFER_COUNT, COMMAND_TYPES, Fixed, MAGIC, given, total_len, unpadded};
use super::value::{DAY_NANOS, HOUR_NANOS};
use super::{Buffer, FIXED_LEN, Field, MAX_LEN, RecordError, VERSION, Value};

/// The offset and the mask of each field that is stored as an integer.
const STORED_INTEGERS: [(usize, u64); Field::ALL.len()] = {
    let (mut table, mut index) = ([(0, 0); Field::ALL.len()], 0);
    while index < table.len() {
        if let Place::Fixed(range) = Field::ALL[index].place()
            && !matches!(Field::ALL[index].kind(), Kind::Text)
        {
            table[index] = (range.start, u64::MAX >> (64 - 8 * (range.end - range.start)));
        }
        index += 1;
    }
    table
};

/// The bits of `given` that together tell that a field is absent.
const ABSENCE: [u8; Field::ALL.len()] = {
    let mut table = [0; Field::ALL.len()];
    table[Field::ProcessingTime as usize] = given::NO_PROCESSING_TIME;
    table[Field::QueueTime as usize] = given::NO_QUEUE_TIME;
    table[Field::TotalTime as usize] = given::NO_DURATION;
    table[Field::ResponseTime as usize] = given::NO_DURATION | given::RESPONSE_TIME;
    table[Field::StartTime as usize] = given::NO_START_TIME;
    table[Field::EndTime as usize] = given::NO_START_TIME;
    table[Field::Date as usize] = given::NO_START_TIME;
    table[Field::Hour as usize] = given::NO_START_TIME;
    table
};

/// A log record, borrowed from the bytes that hold it.
///
/// A sender that changes those bytes meanwhile can garble the values, but
/// cannot cause a panic or a read outside them.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub(super) fixed: &'a Fixed,
    pub(super) buffers: &'a [u8],
    /// A private, checked copy: the lengths in `fixed` are never read again.
    pub(super) lengths: [U16; BUFFER_COUNT],
}

impl<'a> Record<'a> {
    /// Reads the record at the start of `bytes`, which need no alignment.
    /// Bytes beyond [`encoded_len`](Self::encoded_len) are ignored.
    ///
    /// # Errors
    /// If the bytes are not a whole record of this [`VERSION`].
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, RecordError> {
        let too_short = |needed| RecordError::TooShort { needed, available: bytes.len() };
        // These come first because another version may have another length.
        let &[magic @ .., low, high] = bytes.first_chunk::<6>().ok_or(too_short(FIXED_LEN))?;
        if magic != MAGIC {
            return Err(RecordError::NotARecord);
        }
        let found = u16::from_le_bytes([low, high]);
        if found != VERSION {
            return Err(RecordError::Version { found, supported: VERSION });
        }

        let (fixed, rest) = Fixed::ref_from_prefix(bytes).map_err(|_| too_short(FIXED_LEN))?;
        let lengths = fixed.buffer_lengths;
        // Hidden from the compiler, which could otherwise drop the copy and read
        // the sender's bytes again between the check and the use.
        let buffers_len = black_box(total_len(&lengths));
        let claimed = FIXED_LEN + buffers_len;
        if claimed > MAX_LEN {
            return Err(RecordError::TooLong { claimed });
        }
        let buffers = rest.get(..buffers_len).ok_or(too_short(claimed))?;
        Ok(Self { fixed, buffers, lengths })
    }

    #[inline]
    pub(super) fn from_private_parts(fixed: &'a Fixed, buffers: &'a [u8]) -> Self {
        Self { fixed, buffers, lengths: fixed.buffer_lengths }
    }

    /// The record's length in bytes.
    #[inline]
    pub fn encoded_len(&self) -> usize {
        FIXED_LEN + self.buffers.len()
    }

    /// SEQ, the record's number in its nucleus.
    #[inline]
    pub fn sequence(&self) -> u64 {
        self.fixed.sequence.get()
    }

    /// DBID, the database.
    #[inline]
    pub fn dbid(&self) -> u16 {
        self.fixed.dbid.get()
    }

    /// NUCID, the cluster member.
    #[inline]
    pub fn nucid(&self) -> u16 {
        self.fixed.nucid.get()
    }

    /// A buffer's bytes; empty if it was not logged.
    #[inline]
    pub fn buffer(&self, buffer: Buffer) -> &'a [u8] {
        // Hidden for the same reason as in `parse`.
        let range = black_box(buffer.range(&self.lengths));
        self.buffers.get(range).unwrap_or_default()
    }

    /// The value of any field. One that was never set is zero or empty.
    #[inline]
    pub fn get(&self, field: Field) -> Value<'a> {
        match (field.place(), field.kind()) {
            (Place::Buffer(buffer), _) => Value::Text(self.buffer(buffer)),
            (Place::CommandType, _) => {
                let name = COMMAND_TYPES.get(usize::from(self.fixed.command_type));
                Value::Text(name.unwrap_or(&"").as_bytes())
            }
            (Place::Fixed(range), Kind::Text) => {
                Value::Text(unpadded(&self.fixed.as_bytes()[range]))
            }
            (_, kind) => kind.value_of(self.integer(field)),
        }
    }

    /// A number, or a time or duration in nanoseconds; zero for text.
    #[inline(always)]
    pub(crate) fn integer(&self, field: Field) -> u64 {
        let fixed = self.fixed;
        let start = || fixed.start_time.get();
        let total = || fixed.processing_time.get().saturating_add(fixed.queue_time.get());
        match field {
            Field::Commands => 1,
            Field::EndTime => start().saturating_add(total()),
            Field::Date => start() / DAY_NANOS * DAY_NANOS,
            Field::Hour => start() % DAY_NANOS / HOUR_NANOS,
            Field::TotalTime => total(),
            Field::ResponseTime if fixed.given & given::RESPONSE_TIME == 0 => total(),
            Field::Ios => {
                u64::from(fixed.associator_ios.get())
                    + u64::from(fixed.data_ios.get())
                    + u64::from(fixed.work_ios.get())
            }
            _ => {
                let (offset, mask) = STORED_INTEGERS[field as usize];
                self.word(offset) & mask
            }
        }
    }

    /// Whether a time or a duration was never set, or follows only from those that were not.
    #[inline(always)]
    pub(crate) fn lacks(&self, field: Field) -> bool {
        let signs = ABSENCE[field as usize];
        signs != 0 && (self.fixed.given ^ given::RESPONSE_TIME) & signs == signs
    }

    /// Eight bytes of the fixed part.
    #[inline(always)]
    pub(crate) fn word(&self, offset: usize) -> u64 {
        let bytes = self.fixed.as_bytes().get(offset..).and_then(|rest| rest.first_chunk());
        bytes.map_or(0, |&bytes| u64::from_le_bytes(bytes))
    }
}

/// Lists the fields that are neither zero nor empty.
impl fmt::Debug for Record<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Record");
        for &field in Field::ALL {
            match self.get(field) {
                Value::Text([]) => continue,
                Value::Text(text) => {
                    fields.field(field.name(), &format_args!("\"{}\"", text.escape_ascii()))
                }
                value if value.to_integer() == Some(0) => continue,
                value => fields.field(field.name(), &value),
            };
        }
        fields.finish()
    }
}
