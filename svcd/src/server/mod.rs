//! What every server of this project needs. Not a stable interface.

mod readiness;

pub use readiness::notify_ready;
