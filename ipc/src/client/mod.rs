//! The plain client.

mod connection;
mod dial;
mod following;
mod guards;
mod handle;
mod members;
mod options;
mod replies;
mod room;
mod single;
mod size;

pub use connection::*;
pub use dial::LOOK_INTERVAL;
pub use guards::*;
pub use handle::{Client, Route};
pub use members::{Member, Members, unless_lost};
pub use options::ClientOptions;
pub use replies::*;
pub use room::RoomWait;
pub use single::Single;
pub use size::{Limits, Size};
