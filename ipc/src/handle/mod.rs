//! What clients and targets have in common.

mod fork;
pub mod plain;
mod readiness;
mod wait;

pub use fork::*;
pub use readiness::*;
pub use wait::*;
