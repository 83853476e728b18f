//! Zero-copy calls, posts and topics between the processes of one Linux machine.
//!
//! A [`Target`] registers under a name or a numeric ID. A [`Client`] connects to it, and sends
//! it *calls*, which get a reply, and *posts*, which do not. Messages are built and read
//! in shared memory, with no system call while both sides are busy. A daemon, svcd, sets
//! up connections and cleans up after dead and frozen processes. For a name it is started
//! [on demand](Svc::on_demand). For an ID, run `crossmem svcd`, or use the `crossmem-svcd` crate.
//!
//! ```no_run
//! fn serve() -> crossmem::Result<()> {
//!     crossmem::Target::register_as("shout")?.serve(|request| Ok(request.to_ascii_uppercase()))
//! }
//!
//! fn ask() -> crossmem::Result<()> {
//!     let client = crossmem::Client::connect_to("shout")?;
//!     assert_eq!(&*client.call(b"hello")?, b"HELLO");
//!     Ok(())
//! }
//! ```
//!
//! A named or [elastic](TargetOptions::elastic) target takes messages of any size, and can
//! [stream](Client::stream) its replies.
//!
//! On a *topic*, a [`Publisher`] writes each message once, and any number of [`Subscriber`]s read it in place.
//! Small messages are cheapest when they are [sent](BatchLoan) and [read](Batch) in batches.
//!
//! [`typed`] has handles that carry values instead of bytes, and refuse a peer of another type.
//!
//! These handles belong to one thread at a time. [`shared`] has those for many threads and
//! for async code. For an event loop of your own, see [`Client::arm`] and [`Target::arm`].
//!
//! # Plain data
//!
//! A struct that derives [`zerocopy`]'s traits is built and read in place, without `unsafe`.
//!
//! ```no_run
//! use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};
//!
//! #[derive(FromBytes, Immutable, IntoBytes, KnownLayout)]
//! #[repr(C)]
//! struct Quote {
//!     price: u64,
//!     volume: u64,
//! }
//!
//! # fn both(client: &crossmem::Client, target: &crossmem::Target) -> crossmem::Result<()> {
//! let mut loan = client.loan(size_of::<Quote>())?;
//! *loan.view_mut()? = Quote { price: 101, volume: 5 };
//! loan.post()?;
//!
//! let request = target.receive()?;
//! assert_eq!(request.view::<Quote>()?.price, 101);
//! # Ok(()) }
//! ```

#![warn(clippy::print_stdout, clippy::print_stderr, reason = "they panic on a closed output")]
// The protocols are written whole, and the daemon's side of them is used only by svcd.
#![cfg_attr(not(feature = "daemon"), allow(dead_code, unused_imports))]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("crossmem needs 64-bit Linux");

mod abi;
#[cfg(all(feature = "daemon", any(test, fuzzing)))]
#[doc(hidden)]
pub mod checks;
mod client;
mod control;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod daemon;
mod error;
mod handle;
mod inspect;
mod lane;
mod publisher;
mod quota;
#[doc(hidden)]
pub mod remote;
pub mod shared;
mod subscriber;
mod sys;
mod target;
mod topic;
pub mod typed;

pub use abi::{Element, ElementState, Force};
pub use client::{Client, ClientOptions, Loan, Pending, Replies, Reply, Size};
pub use control::{Address, Svc, expect_exit};
pub use error::{Absence, Error, Limit, Result};
pub use handle::{Batch, BatchLoan, Kept, Wait, batch_len};
pub use inspect::{PublisherInfo, SubscriberInfo, TargetInfo, TopicInfo};
pub use publisher::{Publisher, PublisherOptions, SampleLoan};
pub use subscriber::{Sample, Subscriber, SubscriberOptions};
pub use target::{ItemLoan, Peer, ReplyLoan, ReplyStream, Request, Stopper, Target, TargetOptions};
pub use zerocopy;

/// Names the svcd that a binding or a program brings along: a program, and its first arguments.
#[doc(hidden)]
pub fn bring_svcd(words: Vec<std::ffi::OsString>) {
    let _ = sys::OWN_SVCD.set(words);
}
