//! Conditions on a record's fields. The hub's reports and a nucleus's filter run the same ones.

use std::ops::{Bound, RangeBounds};

use serde::{Deserialize, Serialize};

use crate::record::Record;
use crate::source::Source;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Pattern {
    Prefix(Vec<u8>),
    Between(Bound<Vec<u8>>, Bound<Vec<u8>>),
    /// The text before, between and after the stars.
    Wildcards(Vec<Vec<u8>>),
}

impl Pattern {
    fn matches(&self, text: &[u8]) -> bool {
        match self {
            Self::Prefix(prefix) => text.starts_with(prefix),
            Self::Between(low, high) => {
                let bounds = (low.as_ref().map(Vec::as_slice), high.as_ref().map(Vec::as_slice));
                RangeBounds::<[u8]>::contains(&bounds, text)
            }
            Self::Wildcards(pieces) => {
                let [first, middle @ .., last] = &pieces[..] else { return false };
                let inside = text.strip_prefix(&first[..]).and_then(|t| t.strip_suffix(&last[..]));
                let mut middle = middle.iter().filter(|piece| !piece.is_empty());
                inside.and_then(|inside| middle.try_fold(inside, after)).is_some()
            }
        }
    }
}

/// What follows the first `piece` in `text`.
fn after<'a>(text: &'a [u8], piece: &impl AsRef<[u8]>) -> Option<&'a [u8]> {
    let piece = piece.as_ref();
    let at =
        text.windows(piece.len()).position(|window| window[0] == piece[0] && window == piece)?;
    Some(&text[at + piece.len()..])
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
                    && !self.source.is_absent(record)
            }
            Values::Texts(patterns) => self.matches_text(patterns, record),
        };
        is_named != self.is_negated
    }

    fn matches_text(&self, patterns: &[Pattern], record: &Record<'_>) -> bool {
        self.source.with_text(record, |text| patterns.iter().any(|pattern| pattern.matches(text)))
    }

    /// Whether a nucleus of any release can read it.
    pub fn suits_every_nucleus(&self) -> bool {
        let is_plain = |pattern: &Pattern| !matches!(pattern, Pattern::Wildcards(_));
        matches!(self.source, Source::Standard(_) | Source::User(..))
            && match &self.values {
                Values::Integers(_) => true,
                Values::Texts(patterns) => patterns.iter().all(is_plain),
            }
    }
}

#[inline(always)]
pub fn all_hold(rules: &[Rule], record: &Record<'_>) -> bool {
    rules.is_empty() || rules.iter().all(|rule| rule.holds(record))
}
