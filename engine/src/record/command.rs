//! Builds a record and writes it in place.

use std::fmt;
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use zerocopy::IntoBytes;

use super::field::{Kind, Place};
use super::layout::{Fixed, PADDING, command_type_index, given, unpadded};
use super::value::{DAY_NANOS, HOUR_NANOS};
use super::{Buffer, FIXED_LEN, Field, MAX_LEN, Record, RecordError, Value, ValueError};

const MAX_NUCID: u64 = 65_000;

/// The description of one command, kept in its encoded form so that writing it
/// is a plain copy.
///
/// Reuse one value: it allocates only when its buffers outgrow all earlier ones.
/// The common fields have typed setters, and [`set`](Self::set) reaches them all.
/// A setter that fails changes nothing.
#[derive(Clone)]
pub struct Command {
    fixed: Fixed,
    buffers: Vec<u8>,
}

impl Command {
    /// A command with every number zero and every text empty. Its times and durations read as
    /// zero too, but reports leave them out until they are set.
    pub fn new() -> Self {
        Self { fixed: Fixed::blank(), buffers: Vec::new() }
    }

    /// Makes this command as new, but keeps its memory.
    #[inline]
    pub fn clear(&mut self) {
        self.fixed = Fixed::blank();
        self.buffers.clear();
    }

