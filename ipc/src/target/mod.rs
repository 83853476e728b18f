//! The plain target.

mod dispatcher;
mod eviction;
mod handle;
mod lanes;
mod line;
mod options;
mod peer;
mod request;
mod stopper;
mod stream;
mod stream_news;
mod watch;

pub use handle::Target;
pub use lanes::Arrival;
pub use options::TargetOptions;
pub use peer::Peer;
pub use request::{ReplyLoan, Request};
pub use stopper::Stopper;
pub use stream::{ItemLoan, ReplyStream, StreamId, check_is_stream};
