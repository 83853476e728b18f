//! `Pending` and `Reply`.

use std::sync::Arc;

use crossmem::shared;
use parking_lot::Mutex;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyMemoryView, PyTuple};

use crate::blocking::{Deadline, look_briefly};
use crate::errors::{OrRaise, closed};
use crate::operation::Connection;
use crate::views::Payload;

enum State {
    InFlight(shared::Pending, Connection),
    Awaited,
    Closed,
}

/// A call in flight.
#[pyclass(frozen, module = "crossmem")]
pub struct Pending(Mutex<State>);

impl Pending {
    pub fn new(guard: shared::Pending, connection: Connection) -> Self {
        Self(Mutex::new(State::InFlight(guard, connection)))
    }

    fn connection(&self) -> PyResult<Connection> {
        let state = self.0.lock();
        let State::InFlight(_, connection) = &*state else { return Err(not_in_flight()) };
        Ok(Arc::clone(connection))
    }

    fn begin_wait(&self) -> PyResult<Wait<'_>> {
        let mut state = self.0.lock();
        if !matches!(*state, State::InFlight(..)) {
            return Err(not_in_flight());
        }
        Ok(Wait { owner: self, call: std::mem::replace(&mut state, State::Awaited) })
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

fn not_in_flight() -> PyErr {
    PyValueError::new_err("the call is closed, collected or already being waited for")
}

/// Has the call during one wait, and puts it back however that ends.
struct Wait<'a> {
    owner: &'a Pending,
    call: State,
}

impl Wait<'_> {
    fn guard(&mut self) -> &mut shared::Pending {
        let State::InFlight(guard, _) = &mut self.call else {
            unreachable!("checked at the start")
        };
        guard
    }

    fn finish(mut self, guard: shared::Reply) -> Reply {
        self.call = State::Closed;
        Reply { payload: Payload::read_only(&guard), guard: Some(Arc::new(guard)) }
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        let mut state = self.owner.0.lock();
        if matches!(*state, State::Awaited) {
            std::mem::swap(&mut *state, &mut self.call);
        }
    }
}

#[pymethods]
impl Pending {
    /// Waits for the reply. After `TimedOut` or Ctrl-C it can be waited for again.
    #[pyo3(signature = (*, timeout=None))]
    fn wait(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<Reply> {
        let (deadline, mut wait) = (Deadline::after(timeout)?, self.begin_wait()?);
        let reply = collect(py, wait.guard(), deadline)?;
        Ok(wait.finish(reply))
    }

    /// Like `wait`. If it is cancelled, the reply can be waited for again.
    fn wait_async(this: Py<Self>, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        this.get().connection()?.coroutine(py, async move {
            let mut wait = this.get().begin_wait()?;
            let reply = wait.guard().wait_async().await.or_raise()?;
            Ok(wait.finish(reply))
        })
    }

    /// Gives up on the reply. The call is still delivered.
    fn close(&self) {
        let call = std::mem::replace(&mut *self.0.lock(), State::Closed);
        drop(call);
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
}

impl Reply {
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
        // SAFETY: the payload was made from this guard.
        unsafe { self.payload.view(py, guard) }
    }

    fn __bytes__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        Ok(PyBytes::new(py, self.guard()?))
    }

    /// Returns the element, once no array or slice refers to it.
    fn close(&mut self, py: Python<'_>) {
        self.payload.release_views(py);
        self.guard = None;
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*exception))]
    fn __exit__(&mut self, exception: &Bound<'_, PyTuple>) {
        self.close(exception.py());
    }
}
