//! Read-only views of an installation.

mod advice;
mod census;
mod id_table;
mod target_info;
mod topic_info;
mod views;

pub use advice::advice_on;
pub use census::Census;
pub use id_table::*;
pub use target_info::TargetInfo;
pub use topic_info::{PublisherInfo, SubscriberInfo, TopicInfo};
pub use views::read_list;
