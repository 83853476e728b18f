//! The plain subscriber.

mod handle;
mod inbox;
mod options;
mod sample;
mod subscribing;

pub use handle::Subscriber;
pub use options::SubscriberOptions;
pub use sample::Sample;
