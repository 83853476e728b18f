//! Copies the fields that a report shows into whole words, which hash and compare fast.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use zerocopy::IntoBytes;

use super::Cell;
use crate::printable;
use crate::record::{Kind, Record, unpadded};
use crate::source::Source;

/// The value of a shown field. Its field tells what kind an integer is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(untagged)]
pub enum Key {
    Integer(u64),
    Text(String),
}

impl Key {
    pub fn cell(&self, source: &Source) -> Cell {
        match self {
            Self::Integer(integer) => Cell::of_integer(source.kind(), (*integer).into()),
            Self::Text(text) => Cell::Text(text.clone()),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Packer {
    shown: Vec<Source>,
    /// The fields that lie in the fixed part come first: the offset and the mask of each word.
    stored: Vec<(usize, u64)>,
    /// Then the rest: an integer as one word, and text as its length and then its bytes.
    others: Vec<Source>,
    words: Vec<u64>,
}

fn place(source: &Source) -> Option<Range<usize>> {
    if let Source::Standard(field) = source { field.stored_at() } else { None }
}

impl Packer {
    pub fn new(shown: &[Source]) -> Self {
        let words = |range: Range<usize>| {
            let mask =
                move |offset: usize| u64::MAX >> (8 * (offset + 8).saturating_sub(range.end));
            range.clone().step_by(8).map(move |offset| (offset, mask(offset)))
        };
        Self {
            shown: shown.into(),
            stored: shown.iter().filter_map(place).flat_map(words).collect(),
            others: shown.iter().filter(|source| place(source).is_none()).cloned().collect(),
            words: Vec::new(),
        }
    }

    #[inline(always)]
    pub fn pack(&mut self, record: &Record<'_>) -> &[u64] {
        self.words.clear();
        self.words.extend(self.stored.iter().map(|&(offset, mask)| record.word(offset) & mask));
        for source in &self.others {
            match source.kind() {
                Kind::Text => pack_text(source, record, &mut self.words),
                _ => self.words.push(source.integer(record)),
            }
        }
        &self.words
    }

    /// What [`Self::pack`] gave last.
    pub fn packed(&self) -> &[u64] {
        &self.words
    }

    pub fn unpack(&self, words: &[u64]) -> Vec<Key> {
        let (mut stored, mut others) = words.split_at(self.stored.len());
        fn take<'a>(from: &mut &'a [u64], bytes: usize) -> &'a [u64] {
            from.split_off(..bytes.div_ceil(8)).unwrap_or_default()
        }
        let key = |source: &Source| match (place(source), source.kind()) {
            (Some(range), Kind::Text) => {
                let bytes =
                    take(&mut stored, range.len()).iter().flat_map(|word| word.to_le_bytes());
                Key::Text(printable::decode(unpadded(&Vec::from_iter(bytes.take(range.len())))))
            }
            (Some(_), _) => Key::Integer(take(&mut stored, 8)[0]),
            (None, Kind::Text) => {
                let len = take(&mut others, 8)[0] as usize;
                Key::Text(printable::decode(&take(&mut others, len).as_bytes()[..len]))
            }
            (None, _) => Key::Integer(take(&mut others, 8)[0]),
        };
        self.shown.iter().map(key).collect()
    }
}

#[inline(never)]
fn pack_text(source: &Source, record: &Record<'_>, words: &mut Vec<u64>) {
    source.with_text(record, |text| append(text, words));
}

fn append(text: &[u8], words: &mut Vec<u64>) {
    words.push(text.len() as u64);
    let start = words.len();
    words.resize(start + text.len().div_ceil(8), 0);
    words[start..].as_mut_bytes()[..text.len()].copy_from_slice(text);
}
