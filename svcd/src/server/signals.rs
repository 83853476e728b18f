//! Ending normally on SIGTERM and SIGINT.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossmem::Result;
use crossmem::daemon::Context;
use nix::sys::signal::{SigSet, Signal};

/// Blocks SIGTERM and SIGINT in this thread and its future ones, so that they can be waited for.
pub fn block_end_signals() -> Result<SigSet> {
    let signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    signals.thread_block().context("block signals").map(|()| signals)
}

/// The two signals, held back until there is something to end.
#[derive(Debug)]
pub struct EndSignals(SigSet);

impl EndSignals {
    /// Call before any thread is started, and before registering: a signal that came
    /// in between would leave a stale entry.
    pub fn hold() -> Result<Self> {
        block_end_signals().map(Self)
    }

    /// Like [`Self::on_arrival`], for a loop that looks now and then.
    pub fn flag(self) -> Arc<AtomicBool> {
        let flag = Arc::new(AtomicBool::new(false));
        let raised = Arc::clone(&flag);
        self.on_arrival(move || raised.store(true, Ordering::Relaxed));
        flag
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
