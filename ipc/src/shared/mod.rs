//! Handles for many threads and for async code.
//!
//! [`Client::share`](crate::Client::share), and `share` on each other kind of handle, give
//! handles that are `Clone`, `Send` and `Sync`. Their guards own what they refer to, so
//! they can move to other threads and tasks. Messages are still built and read in place.
//! Each step takes a lock that is private to the process, and nobody waits while holding it.
//!
//! Every wait also has an `_async` form. With the `tokio` feature these work on a tokio
//! runtime as they are. Any other executor needs a [`Driver`]. Neither starts a thread.
//!
//! ```no_run
//! async fn serve() -> crossmem::Result<()> {
//!     let target = crossmem::Target::register(7)?.share()?;
//!     loop {
//!         let request = target.receive_async().await?;
//!         if request.is_call() {
//!             let loud = request.to_ascii_uppercase();
//!             request.reply(&loud)?;
//!         }
//!     }
//! }
//!
//! async fn ask() -> crossmem::Result<()> {
//!     let client = crossmem::Client::connect(7)?.share()?;
//!     assert_eq!(&*client.call_async(b"hello").await?, b"HELLO");
//!     Ok(())
//! }
//! ```

mod client;
mod client_side;
mod driver;
mod following;
mod guards;
mod loan_queue;
mod publisher;
mod replies;
mod request;
mod single;
mod sleepers;
mod span;
mod state;
mod stream;
mod subscriber;
mod target;
mod target_side;
mod waiting;

pub use client::Client;
pub use driver::Driver;
pub use guards::{Loan, Pending, Reply};
pub use publisher::{Publisher, SampleLoan};
pub use replies::{AsyncReplies, Replies};
pub use request::{ReplyLoan, Request};
pub use stream::{ItemLoan, ReplyStream};
pub use subscriber::Subscriber;
pub use target::Target;
