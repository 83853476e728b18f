//! `ReplyStream`.

use std::sync::Arc;

use crossmem::shared;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::blocking::Deadline;
use crate::content::Content;
use crate::errors::OrRaise;
use crate::lender::Lender;
use crate::operation::{NONE, Registration};

/// Sends the replies to one call. As a context manager it finishes, unless there is an exception.
#[pyclass(frozen, module = "crossmem")]
pub struct ReplyStream(pub Lender<(shared::ReplyStream, Registration)>);

impl ReplyStream {
    pub fn new(guard: shared::ReplyStream, registration: Registration) -> Self {
        Self(Lender::new((guard, registration), "the stream is closed, or a send is under way"))
    }
}

fn send(mut loan: shared::ItemLoan<'_>, content: &Content) -> PyResult<()> {
    content.attach_and_write(&mut loan)?;
    loan.send().or_raise()
}

#[pymethods]
impl ReplyStream {
    /// Sends a copy of `data`, waiting until the caller has made room if need be.
    ///
    /// It raises `Cancelled` or `Expired` once the caller takes no more.
    #[pyo3(signature = (data, /, *, timeout=None))]
    fn send(&self, data: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<()> {
        let (deadline, mut wait) = (Deadline::after(timeout)?, self.0.lend()?);
        let (stream, registration) = wait.guard();
        let content = registration.codec.encode(data)?;
        if let Some(loan) = stream.try_loan(content.len()).or_raise()? {
            return send(loan, &content);
        }
        deadline.wait(data.py(), |slice| {
            Ok(send(stream.loan_timeout(content.len(), slice)?, &content))
        })?
    }

    /// Like `send`, but says at once whether there was room.
    #[pyo3(signature = (data, /))]
    fn try_send(&self, data: &Bound<'_, PyAny>) -> PyResult<bool> {
        let mut lent = self.0.lend()?;
        let (stream, registration) = lent.guard();
        let content = registration.codec.encode(data)?;
        let loan = stream.try_loan(content.len()).or_raise()?;
        loan.map_or(Ok(false), |loan| send(loan, &content).map(|()| true))
    }

    /// Like `send`. If it is cancelled, nothing is sent.
    #[pyo3(signature = (data, /))]
    fn send_async<'py>(this: Py<Self>, data: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let registration = Arc::clone(&this.get().0.lend()?.guard().1);
        let content = registration.codec.encode(data)?;
        registration.coroutine(data.py(), async move {
            let mut wait = this.get().0.lend()?;
            let loan = wait.guard().0.loan_async(content.len()).await.or_raise()?;
            send(loan, &content).map(|()| NONE)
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
