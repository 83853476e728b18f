//! How the ABI grows: by additions that a peer is sent only once it has said that it knows them.
//!
//! Each area counts its additions since the first release, and a greeting carries the counts.
//! `checks/fingerprints.rs` fails if an area changes and its count does not.

use super::sizes::field;

/// A part of the ABI that grows by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    /// A lane's memory.
    Lane = 0,
    /// The board and the ledger.
    Pool = 1,
    /// The ID table.
    Table = 2,
    /// The control messages, and the lists that travel with them.
    Messages = 3,
    /// A topic's log and seats.
    Topic = 4,
}

/// What a peer knows: four bits for each of up to eight areas.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Abilities(pub(crate) u32);

impl Abilities {
    /// Those of the first release. A peer that has said nothing is taken to have these.
    pub const RELEASED: Self = Self(0);

    /// What svcd must know to serve an elastic target.
    pub const ELASTIC: Self =
        Self::RELEASED.with(Area::Lane, 1).with(Area::Pool, 1).with(Area::Table, 1);

    /// What svcd must know to serve names. The messages had by then also gained the greeting
    /// itself, and a client's large messages in a census.
    pub const NAMES: Self =
        Self::ELASTIC.with(Area::Lane, 2).with(Area::Pool, 2).with(Area::Messages, 3);

    /// What svcd must know to serve topics.
    pub const TOPICS: Self = Self::NAMES.with(Area::Messages, 4).with(Area::Topic, 1);

    /// What svcd must know to serve a target that has a type. Batches and knocks came before.
    pub const TYPES: Self = Self::TOPICS.with(Area::Pool, 4).with(Area::Messages, 5);

    /// Those of this build.
    pub const OURS: Self = Self::TYPES.with(Area::Lane, 3);

    const fn with(self, area: Area, additions: u32) -> Self {
        Self(self.0 & !(15 << (4 * area as u32)) | additions << (4 * area as u32))
    }

    /// Whether it knows all that `other` does.
    pub fn cover(self, other: Self) -> bool {
        (0..8).all(|area| field(self.0.into(), 4 * area, 4) >= field(other.0.into(), 4 * area, 4))
    }

    /// How many of the additions to `area` it knows.
    pub const fn additions(self, area: Area) -> u32 {
        field(self.0 as u64, 4 * area as u32, 4)
    }
}
