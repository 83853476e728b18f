//! Ending normally on SIGTERM and SIGINT.

use anyhow::Result;
use nix::sys::signal::SigSet;

/// The two signals, held back until there is something to end.
pub struct EndSignals(SigSet);

impl EndSignals {
    /// Call before any thread is started, and before registering: a signal that came
    /// in between would leave a stale entry.
    pub fn hold() -> Result<Self> {
        Ok(Self(crossmem_svcd::cli::block_end_signals()?))
    }

    /// Runs `end` on the first signal. A second one ends the process at once.
    pub fn on_arrival(self, end: impl FnOnce() + Send + 'static) {
        std::thread::spawn(move || {
            if self.0.wait().is_ok() {
                end();
            }
            if self.0.wait().is_ok() {
                std::process::exit(1);
            }
        });
    }
}
