//! The daemon's side of the protocols, for `crossmem-svcd` and the `crossmem` command alone.
//!
//! This is not a stable interface: the crates are released together.

mod census;
mod supervised;
mod table_file;

pub use census::Census;
pub use supervised::{SupervisedLane, SupervisedPool, list_file};
pub use table_file::TableFile;

pub use crate::control::{
    ClientRow, Denial, Incoming, LaneInfo, Message, descriptors, is_backpressure,
};
pub use crate::entry::{Entry, Name};
pub use crate::error::Context;
pub use crate::id_table::MAX_TARGETS;
pub use crate::protocol::overseer::{Awaited, Duty};
pub use crate::protocol::words::Life;
pub use crate::svc::Paths;
pub use crate::sys::poller::{Event, Interest, Poller, has_input};
pub use crate::sys::process::{raise_descriptor_limit, random};
pub use crate::sys::socket::{Listener, Packets};
pub use crate::sys::{enable_barriers, failpoint};
