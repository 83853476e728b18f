//! The shipped source of `ipc` and of svcd's lanes and topics, on a machine that loom runs.
//!
//! The models are in `tests/models`. See `docs/model-checking.md`.

#![allow(dead_code, unused_imports, reason = "some of it serves only the rest of svcd")]
#![allow(
    clippy::absurd_extreme_comparisons,
    clippy::borrow_deref_ref,
    clippy::modulo_one,
    clippy::needless_borrows_for_generic_args,
    reason = "the shipped source is written for the real `sys`"
)]

extern crate self as crossmem;

mod explore;
#[warn(dead_code, unused_imports)]
pub mod sys;

#[path = "../../ipc/src/abi/mod.rs"]
mod abi;
#[path = "../../ipc/src/client/mod.rs"]
mod client;
#[path = "../../ipc/src/control/mod.rs"]
mod control;
#[path = "../../ipc/src/daemon/mod.rs"]
pub mod daemon;
#[path = "../../ipc/src/error.rs"]
mod error;
#[path = "../../ipc/src/handle/mod.rs"]
mod handle;
#[path = "../../ipc/src/inspect/mod.rs"]
mod inspect;
#[path = "../../ipc/src/lane/mod.rs"]
mod lane;
#[path = "../../ipc/src/publisher/mod.rs"]
mod publisher;
#[path = "../../ipc/src/quota/mod.rs"]
mod quota;
#[path = "../../ipc/src/shared/mod.rs"]
pub mod shared;
#[path = "../../ipc/src/subscriber/mod.rs"]
mod subscriber;
#[path = "../../ipc/src/target/mod.rs"]
mod target;
#[path = "../../ipc/src/topic/mod.rs"]
mod topic;

#[path = "../../svcd/src/lanes/mod.rs"]
pub mod lanes;
#[path = "../../svcd/src/outlet.rs"]
pub mod outlet;
#[path = "../../svcd/src/token.rs"]
pub mod token;
#[path = "../../svcd/src/topics/mod.rs"]
pub mod topics;

pub use abi::{Elastic, ElasticRow, Element, Table};
pub use client::{Client, ClientOptions, Loan, Pending, Replies, Reply, Size};
pub use control::Svc;
pub use error::{Absence, Error, Limit, Result};
pub use explore::{explore, explore_stops, race, race3};
pub use handle::{Batch, BatchLoan, Kept, Wait, batch_len};
pub use publisher::{Publisher, PublisherOptions, SampleLoan};
pub use subscriber::{Sample, Subscriber, SubscriberOptions};
pub use target::{ReplyStream, Request, Target, TargetOptions};
pub use zerocopy;
