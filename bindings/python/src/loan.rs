//! `Loan`.

use std::sync::Arc;

use crossmem::shared;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyMemoryView, PyTuple};

use crate::errors::{OrRaise, closed};
use crate::fork::Creator;
use crate::operation::Connection;
use crate::options::optional_integer;
use crate::pending::Pending;
use crate::replies::Replies;
use crate::views::{Payload, reclaim};

/// Shared memory in which to build one message. It is cancelled unless it is sent.
#[pyclass(module = "crossmem")]
pub struct Loan {
    guard: Option<Arc<shared::Loan>>,
    /// `Some` for as long as the guard is.
    connection: Option<Connection>,
    payload: Payload,
    creator: Creator,
}

impl Loan {
    pub fn new(mut guard: shared::Loan, connection: Connection) -> Self {
        let (payload, creator) = (Payload::writable(&mut guard), Creator::here());
        Self { guard: Some(Arc::new(guard)), connection: Some(connection), payload, creator }
    }

    fn take(&mut self, py: Python<'_>, size: Option<i64>) -> PyResult<(shared::Loan, Connection)> {
        let size = size_to_send(size, self.payload.len())?;
        self.payload.release_views(py);
        let parts = reclaim(&mut self.guard)?.zip(self.connection.take());
        let (mut guard, connection) = parts.ok_or_else(|| closed("loan"))?;
        guard.truncate(size);
        Ok((guard, connection))
    }
}

/// How much of a loan of `len` bytes to send.
pub fn size_to_send(size: Option<i64>, len: usize) -> PyResult<usize> {
    match optional_integer("size", size)?.unwrap_or(len) {
        size if size > len => {
            Err(PyValueError::new_err(format!("size is {size}, but the loan has {len}")))
        }
        size => Ok(size),
    }
}

#[pymethods]
impl Loan {
    /// A writable view of the bytes, which are not cleared. Sending or closing releases it.
    #[getter]
    fn data<'py>(&mut self, py: Python<'py>) -> PyResult<Bound<'py, PyMemoryView>> {
        self.creator.check()?;
        let guard = self.guard.clone().ok_or_else(|| closed("loan"))?;
        // SAFETY: the payload was made from this guard.
        unsafe { self.payload.view(py, guard) }
    }

    /// Sends the message, or its first `size` bytes, one way.
    #[pyo3(signature = (size=None))]
    fn post(&mut self, py: Python<'_>, size: Option<i64>) -> PyResult<()> {
        self.take(py, size)?.0.post().or_raise()
    }

    /// Sends the message, or its first `size` bytes, as a call. It does not wait.
    #[pyo3(signature = (size=None))]
    fn call(&mut self, py: Python<'_>, size: Option<i64>) -> PyResult<Pending> {
        let (guard, connection) = self.take(py, size)?;
        Ok(Pending::new(guard.call().or_raise()?, connection))
    }

    /// Like `call`, for many replies. The target must be elastic.
    #[pyo3(signature = (size=None))]
    fn stream(&mut self, py: Python<'_>, size: Option<i64>) -> PyResult<Replies> {
        let (guard, connection) = self.take(py, size)?;
        Ok(Replies::new(guard.stream().or_raise()?, connection, None))
    }

    /// Cancels the loan unless it was sent, once no array or slice refers to it.
    fn close(&mut self, py: Python<'_>) {
        self.payload.release_views(py);
        (self.guard, self.connection) = (None, None);
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*exception))]
    fn __exit__(&mut self, exception: &Bound<'_, PyTuple>) {
        self.close(exception.py());
    }
}
