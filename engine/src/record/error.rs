//! What can go wrong with a record or one of its values.

use super::{Field, MAX_LEN};

/// Bytes that do not hold a record, or cannot take one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    /// The bytes do not start as a log record does.
    #[error("the message is not a log record")]
    NotARecord,
    /// The record was written with another layout.
    #[error(
        "the log record has layout version {found}, but this program reads version {supported}"
    )]
    Version {
        /// The record's version.
        found: u16,
        /// The version that this build reads.
        supported: u16,
    },
    /// The slice is shorter than the record.
    #[error("the log record needs {needed} bytes, but there are only {available}")]
    TooShort {
        /// The record's length.
        needed: usize,
        /// The slice's length.
        available: usize,
    },
    /// The record's buffer lengths add up to more than [`MAX_LEN`].
    #[error("the log record claims {claimed} bytes, but the limit is {MAX_LEN}")]
    TooLong {
        /// The length that the record gives for itself.
        claimed: usize,
    },
}

/// A value that its field cannot hold. The message names the field and the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {cause}")]
pub struct ValueError {
    field: Field,
    pub(crate) cause: String,
}

impl ValueError {
    #[cold]
    pub(crate) fn new(field: Field, cause: impl Into<String>) -> Self {
        Self { field, cause: cause.into() }
    }

    /// The field that refused the value.
    pub fn field(&self) -> Field {
        self.field
    }
}
