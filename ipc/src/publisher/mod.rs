//! The plain publisher.

mod handle;
mod host;
mod loan;
mod options;
mod publishing;

pub use handle::Publisher;
pub use loan::SampleLoan;
pub use options::PublisherOptions;
pub use publishing::Publishing;
