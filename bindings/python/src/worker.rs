//! A nucleus's waits. They have no futures, so asyncio runs them on a worker thread.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pyo3::exceptions::asyncio::CancelledError;
use pyo3::prelude::*;

use crate::operation::asyncio_module;

thread_local! {
    /// Whether the job that this thread runs has been cancelled.
    static CANCELLED: RefCell<Option<Arc<AtomicBool>>> = const { RefCell::new(None) };
}

type Work = Box<dyn Fn(Python<'_>) -> PyResult<Py<PyAny>> + Send + Sync>;

/// Blocking work that another thread can cancel.
#[pyclass(frozen, module = "crossmem._native")]
pub struct Job {
    work: Work,
    is_cancelled: Arc<AtomicBool>,
}

#[pymethods]
impl Job {
    fn run(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        crate::exit::guard_thread();
        CANCELLED.set(Some(Arc::clone(&self.is_cancelled)));
        let outcome = check_interruptions(py).and_then(|()| (self.work)(py));
        CANCELLED.set(None);
        outcome
    }

    fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }
}

/// Makes a coroutine of `work`, which has to call [`check_interruptions`] while it waits.
pub fn coroutine(
    py: Python<'_>,
    may_wait: bool,
    work: impl Fn(Python<'_>) -> PyResult<Py<PyAny>> + Send + Sync + 'static,
) -> PyResult<Bound<'_, PyAny>> {
    let job = Job { work: Box::new(work), is_cancelled: Arc::default() };
    asyncio_module(py)?.call_method1("run_job", (job, may_wait))
}

/// Fails after Ctrl-C, or if this thread's job has been cancelled.
pub fn check_interruptions(py: Python<'_>) -> PyResult<()> {
    if CANCELLED.with_borrow(|flag| flag.as_ref().is_some_and(|flag| flag.load(Relaxed))) {
        return Err(CancelledError::new_err(()));
    }
    py.check_signals()
}
