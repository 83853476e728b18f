//! What a target or a topic says that its messages are.

use std::fmt;

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::entry::printable;
use crate::error::{Error, Result};

/// What a registration has room for.
const TYPE_BYTES: usize = 64;

/// A codec, and after a space any name. It is padded with zeros, and all zeros if none is stated.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct MessageType([u8; TYPE_BYTES]);

impl MessageType {
    /// Refuses a text that is not allowed.
    pub fn new(text: Option<&str>) -> Result<Self> {
        let mut stated = Self::default();
        let Some(text) = text.map(str::trim) else { return Ok(stated) };
        let fault = match stated.0.get_mut(..text.len()) {
            None => "is longer than 64 bytes, with its codec",
            Some([]) => "is empty",
            Some(_) if text.contains(char::is_control) => "has a control character",
            Some(bytes) => {
                bytes.copy_from_slice(text.as_bytes());
                return Ok(stated);
            }
        };
        let shown = String::from_iter(text.chars().take(80));
        Err(Error::Invalid(format!("the message type {shown:?} {fault}")))
    }

    /// Whether there is any.
    pub fn is_stated(&self) -> bool {
        self.0[0] != 0
    }

    /// Safe to print.
    pub fn text(&self) -> Option<String> {
        self.is_stated().then(|| printable(&self.0))
    }

    /// A codec alone agrees with any name.
    pub fn agrees_with(&self, other: &Self) -> bool {
        let [own, other] = [self, other].map(|one| one.text().unwrap_or_default());
        match (own.split_once(' '), other.split_once(' ')) {
            (Some((codec, _)), None) => codec == other,
            (None, Some((codec, _))) => codec == own,
            _ => own == other,
        }
    }
}

impl Default for MessageType {
    fn default() -> Self {
        Self::new_zeroed()
    }
}

impl fmt::Debug for MessageType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.text() {
            Some(text) => write!(f, "{text:?}"),
            None => f.write_str("no type"),
        }
    }
}