    /// Reads this command's fields.
    #[inline]
    pub fn as_record(&self) -> Record<'_> {
        Record::from_private_parts(&self.fixed, &self.buffers)
    }

    /// The length of the record in bytes, from [`FIXED_LEN`] to [`MAX_LEN`].
    #[inline]
    pub fn encoded_len(&self) -> usize {
        FIXED_LEN + self.buffers.len()
    }

    /// Overwrites all of the first [`encoded_len`](Self::encoded_len) bytes of
    /// `bytes` with the record.
    ///
    /// # Errors
    /// If `bytes` is shorter than that. Nothing is written then.
    #[inline]
    pub fn write_to(&self, bytes: &mut [u8]) -> Result<(), RecordError> {
        let needed = self.encoded_len();
        let too_short = RecordError::TooShort { needed, available: bytes.len() };
        let record = bytes.get_mut(..needed).ok_or(too_short)?;
        let (fixed, buffers) = record.split_at_mut(FIXED_LEN);
        fixed.copy_from_slice(self.fixed.as_bytes());
        buffers.copy_from_slice(&self.buffers);
        Ok(())
    }

    pub(super) fn fixed_mut(&mut self) -> &mut Fixed {
        &mut self.fixed
    }

    /// The user area, grown with zeros to at least `len` bytes.
    pub(super) fn user_area(&mut self, len: usize) -> Result<&mut [u8], ValueError> {
        let area = Buffer::User.range(&self.fixed.buffer_lengths);
        if area.len() < len {
            check_record_len(Buffer::User, FIXED_LEN + area.start + len)?;
            self.buffers.resize(area.start + len, 0);
            self.fixed.buffer_lengths[Buffer::User as usize].set(len as u16);
        }
        Ok(&mut self.buffers[area.start..])
    }

    /// Runs `work`, and sets STRTTIME and ADADURA from it. It reads a clock three times.
    #[inline]
    pub fn time<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let (start, started) = (SystemTime::now(), Instant::now());
        let outcome = work();
        self.set_processing_time(started.elapsed());
        self.fixed.start_time.set(Value::Time(start).to_integer().unwrap_or(0));
        self.fixed.given &= !given::NO_START_TIME;
        outcome
    }

    /// Sets CMD, the command code, such as `*b"L3"`.
    #[inline]
    pub fn set_code(&mut self, code: [u8; 2]) -> &mut Self {
        self.fixed.code = code;
        self
    }

    /// Sets FILE, the file number.
    #[inline]
    pub fn set_file(&mut self, file: u32) -> &mut Self {
        self.fixed.file.set(file);
        self
    }

    /// Sets ISN, the number of the database record.
    #[inline]
    pub fn set_isn(&mut self, isn: u64) -> &mut Self {
        self.fixed.isn.set(isn);
        self
    }

    /// Sets RSP and RSPSUB, the response code and its subcode.
    #[inline]
    pub fn set_response(&mut self, response: u16, subcode: u16) -> &mut Self {
        self.fixed.response.set(response);
        self.fixed.subcode.set(subcode);
        self
    }

    /// Sets THREAD, the thread that ran the command.
    #[inline]
    pub fn set_thread(&mut self, thread: u16) -> &mut Self {
        self.fixed.thread.set(thread);
        self
    }

    /// Sets ASSOIO, DATAIO and WORKIO, the counts of index, data and work I/Os.
    #[inline]
    pub fn set_ios(&mut self, associator: u32, data: u32, work: u32) -> &mut Self {
        self.fixed.associator_ios.set(associator);
        self.fixed.data_ios.set(data);
        self.fixed.work_ios.set(work);
        self
    }

    /// Sets ADADURA, the time spent processing. It saturates at 584 years.
    #[inline]
    pub fn set_processing_time(&mut self, duration: Duration) -> &mut Self {
        self.fixed.processing_time.set(saturating_nanos(duration));
        self.fixed.given &= !given::NO_PROCESSING_TIME;
        self
    }

    /// Sets CQDURA, the time spent queued. It saturates at 584 years.
    #[inline]
    pub fn set_queue_time(&mut self, duration: Duration) -> &mut Self {
        self.fixed.queue_time.set(saturating_nanos(duration));
        self.fixed.given &= !given::NO_QUEUE_TIME;
        self
    }

    /// Sets CMDRESP, which otherwise reads as TOTDURA. It saturates at 584 years.
    #[inline]
    pub fn set_response_time(&mut self, duration: Duration) -> &mut Self {
        self.fixed.response_time.set(saturating_nanos(duration));
        self.fixed.given |= given::RESPONSE_TIME;
        self
    }

    /// Sets STRTTIME, when the command arrived.
    ///
    /// # Errors
    /// If the time is before 1970 or after July 2554.
    pub fn set_start_time(&mut self, time: SystemTime) -> Result<&mut Self, ValueError> {
        self.set(Field::StartTime, Value::Time(time))
    }

    /// Sets FILENAME.
    ///
    /// # Errors
    /// If the name is longer than 32 bytes.
    pub fn set_file_name(&mut self, name: &str) -> Result<&mut Self, ValueError> {
        self.set(Field::FileName, Value::Text(name.as_bytes()))
    }

    /// Sets JOBNAME.
    ///
    /// # Errors
    /// If the name is longer than 16 bytes.
    pub fn set_job_name(&mut self, name: &str) -> Result<&mut Self, ValueError> {
        self.set(Field::JobName, Value::Text(name.as_bytes()))
    }

    /// Sets TPUSERID.
    ///
    /// # Errors
    /// If the ID is longer than 32 bytes.
    pub fn set_user_id(&mut self, id: &str) -> Result<&mut Self, ValueError> {
        self.set(Field::UserId, Value::Text(id.as_bytes()))
    }

    /// Replaces a buffer.
    ///
    /// # Errors
    /// If the record would be longer than [`MAX_LEN`].
    pub fn set_buffer(&mut self, buffer: Buffer, bytes: &[u8]) -> Result<&mut Self, ValueError> {
        let old = buffer.range(&self.fixed.buffer_lengths);
        check_record_len(buffer, self.encoded_len() - old.len() + bytes.len())?;
        if old.end == self.buffers.len() {
            self.buffers.truncate(old.start);
            self.buffers.extend_from_slice(bytes);
        } else {
            self.buffers.splice(old, bytes.iter().copied());
        }
        self.fixed.buffer_lengths[buffer as usize].set(bytes.len() as u16);
        Ok(self)
    }

    /// Sets any field.
    ///
    /// A computed field moves one of its parts, so set the others first:
    /// TOTDURA moves ADADURA, IOS moves DATAIO, and ENDTIME, DATE and HOUR move
    /// STRTTIME.
    ///
    /// # Errors
    /// If the value is of the wrong kind, out of range, or too long. Text is
    /// never cut.
    pub fn set(&mut self, field: Field, value: Value<'_>) -> Result<&mut Self, ValueError> {
        let (wanted, found) = (field.kind(), Kind::of(value));
        let outcome = match (field.place(), value, value.to_integer()) {
            _ if found != wanted => {
                Err(format!("takes a Value::{wanted:?}, not a Value::{found:?}"))
            }
            (Place::Buffer(buffer), Value::Text(bytes), _) => {
                return self.set_buffer(buffer, bytes);
            }
            (Place::Fixed(range), Value::Text(text), _) => self.store_text(field, range, text),
            (_, Value::Text(name), _) => self.store_command_type(name),
            (Place::Fixed(range), _, Some(integer)) => self.store_integer(field, range, integer),
            (_, _, Some(integer)) => self.store_computed(field, integer),
            (_, Value::Duration(_), None) => Err("is longer than the limit of 584 years".into()),
            (_, _, None) => Err("is not between 1970 and July 2554".into()),
        };
        outcome.map(|()| self).map_err(|cause| ValueError::new(field, cause))
    }

    fn store_text(&mut self, field: Field, range: Range<usize>, text: &[u8]) -> Result<(), String> {
        let text = unpadded(text);
        let (len, limit) = (text.len(), range.len());
        if len > limit {
            return Err(format!("is {len} bytes long, but the limit is {limit}"));
        }
        if field == Field::Code && len == 1 {
            return Err("a command code has two characters".into());
        }
        let (used, padding) = self.fixed.as_mut_bytes()[range].split_at_mut(len);
        used.copy_from_slice(text);
        padding.fill(PADDING);
        if field == Field::JobNumber && len > 0 && unpadded(&self.fixed.job_id.kind).is_empty() {
            self.fixed.job_id.kind = *b"JOB";
        }
        Ok(())
    }

    fn store_command_type(&mut self, name: &[u8]) -> Result<(), String> {
        self.fixed.command_type = command_type_index(name)?;
        Ok(())
    }

    fn store_integer(
        &mut self,
        field: Field,
        range: Range<usize>,
        integer: u64,
    ) -> Result<(), String> {
        let width = range.len();
        let limit = match field {
            Field::Nucid => MAX_NUCID,
            Field::TransactionCount => 1,
            _ => u64::MAX >> (64 - 8 * width),
        };
        check_limit(integer, limit)?;
        self.fixed.as_mut_bytes()[range].copy_from_slice(&integer.to_le_bytes()[..width]);
        self.fixed.given |= match field {
            Field::Sequence => given::SEQUENCE,
            Field::Dbid => given::DBID,
            Field::Nucid => given::NUCID,
            Field::ResponseTime => given::RESPONSE_TIME,
            _ => 0,
        };
        self.fixed.given &= !match field {
            Field::ProcessingTime => given::NO_PROCESSING_TIME,
            Field::QueueTime => given::NO_QUEUE_TIME,
            Field::StartTime => given::NO_START_TIME,
            _ => 0,
        };
        Ok(())
    }

    fn store_computed(&mut self, field: Field, integer: u64) -> Result<(), String> {
        let record = self.as_record();
        let current = |field| record.integer(field);
        let start = current(Field::StartTime);
        let (part, moved, cause) = match field {
            Field::TotalTime => {
                let rest = integer.checked_sub(current(Field::QueueTime));
                (Field::ProcessingTime, rest, "is less than CQDURA")
            }
            Field::Ios => {
                let rest = integer.checked_sub(current(Field::Ios) - current(Field::DataIos));
                (Field::DataIos, rest, "is less than ASSOIO plus WORKIO")
            }
            Field::EndTime => {
                let start = integer.checked_sub(current(Field::TotalTime));
                (Field::StartTime, start, "puts STRTTIME before 1970")
            }
            Field::Date => {
                let start = (integer - integer % DAY_NANOS).checked_add(start % DAY_NANOS);
                (Field::StartTime, start, "puts STRTTIME after July 2554")
            }
            Field::Hour => {
                check_limit(integer, 23)?;
                let time_of_day = integer * HOUR_NANOS + start % HOUR_NANOS;
                let start = current(Field::Date).checked_add(time_of_day);
                (Field::StartTime, start, "puts STRTTIME after July 2554")
            }
            _ if integer == current(field) => return Ok(()),
            _ => return Err("is always 1, because a record describes one command".into()),
        };
        let value = part.kind().value_of(moved.ok_or(cause)?);
        self.set(part, value).map(drop).map_err(|error| error.cause)
    }
}

fn check_record_len(changed: Buffer, len: usize) -> Result<(), ValueError> {
    if len <= MAX_LEN {
        return Ok(());
    }
    let field = Field::ALL.iter().find(|field| field.buffer() == Some(changed));
    Err(ValueError::new(
        *field.expect("every buffer has a field"),
        format!("the record would be {len} bytes long, but the limit is {MAX_LEN}"),
    ))
}

fn check_limit(integer: u64, limit: u64) -> Result<(), String> {
    if integer > limit {
        return Err(format!("is more than the limit of {limit}"));
    }
    Ok(())
}

#[inline]
fn saturating_nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Default for Command {
    fn default() -> Self {
        Self::new()
    }
}

impl PartialEq for Command {
    fn eq(&self, other: &Self) -> bool {
        self.fixed.as_bytes() == other.fixed.as_bytes() && self.buffers == other.buffers
    }
}

impl Eq for Command {}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Command").field(&self.as_record()).finish()
    }
}
