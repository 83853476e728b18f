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
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_ansi(false)
        .with_target(false)
        .log_internal_errors(false)
        .init();
}
