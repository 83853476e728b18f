//! The plain client.

mod connection;
mod guards;
mod handle;
mod options;
mod replies;
mod room;
mod size;

pub use connection::*;
pub use guards::*;
pub use handle::Client;
pub use options::ClientOptions;
pub use replies::*;
pub use room::RoomWait;
pub use size::{Limits, Size};
