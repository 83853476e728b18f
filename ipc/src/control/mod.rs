//! Talking to svcd. None of it is on the data path.

mod paths;
mod registration;
mod socket;
mod svc;

pub use paths::Paths;
pub use registration::*;
pub use socket::*;
pub use svc::*;
