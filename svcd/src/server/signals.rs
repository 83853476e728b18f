//! Ending normally on SIGTERM, SIGINT and SIGHUP.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossmem::Result;
use crossmem::daemon::Context;
use nix::sys::signal::{SigSet, Signal};

/// Blocks those signals in this thread and its future ones, so that they can be waited for.
pub fn block_end_signals() -> Result<SigSet> {
    let mut signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    // A blocked signal arrives even if it is ignored, as by nohup.
    if !is_ignored(Signal::SIGHUP) {
        signals.add(Signal::SIGHUP);
    }
    // A write beyond `ulimit -f` then fails as on a full disk, and does not kill.
    (signals | Signal::SIGXFSZ).thread_block().context("block signals").map(|()| signals)
}

fn is_ignored(signal: Signal) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal as u32 - 1) & 1 == 1)
}

/// The signals, held back until there is something to end.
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

    /// Runs `end` on the first signal. A second one ends the process at once, unless it is SIGHUP,
    /// which both a closed terminal and its shell send.
    pub fn on_arrival(mut self, end: impl FnOnce() + Send + 'static) {
        std::thread::spawn(move || {
            if self.0.wait().is_ok() {
                end();
            }
            self.0.remove(Signal::SIGHUP);
            if self.0.wait().is_ok() {
                std::process::exit(1);
            }
        });
    }
}
