//! A target's board and ledger: where each word lies, and its bits.

use super::amounts::Quota;
use super::sizes::{MAX_CLIENTS, field};

pub mod board {
    use crate::abi::sizes::APART;
    pub const STATE: usize = 0;
    pub const CROWDED: usize = 8;
    pub const ACCOUNTS: usize = 16;
    pub const ROSTER: usize = 24;
    /// Nonzero while the target heeds [knocks](super::Knocks), so that no client need ring.
    pub const WATCHFUL: usize = 32;
    /// Eight words, which svcd writes before anyone else has the board.
    pub const MESSAGE_TYPE: usize = 64;

    /// Within an account, after the word that says whether it is open.
    pub const RELEASED: usize = 8;
    pub const WATERMARK: usize = 16;
    pub const MEMORY_RELEASED: usize = 24;
    /// Nonzero if the target may be waiting for room in one of the client's streams.
    pub const STREAM_WAITS: usize = 32;
    /// The target's counts of the bytes that it has received, the messages that it has failed, and
    /// those that have followed the first of a batch. They lie in a line that no client reads.
    pub const COUNTS: usize = 64;

    pub const fn account(index: u32) -> usize {
        APART + index as usize * APART
    }
}

pub mod ledger {
    use crate::abi::sizes::APART;
    pub const ATTENTION: usize = 0;
    pub const KNOCKS: usize = 8;

    /// Leases lie back to back, because admission reads them all.
    pub const fn lease(index: u32) -> usize {
        APART + index as usize * 8
    }

    pub const fn charged(accounts: u32, index: u32) -> usize {
        lease(accounts).next_multiple_of(APART) + index as usize * APART
    }
}

/// The accounts of parked lanes that have news. Each sets one bit for its number's lowest 5 bits,
/// one for the next 4 and one for the last 4. So one word can name any account, and for several it names a few too many.
#[derive(Clone, Copy, Debug)]
pub struct Knocks(pub u64);

impl Knocks {
    #[inline]
    pub fn of(account: u32) -> Self {
        let bit = |first, bits| 1 << field(account.into(), first, bits);
        Self(bit(0, 5) | bit(5, 4) << 32 | bit(9, 4) << 48)
    }

    #[inline]
    pub fn accounts(self) -> impl Iterator<Item = u32> {
        let ones = move |first, bits| {
            let rest = std::iter::successors(Some(field(self.0, first, bits)), |&rest| {
                Some(rest & rest.wrapping_sub(1))
            });
            rest.take_while(|&rest| rest != 0).map(u32::trailing_zeros)
        };
        let upper = ones(48, 16).flat_map(move |high| ones(32, 16).map(move |mid| high << 4 | mid));
        upper.flat_map(move |upper| ones(0, 32).map(move |low| upper << 5 | low))
    }
}

const _: () = assert!(MAX_CLIENTS <= 1 << 13);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaseState {
    /// Quota that the client may use without asking. It may be none.
    Cached = 0,
    /// Void for its holder, but still counted until a barrier has passed.
    Revoking = 1,
    /// A blocked sender's place in line.
    Waiting = 2,
    /// The place in line of a sender that was refused and may try again.
    Refused = 3,
}

/// LeaseState (2 bits), elements (15), granules (25), version (22, never 0).
/// The word is 0 while the account uses nothing, so that admission can skip it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease(pub u64);

impl Lease {
    pub const EMPTY: Self = Self(0);

    pub fn succeeded_by(self, state: LeaseState, quota: Quota) -> Self {
        let version = u64::from(field(self.0, 42, 22) % ((1 << 22) - 1) + 1);
        let amounts = u64::from(quota.elements) << 2 | u64::from(quota.granules) << 17;
        Self(state as u64 | amounts | version << 42)
    }

    pub fn revoking(self) -> Self {
        Self(self.0 & !3 | LeaseState::Revoking as u64)
    }

    /// The same version, with nothing cached or claimed.
    pub fn emptied(self) -> Self {
        Self(self.0 >> 42 << 42)
    }

    pub fn state(self) -> LeaseState {
        match self.0 & 3 {
            0 => LeaseState::Cached,
            1 => LeaseState::Revoking,
            2 => LeaseState::Waiting,
            _ => LeaseState::Refused,
        }
    }

    pub fn is_claim(self) -> bool {
        matches!(self.state(), LeaseState::Waiting | LeaseState::Refused)
    }

    pub fn quota(self) -> Quota {
        Quota { elements: field(self.0, 2, 15), granules: field(self.0, 17, 25) }
    }
}

/// The first word of a target's board. It only ever moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Life {
    /// Serving.
    Active = 0,
    /// Accepts nothing new, and serves what is queued.
    Ending = 1,
    /// Ended normally.
    Ended = 2,
    /// Ended abnormally.
    Dead = 3,
    /// Replaced by another target.
    ForcedOut = 4,
}

impl Life {
    #[inline]
    pub(crate) fn from_word(word: u64) -> Self {
        match word {
            0 => Self::Active,
            1 => Self::Ending,
            2 => Self::Ended,
            4 => Self::ForcedOut,
            _ => Self::Dead,
        }
    }

    /// Whether the target will serve nothing more.
    #[inline]
    pub fn is_over(self) -> bool {
        self > Self::Ending
    }
}
