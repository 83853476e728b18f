//! What a report or a rule reads from a record.

use std::cell::RefCell;

use serde::{Deserialize, Serialize};

use crate::record::{Buffer, Field, Kind, Record, UserField, Value, statement};

/// A field. Only the first two kinds are ever sent to a nucleus.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Source {
    Standard(#[serde(with = "by_name")] Field),
    User(String, UserField),
    /// RB, normalised.
    Statement,
    /// CID, where a PostgreSQL log puts it.
    SqlState,
    /// STRTTIME, rounded down to a minute.
    Minute,
    /// The same, to so many seconds.
    Interval(u32),
}

thread_local! {
    static STATEMENT: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

impl Source {
    /// A number, or a time or duration in nanoseconds.
    #[inline(always)]
    pub fn integer(&self, record: &Record<'_>) -> u64 {
        if let Self::Standard(field) = self { record.integer(*field) } else { self.derive(record) }
    }

    fn derive(&self, record: &Record<'_>) -> u64 {
        let nanos = 1_000_000_000
            * match self {
                Self::User(_, field) => return field.get(record).to_integer().unwrap_or(0),
                Self::Interval(seconds) => u64::from(*seconds).max(1),
                _ => 60,
            };
        record.integer(Field::StartTime) / nanos * nanos
    }

    /// Whether the record has no value for it.
    #[inline(always)]
    pub fn is_absent(&self, record: &Record<'_>) -> bool {
        match self {
            Self::Standard(field) => record.lacks(*field),
            Self::Minute | Self::Interval(_) => record.lacks(Field::StartTime),
            _ => false,
        }
    }

    pub fn with_text<T>(&self, record: &Record<'_>, read: impl FnOnce(&[u8]) -> T) -> T {
        let value = match self {
            Self::Standard(field) => record.get(*field),
            Self::User(_, field) => field.get(record),
            Self::SqlState => record.get(Field::CommandId),
            Self::Statement => {
                return STATEMENT.with_borrow_mut(|text| {
                    statement::normalise(record.buffer(Buffer::Record), text);
                    read(text)
                });
            }
            Self::Minute | Self::Interval(_) => Value::Text(&[]),
        };
        read(if let Value::Text(text) = value { text } else { &[] })
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Standard(field) => field.name(),
            Self::User(name, _) => name,
            Self::Statement => "STATEMENT",
            Self::SqlState => "SQLSTATE",
            Self::Minute => "MINUTE",
            Self::Interval(_) => "INTERVAL",
        }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        match self {
            Self::Standard(field) => field.kind(),
            Self::User(_, field) => field.kind(),
            Self::Statement | Self::SqlState => Kind::Text,
            Self::Minute | Self::Interval(_) => Kind::Time,
        }
    }

    pub fn buffer(&self) -> Option<Buffer> {
        match self {
            Self::Standard(field) => field.buffer(),
            Self::User(..) => Some(Buffer::User),
            Self::Statement => Some(Buffer::Record),
            _ => None,
        }
    }

    /// A standard field whose values are written as this one's are.
    pub fn written_like(&self) -> Field {
        match (self, self.kind()) {
            (Self::Standard(field), _) => *field,
            (_, Kind::Text) => Field::RecordBuffer,
            (_, Kind::Time) => Field::StartTime,
            _ => Field::Isn,
        }
    }
}

mod by_name {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::record::Field;

    pub fn serialize<S: Serializer>(field: &Field, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(field.name())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Field, D::Error> {
        Field::from_name(&String::deserialize(from)?)
            .ok_or_else(|| D::Error::custom("no such field"))
    }
}
