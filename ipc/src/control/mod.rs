//! Talking to svcd. None of it is on the data path.

mod address;
mod exit;
mod keeper;
mod membership;
mod on_demand;
mod paths;
mod registration;
mod socket;
mod svc;
mod tie;

pub use address::Address;
pub use exit::expect_exit;
pub use keeper::{Keeper, REGISTRATION};
pub use membership::{Letter, Member, Membership, Role};
pub use on_demand::StartLock;
pub use paths::Paths;
pub use registration::*;
pub use socket::*;
pub use svc::*;
pub use tie::{LaneFiles, News};
