//! Read-only views of an installation.

mod census;
mod id_table;
mod target_info;
mod views;

pub use census::Census;
pub use id_table::*;
pub use target_info::TargetInfo;
