//! `Pending` and `Reply`.

use std::sync::Arc;

use crossmem::shared;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyMemoryView, PyTuple};

use crate::blocking::{Deadline, look_briefly};
use crate::errors::{OrRaise, closed};
use crate::lender::Lender;
use crate::lingering::Lingering;
use crate::operation::Connection;
use crate::views::Payload;

/// A call in flight.
#[pyclass(frozen, module = "crossmem")]
pub struct Pending(Lender<Call>);

type Call = (shared::Pending, Connection);

impl Pending {
    pub fn new(guard: shared::Pending, connection: Connection) -> Self {
        let absence = "the call is closed, collected or already being waited for";
        Self(Lender::new((guard, connection), absence))
    }
}

#[inline]
pub fn collect(
    py: Python<'_>,
    call: &mut shared::Pending,
    deadline: Deadline,
) -> PyResult<shared::Reply> {
    match look_briefly(|| call.try_wait())? {
        Some(reply) => Ok(reply),
        None => deadline.wait(py, |slice| call.wait_timeout(slice)),
    }
}

#[pymethods]
impl Pending {
    /// Waits for the reply. After `TimedOut` or Ctrl-C it can be waited for again.
    #[pyo3(signature = (*, timeout=None))]
    fn wait(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<Reply> {
        let (deadline, mut wait) = (Deadline::after(timeout)?, self.0.lend()?);
        let reply = collect(py, &mut wait.guard().0, deadline)?;
        Ok(Reply::new(reply, wait.finish()))
    }

    /// Like `wait`. If it is cancelled, the reply can be waited for again.
    fn wait_async(this: Py<Self>, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        let connection = Arc::clone(&this.get().0.lend()?.guard().1);
        connection.coroutine(py, async move {
            let mut wait = this.get().0.lend()?;
            let reply = wait.guard().0.wait_async().await.or_raise()?;
            Ok(Reply::new(reply, wait.finish()))
        })
    }

    /// Gives up on the reply. The call is still delivered.
    fn close(&self) {
        self.0.close();
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        self.close();
    }
}

/// A reply, read where the target wrote it. It holds an element until it is closed.
#[pyclass(module = "crossmem")]
pub struct Reply {
    guard: Option<Arc<shared::Reply>>,
    payload: Payload,
    views: Option<Lingering>,
}

impl Drop for Reply {
    fn drop(&mut self) {
        self.let_go();
    }
}

impl Reply {
    fn new(guard: shared::Reply, (_, connection): Call) -> Self {
        let (payload, views) = (Payload::read_only(&guard), connection.views.clone());
        Self { payload, guard: Some(Arc::new(guard)), views }
    }

    fn let_go(&mut self) {
        let guard = self.guard.take();
        if let Some(views) = &self.views {
            views.close(guard);
        }
    }

    fn guard(&self) -> PyResult<&Arc<shared::Reply>> {
        self.guard.as_ref().ok_or_else(|| closed("reply"))
    }
}

#[pymethods]
impl Reply {
    /// A read-only view of the bytes. Closing releases it.
    #[getter]
    fn data<'py>(&mut self, py: Python<'py>) -> PyResult<Bound<'py, PyMemoryView>> {
        let guard = Arc::clone(self.guard()?);
        if self.views.is_none() {
            let kept = self.payload.kept(|| guard.keep());
            return self.payload.view_of(py, kept);
        }
        // SAFETY: the payload was made from this guard.
        unsafe { self.payload.view(py, guard) }
    }

    fn __bytes__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        Ok(PyBytes::new(py, self.guard()?))
    }

    /// Returns the element. That of a fixed target stays out while an array or a slice refers to it.
    fn close(&mut self, py: Python<'_>) {
        self.payload.release_views(py);
        self.let_go();
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*exception))]
    fn __exit__(&mut self, exception: &Bound<'_, PyTuple>) {
        self.close(exception.py());
    }
}
