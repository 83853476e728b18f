//! What every server of this project needs: signals, logging, readiness and a private
//! installation. Not a stable interface.

mod echo;
pub mod installation;
mod readiness;
mod signals;

pub use echo::echo;
pub use readiness::notify_ready;
pub use signals::{EndSignals, block_end_signals};

/// Sends `tracing` events to standard error.
pub fn log_to_stderr() {
    use tracing_subscriber::prelude::*;

    // The NATS client logs each attempt to connect. The gateway says the same, once.
    let is_news = |event: &tracing::Metadata<'_>| {
        !event.target().starts_with("async_nats") || *event.level() == tracing::Level::WARN
    };
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_ansi(false)
        .with_target(false)
        .log_internal_errors(false)
        .finish()
        .with(tracing_subscriber::filter::filter_fn(is_news))
        .init();
}

/// Like `eprintln`, which panics if nobody reads any more.
#[macro_export]
#[doc(hidden)]
macro_rules! say {
    ($($words:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stderr(), $($words)*);
    }};
}
