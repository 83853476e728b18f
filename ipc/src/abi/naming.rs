//! A target's name, and what else svcd knows of it beyond its entry.
//!
//! A named target's entry has ID 0, and its token tells it from the others.

use std::fmt;

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::message_type::MessageType;
use crate::error::{Error, Result};

const MAX_NAME_BYTES: usize = 255;

/// A name, and whether its holder shares it.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Naming {
    len: u8,
    bytes: [u8; MAX_NAME_BYTES],
    is_member: u8,
    reserved: [u8; 7],
}

impl Naming {
    /// Refuses a name that is not allowed.
    pub fn new(name: &str, is_member: bool) -> Result<Self> {
        let fault = match name.len() {
            0 => "is empty",
            len if len > MAX_NAME_BYTES => "is longer than 255 bytes",
            _ if name.contains(char::is_control) => "has a control character",
            _ if name.bytes().all(|byte| byte.is_ascii_digit()) => "is all digits, like an ID",
            len => {
                let mut naming =
                    Self { len: len as u8, is_member: is_member.into(), ..Self::new_zeroed() };
                naming.bytes[..len].copy_from_slice(name.as_bytes());
                return Ok(naming);
            }
        };
        let shown = String::from_iter(name.chars().take(64));
        Err(Error::Invalid(format!("the name {shown:?} {fault}")))
    }

    /// `None` for a numbered target, and for a peer's garbage.
    pub fn name(&self) -> Option<&str> {
        let name = std::str::from_utf8(&self.bytes[..self.len.into()]).ok()?;
        Self::new(name, false).ok().map(|_| name)
    }

    /// Whether others can have the same name.
    pub fn is_member(&self) -> bool {
        self.is_member != 0
    }
}

impl Default for Naming {
    fn default() -> Self {
        Self::new_zeroed()
    }
}

impl fmt::Debug for Naming {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Naming").field(&self.name()).field(&self.is_member()).finish()
    }
}

/// What a row of the ID table has no room for.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Details {
    /// That of its entry.
    pub token: u64,
    /// Of the calls and posts that it has received since this svcd first saw it.
    pub bytes: u64,
    /// The calls and posts that its handler has failed, likewise.
    pub failures: u64,
    /// How long its oldest message has waited for it, in milliseconds.
    pub oldest_ms: u32,
    /// 1 if it has work, and has finished none for a while.
    pub is_stalled: u32,
    /// Zeros for a numbered target.
    pub naming: Naming,
    /// From its board.
    pub message_type: MessageType,
}

/// What svcd tells a member's clients, on its board: that it is stalled (1 bit), and a value that
/// changes whenever a member joins or leaves (63).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Roster(pub u64);

impl Roster {
    /// For the members with these tokens.
    pub fn of(tokens: impl IntoIterator<Item = u64>) -> Self {
        Self(tokens.into_iter().fold(0, |all, token| all ^ token) & !1)
    }

    /// The same members.
    #[inline]
    pub fn with_stalled(self, is_stalled: bool) -> Self {
        Self(self.0 & !1 | u64::from(is_stalled))
    }

    /// Whether the member has work, and has finished none for a while.
    #[inline]
    pub fn is_stalled(self) -> bool {
        self.0 & 1 != 0
    }
}
