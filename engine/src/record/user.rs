//! User-defined fields: named slices of a record's user area.

use serde::{Deserialize, Serialize};

use super::field::Kind;
use super::layout::{PADDING, unpadded};
use super::{Buffer, Command, Field, Record, Value, ValueError};

/// A slice of the user area. Reports know it by a `FIELD` statement that names the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct UserField {
    offset: u16,
    len: u16,
    is_number: bool,
}

impl UserField {
    /// Text, padded with blanks.
    pub const fn text(offset: u16, len: u16) -> Self {
        Self { offset, len, is_number: false }
    }

    /// An unsigned little-endian number.
    ///
    /// # Panics
    /// If `len` is not from 1 to 8.
    pub const fn number(offset: u16, len: u16) -> Self {
        assert!(matches!(len, 1..=8), "a number has from 1 to 8 bytes");
        Self { offset, len, is_number: true }
    }

    /// Its value. What lies beyond the record's user area reads as zero or empty.
    pub fn get<'a>(&self, record: &Record<'a>) -> Value<'a> {
        let area = record.buffer(Buffer::User).get(self.offset.into()..).unwrap_or_default();
        let bytes = &area[..area.len().min(self.len.into())];
        if self.is_number {
            Value::Number(bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
        } else {
            // An area grows with zeros.
            Value::Text(unpadded(
                &bytes[..bytes.iter().rposition(|&b| b != 0).map_or(0, |i| i + 1)],
            ))
        }
    }

    pub(crate) fn kind(&self) -> Kind {
        if self.is_number { Kind::Number } else { Kind::Text }
    }
}

impl Command {
    /// Sets a user-defined field, and makes the user area long enough for it.
    ///
    /// # Errors
    /// If the value is of the wrong kind, or does not fit.
    pub fn set_user_field(
        &mut self,
        field: UserField,
        value: Value<'_>,
    ) -> Result<&mut Self, ValueError> {
        let (offset, len) = (usize::from(field.offset), usize::from(field.len));
        let refuse = |cause: String| Err(ValueError::new(Field::UserArea, cause));
        let number;
        let bytes = match value {
            Value::Text(text) if !field.is_number => unpadded(text),
            Value::Number(value) if field.is_number => {
                number = value.to_le_bytes();
                &number[..len.max(8 - value.leading_zeros() as usize / 8)]
            }
            _ => return refuse(format!("the field takes a Value::{:?}", field.kind())),
        };
        if bytes.len() > len {
            return refuse(format!(
                "the value needs {} bytes, but the field has {len}",
                bytes.len()
            ));
        }
        let (used, rest) = self.user_area(offset + len)?[offset..][..len].split_at_mut(bytes.len());
        used.copy_from_slice(bytes);
        rest.fill(PADDING);
        Ok(self)
    }
}
