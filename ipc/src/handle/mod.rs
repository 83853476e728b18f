//! What clients and targets have in common.

mod batch;
mod fork;
mod habit;
mod kept;
pub mod plain;
mod readiness;
mod wait;

pub use batch::{Batch, BatchLoan, batch_len, batch_len_of};
pub use fork::*;
pub use habit::Habit;
pub use kept::Kept;
pub use readiness::*;
pub use wait::*;
