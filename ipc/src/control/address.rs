//! What a target is known by.

use std::fmt;
use std::str::FromStr;

use crate::abi::Naming;
use crate::error::{Error, Result};

/// A target's ID or name, for a program that takes either. Digits parse as an ID.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Address {
    /// From 1 to 65535.
    Id(u16),
    /// Up to 255 bytes, not all digits, with no control character.
    Name(String),
}

impl Address {
    /// The ID, or 0 for a name.
    pub fn id(&self) -> u16 {
        if let Self::Id(id) = self { *id } else { 0 }
    }

    /// The name, unless it is an ID.
    pub fn name(&self) -> Option<&str> {
        if let Self::Name(name) = self { Some(name) } else { None }
    }

    pub(crate) fn of(id: u16, name: Option<&str>) -> Self {
        name.map_or(Self::Id(id), Self::from)
    }
}

impl From<u16> for Address {
    fn from(id: u16) -> Self {
        Self::Id(id)
    }
}

impl From<&str> for Address {
    /// As it parses. A fault shows when it is used.
    fn from(text: &str) -> Self {
        text.parse().unwrap_or_else(|_| Self::Name(text.into()))
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let digits = text.strip_prefix('+').unwrap_or(text);
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return Naming::new(text, false).map(|_| Self::Name(text.into()));
        }
        let id = text.parse().ok().filter(|&id| id != 0).map(Self::Id);
        id.ok_or_else(|| Error::Invalid(format!("the ID is {text}, but must be from 1 to 65535")))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}
