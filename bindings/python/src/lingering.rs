//! Telling the user when views are what a fixed target's traffic waits for.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use pyo3::exceptions::PyRuntimeWarning;
use pyo3::prelude::*;

use crate::errors::explained;

const CAUSE: &std::ffi::CStr = c"views of closed messages still hold their elements and buffers, \
    and can stall the sender; `del` the arrays and memoryviews made from `data`, copy them, \
    or make the target elastic";

/// The guards of one handle's messages that are closed, and that a view may still share.
#[derive(Clone, Default)]
pub struct Lingering(Arc<Mutex<Vec<Weak<dyn Send + Sync>>>>);

impl Lingering {
    /// Lets go of a message's own share of its guard.
    pub fn close<G: Send + Sync + 'static>(&self, guard: Option<Arc<G>>) {
        let Some(guard) = guard.filter(|guard| Arc::strong_count(guard) > 1) else { return };
        let mut guards = self.0.lock();
        if guards.len() == guards.capacity() {
            guards.retain(|guard| guard.strong_count() > 0);
        }
        guards.push(Arc::downgrade(&guard) as _);
    }

    pub fn any(&self) -> bool {
        self.0.lock().iter().any(|guard| guard.strong_count() > 0)
    }

    /// Call when a wait has lasted for long.
    pub fn warn(&self, py: Python<'_>) -> PyResult<()> {
        if self.any() {
            PyErr::warn(py, &py.get_type::<PyRuntimeWarning>(), CAUSE, 1)
        } else {
            Ok(())
        }
    }

    /// Names the views in the error of a wait that has run out.
    pub fn blame(&self, py: Python<'_>, error: PyErr) -> PyErr {
        if self.any() { explained(py, error, &CAUSE.to_string_lossy()) } else { error }
    }
}
