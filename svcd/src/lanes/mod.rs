//! A target's lanes: making them, CT and trimming. The loom models compile this folder, so it
//! reaches the machine only through `crossmem::daemon`.

mod backlog;
mod lane_watch;
mod message_count;
mod supervisor;
mod timeouts;

pub use supervisor::Supervisor;
pub use timeouts::{WatchClock, tick_interval};
