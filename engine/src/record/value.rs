//! The value of any field.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub(super) const HOUR_NANOS: u64 = 3_600 * 1_000_000_000;
pub(crate) const DAY_NANOS: u64 = 24 * HOUR_NANOS;

/// The value of a [`Field`](super::Field). A field always has the same variant,
/// and two values of one field compare in their natural order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Value<'a> {
    /// A whole number.
    Number(u64),
    /// A length of time.
    Duration(Duration),
    /// An instant.
    Time(SystemTime),
    /// A day, as its first instant in UTC.
    Date(SystemTime),
    /// Text without its padding, or a buffer. It need not be UTF-8.
    Text(&'a [u8]),
}

impl Value<'_> {
    /// The integer that stands for this value in a record, if there is one.
    pub(crate) fn to_integer(self) -> Option<u64> {
        let duration = match self {
            Self::Number(number) => return Some(number),
            Self::Duration(duration) => duration,
            Self::Time(time) | Self::Date(time) => time.duration_since(UNIX_EPOCH).ok()?,
            Self::Text(_) => return None,
        };
        duration.as_nanos().try_into().ok()
    }
}
