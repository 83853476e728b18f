//! `ReplyStream`.

use std::sync::Arc;

use crossmem::shared;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::blocking::Deadline;
use crate::errors::OrRaise;
use crate::lender::Lender;
use crate::operation::{NONE, Registration};
use crate::views::{copy_into, with_bytes};

/// Sends the replies to one call. As a context manager it finishes, unless there is an exception.
#[pyclass(frozen, module = "crossmem")]
pub struct ReplyStream(pub Lender<(shared::ReplyStream, Registration)>);

impl ReplyStream {
    pub fn new(guard: shared::ReplyStream, registration: Registration) -> Self {
        Self(Lender::new((guard, registration), "the stream is closed, or a send is under way"))
    }
}

#[pymethods]
impl ReplyStream {
    /// Sends a copy of `data`, waiting until the caller has made room if need be.
    ///
    /// It raises `Cancelled` or `Expired` once the caller takes no more.
    #[pyo3(signature = (data, /, *, timeout=None))]
    fn send(&self, data: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<()> {
        let (deadline, mut wait) = (Deadline::after(timeout)?, self.0.lend()?);
        let stream = &mut wait.guard().0;
        with_bytes(data, |bytes| match stream.try_send(bytes).or_raise()? {
            true => Ok(()),
            false => deadline.wait(data.py(), |slice| stream.send_timeout(bytes, slice)),
        })
    }

    /// Like `send`, but says at once whether there was room.
    #[pyo3(signature = (data, /))]
    fn try_send(&self, data: &Bound<'_, PyAny>) -> PyResult<bool> {
        with_bytes(data, |bytes| self.0.lend()?.guard().0.try_send(bytes).or_raise())
    }

    /// Like `send`. If it is cancelled, nothing is sent.
    #[pyo3(signature = (data, /))]
    fn send_async<'py>(this: Py<Self>, data: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let registration = Arc::clone(&this.get().0.lend()?.guard().1);
        let (py, len) = (data.py(), with_bytes(data, |bytes| Ok(bytes.len()))?);
        let data = data.clone().unbind();
        registration.coroutine(py, async move {
            let mut wait = this.get().0.lend()?;
            let mut loan = wait.guard().0.loan_async(len).await.or_raise()?;
            copy_into(&mut loan, &data)?;
            loan.send().or_raise().map(|()| NONE)
        })
    }

    /// Whether the caller takes no more.
    #[getter]
    fn cancelled(&self) -> PyResult<bool> {
        Ok(self.0.lend()?.guard().0.is_cancelled())
    }

    /// Ends the stream in success.
    fn finish(&self) -> PyResult<()> {
        self.0.lend()?.finish().0.finish().or_raise()
    }

    /// Gives the caller `Failed` after the items, with this `message`.
    #[pyo3(signature = (message, /))]
    fn fail(&self, message: &str) -> PyResult<()> {
        self.0.lend()?.finish().0.fail(message).or_raise()
    }

    /// Gives the caller `Rejected` after the items, unless the stream has been finished.
    fn close(&self) {
        self.0.close();
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*exception))]
    fn __exit__(&self, exception: &Bound<'_, PyTuple>) -> PyResult<()> {
        if self.0.is_closed() || exception.iter().any(|part| !part.is_none()) {
            self.close();
            return Ok(());
        }
        self.finish()
    }
}
