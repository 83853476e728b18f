//! Ending a target in good order.

use std::fmt;
use std::sync::Arc;

use crate::abi::Life;
use crate::handle::Origin;
use crate::quota::Pool;
use crate::sys::Signal;

/// Stops a [`Target`](crate::Target) from any thread, or from a signal handler.
#[derive(Clone)]
pub struct Stopper(Arc<StopperParts>);

struct StopperParts {
    pool: Pool,
    alarm: Signal,
    origin: Origin,
}

impl Stopper {
    /// The target must be watching `alarm`.
    pub(super) fn new(pool: Pool, alarm: Signal, origin: Origin) -> Self {
        Self(Arc::new(StopperParts { pool, alarm, origin }))
    }

    /// From now on clients get response 148 for anything new. The target receives what
    /// is already queued, and then [`Error::Stopped`](crate::Error::Stopped).
    pub fn stop(&self) {
        if self.0.origin.is_here() {
            self.0.pool.advance(Life::Ending);
            self.0.alarm.raise();
        }
    }
}

impl fmt::Debug for Stopper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stopper").finish_non_exhaustive()
    }
}
