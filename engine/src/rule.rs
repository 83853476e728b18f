//! Conditions on a record's fields. The hub's reports and a nucleus's filter run the same ones.

use std::ops::{Bound, RangeBounds};

use serde::{Deserialize, Serialize};

use crate::record::{Field, Record, UserField, Value};

/// A standard field or a user-defined one.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Source {
    Standard(#[serde(with = "by_name")] Field),
    User(String, UserField),
}

impl Source {
    /// A number, or a time or duration in nanoseconds.
    #[inline(always)]
    pub fn integer(&self, record: &Record<'_>) -> u64 {
        match self {
            Self::Standard(field) => record.integer(*field),
            Self::User(_, field) => field.get(record).to_integer().unwrap_or(0),
        }
    }

    pub fn text<'a>(&self, record: &Record<'a>) -> &'a [u8] {
        let value = match self {
            Self::Standard(field) => record.get(*field),
            Self::User(_, field) => field.get(record),
        };
        if let Value::Text(text) = value { text } else { &[] }
    }
}

impl Source {
    pub fn name(&self) -> &str {
        match self {
            Self::Standard(field) => field.name(),
            Self::User(name, _) => name,
        }
    }

    #[inline]
    pub fn kind(&self) -> crate::record::Kind {
        match self {
            Self::Standard(field) => field.kind(),
            Self::User(_, field) => field.kind(),
        }
    }

    pub fn buffer(&self) -> Option<crate::record::Buffer> {
        match self {
            Self::Standard(field) => field.buffer(),
            Self::User(..) => Some(crate::record::Buffer::User),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Pattern {
    Prefix(Vec<u8>),
    Between(Bound<Vec<u8>>, Bound<Vec<u8>>),
}

impl Pattern {
    fn matches(&self, text: &[u8]) -> bool {
        match self {
            Self::Prefix(prefix) => text.starts_with(prefix),
            Self::Between(low, high) => {
                let bounds = (low.as_ref().map(Vec::as_slice), high.as_ref().map(Vec::as_slice));
                RangeBounds::<[u8]>::contains(&bounds, text)
            }
        }
    }
}

/// The values that a rule names.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Values {
    /// Ranges, with both ends.
    Integers(Vec<(u64, u64)>),
    Texts(Vec<Pattern>),
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Rule {
    pub source: Source,
    pub values: Values,
    /// Whether it wants every value but those.
    pub is_negated: bool,
}

impl Rule {
    #[inline(always)]
    fn holds(&self, record: &Record<'_>) -> bool {
        let is_named = match &self.values {
            Values::Integers(ranges) => {
                let value = self.source.integer(record);
                ranges.iter().any(|&(low, high)| low <= value && value <= high)
            }
            Values::Texts(patterns) => {
                let text = self.source.text(record);
                patterns.iter().any(|pattern| pattern.matches(text))
            }
        };
        is_named != self.is_negated
    }
}

#[inline(always)]
pub fn all_hold(rules: &[Rule], record: &Record<'_>) -> bool {
    rules.is_empty() || rules.iter().all(|rule| rule.holds(record))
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
