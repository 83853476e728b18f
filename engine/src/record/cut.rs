//! Leaving out the buffers that nobody needs, and cutting the long ones.

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, IntoBytes};

use super::layout::{BUFFER_COUNT, Fixed};
use super::{Buffer, FIXED_LEN, Field, Record};

/// A set of buffers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct Buffers(u8);

impl Buffers {
    pub const ALL: Self = Self(u8::MAX);

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn common(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// Such as `FB, RB`.
    pub fn names(self) -> String {
        let is_member = |field: &&Field| field.buffer().is_some_and(|one| self.has(one as usize));
        Vec::from_iter(Field::ALL.iter().filter(is_member).map(|field| field.name())).join(", ")
    }

    fn has(self, index: usize) -> bool {
        self.0 >> index & 1 != 0
    }
}

impl FromIterator<Buffer> for Buffers {
    fn from_iter<I: IntoIterator<Item = Buffer>>(buffers: I) -> Self {
        Self(buffers.into_iter().fold(0, |set, buffer| set | 1 << buffer as u8))
    }
}

/// `FRSVIM`, with `-` for each that is missing.
impl std::fmt::Display for Buffers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let letter = |(index, letter)| if self.has(index) { letter } else { '-' };
        f.write_str(&"FRSVIM".char_indices().map(letter).collect::<String>())
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Cut {
    pub buffers: Buffers,
    /// The most bytes of each buffer but the user area.
    pub each: usize,
    /// The most bytes of the whole record.
    pub total: usize,
}

/// What a cut leaves of a record.
#[derive(Clone, Copy)]
pub(crate) struct Excerpt<'a> {
    record: Record<'a>,
    lengths: [U16; BUFFER_COUNT],
    pub len: usize,
}

impl Cut {
    /// Checks it as the parameters REVLOGBMAX and REVLOGMAX.
    pub fn fault(&self) -> Option<String> {
        let Self { each, total, .. } = *self;
        if each > 30_000 {
            return Some(format!("REVLOGBMAX is {each}, but must be at most 30000"));
        }
        let least = each + 2000;
        (!(least..=32_768).contains(&total))
            .then(|| format!("REVLOGMAX is {total}, but must be from {least} to 32768"))
    }

    #[inline(always)]
    pub fn apply<'a>(&self, record: Record<'a>) -> Excerpt<'a> {
        let mut excerpt = Excerpt { record, lengths: Default::default(), len: FIXED_LEN };
        if record.encoded_len() > FIXED_LEN && self.buffers != Buffers::default() {
            (excerpt.lengths, excerpt.len) = self.measure(record.lengths);
        }
        excerpt
    }

    fn measure(&self, whole: [U16; BUFFER_COUNT]) -> ([U16; BUFFER_COUNT], usize) {
        const USER: usize = Buffer::User as usize;
        let (mut lengths, mut len) = ([U16::ZERO; BUFFER_COUNT], FIXED_LEN);
        // The user area first: its fields must not depend on how long the buffers are.
        for index in [USER].into_iter().chain(0..USER).filter(|&index| self.buffers.has(index)) {
            let most = if index == USER { usize::MAX } else { self.each };
            let kept =
                usize::from(whole[index].get()).min(most).min(self.total.saturating_sub(len));
            lengths[index].set(kept as u16);
            len += kept;
        }
        (lengths, len)
    }
}

impl Excerpt<'_> {
    /// `bytes` must be exactly `len` long. Gives the fixed part of the copy.
    #[inline(always)]
    pub(super) fn write_fixed<'b>(&self, bytes: &'b mut [u8]) -> &'b mut Fixed {
        let (fixed, rest) = Fixed::mut_from_prefix(bytes).expect("an excerpt has a fixed part");
        fixed.as_mut_bytes().copy_from_slice(self.record.fixed.as_bytes());
        fixed.buffer_lengths = self.lengths;
        if !rest.is_empty() {
            Self::write_buffers(self.record.buffers, self.record.lengths, self.lengths, rest);
        }
        fixed
    }

    fn write_buffers(
        mut from: &[u8],
        whole: [U16; BUFFER_COUNT],
        kept: [U16; BUFFER_COUNT],
        mut to: &mut [u8],
    ) {
        for (whole, kept) in whole.into_iter().zip(kept).filter(|lengths| lengths.0 != U16::ZERO) {
            let (part, rest) = to.split_at_mut(kept.get().into());
            part.copy_from_slice(&from[..part.len()]);
            (from, to) = (&from[whole.get().into()..], rest);
        }
    }

    pub fn write_to(&self, bytes: &mut [u8]) {
        self.write_fixed(bytes);
    }

    /// For a command log that keeps the buffers `kept`. The copy tells which buffers a batch run
    /// cannot rely on, and so does the result.
    pub fn write_to_log(&self, kept: Buffers, bytes: &mut [u8]) -> Buffers {
        let is_cut = |index: &usize| self.lengths[*index] != self.record.lengths[*index];
        let cut = (0..BUFFER_COUNT).filter(is_cut).fold(!kept.0, |set, index| set | 1 << index);
        let fixed = self.write_fixed(bytes);
        fixed.cut_by_log |= cut & ((1 << BUFFER_COUNT) - 1);
        Buffers(fixed.cut_by_log)
    }

    #[inline(always)]
    pub(super) fn original(&self) -> &Fixed {
        self.record.fixed
    }
}

impl Record<'_> {
    #[inline]
    pub(crate) fn cut_by_log(&self) -> Buffers {
        Buffers(self.fixed.cut_by_log)
    }
}
