//! The daemon's side of the protocols, for `crossmem-svcd` and the `crossmem` command alone.
//!
//! This is not a stable interface: the crates are released together.

mod supervised;

pub use supervised::{SupervisedLane, SupervisedPool};

pub use crate::abi::{
    Abilities, Area, ClientRow, Denial, Details, Entry, LaneInfo, Life, MAX_SUBSCRIBERS, Message,
    MessageType, Name, Naming, Party, Roster, TopicRow,
};
pub use crate::control::{Incoming, Paths, StartLock, descriptors, greet, through_door};
pub use crate::error::Context;
pub use crate::inspect::{Census, IdTable, MAX_TARGETS, TABLE_BYTES};
pub use crate::lane::{Awaited, Duty};
pub use crate::sys::{
    Access, Event, Fd, Instant, Interest, Listener, Packets, Poller, Signal, Wire,
    check_file_limit, descriptor_limits, duplicate, enable_barriers, failpoint, file_holding,
    hangs_up, has_input, heavy_barrier, is_backpressure, light_barrier, raise_descriptor_limit,
    random, reopen_read_only, scaled,
};
pub use crate::topic::{OverseenLog, Seat, Standing};
