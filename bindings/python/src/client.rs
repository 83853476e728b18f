//! `Client`.

use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crossmem::{Size, shared};
use parking_lot::Mutex;
use pyo3::exceptions::{PyTimeoutError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyTuple};

use crate::blocking::Deadline;
use crate::errors::{OrRaise, closed, explained};
use crate::loan::Loan;
use crate::operation::{Connection, Driven, NONE};
use crate::options::{self, integer, optional_integer};
use crate::pending::collect;
use crate::replies::Replies;
use crate::views::{copy_into, with_bytes};

/// A connection to the target with this ID. Threads and tasks can share it.
#[pyclass(frozen, module = "crossmem")]
pub struct Client {
    connection: Mutex<Option<Connection>>,
    /// The target's ID.
    #[pyo3(get)]
    id: u16,
    /// The largest request or reply that the target allows, in bytes.
    #[pyo3(get)]
    max_message: usize,
    /// Whether the target is elastic.
    #[pyo3(get)]
    elastic: bool,
}

impl Client {
    fn connection(&self) -> PyResult<Connection> {
        self.connection.lock().clone().ok_or_else(|| closed("client"))
    }
}

#[pymethods]
impl Client {
    #[new]
    #[pyo3(signature = (
        id, *, nucid=None, job=None, wait="adaptive", out_of_band=false, directory=None, svc=249
    ))]
    #[expect(clippy::too_many_arguments, reason = "they are keyword options")]
    fn new(
        py: Python<'_>,
        id: i64,
        nucid: Option<i64>,
        job: Option<String>,
        wait: &str,
        out_of_band: bool,
        directory: Option<PathBuf>,
        svc: i64,
    ) -> PyResult<Self> {
        let id = integer("id", id)?;
        let mut options = crossmem::Client::options(id)
            .svc(&options::svc(directory, svc)?)
            .wait(options::wait(wait)?)
            .out_of_band(out_of_band);
        if let Some(nucid) = optional_integer("nucid", nucid)? {
            options = options.nucid(nucid);
        }
        if let Some(job) = job {
            options = options.job(job);
        }
        let client = py.detach(|| options.connect()?.share()).or_raise()?;
        let (max_message, elastic) = (client.max_message(), client.is_elastic());
        let connection = Mutex::new(Some(Driven::new(client, elastic, shared::Client::driver)));
        Ok(Self { connection, id, max_message, elastic })
    }

    /// Sends a copy of `data`, and returns a copy of the reply.
    ///
    /// The reply may be as long as `data`, 160 bytes or `reply_size`, whichever is most.
    /// Without `reply_size`, that of an elastic target may have any size.
    /// A call that times out waiting for its reply is still delivered.
    #[pyo3(signature = (data, /, *, reply_size=0, timeout=None))]
    fn call<'py>(
        &self,
        data: &Bound<'py, PyAny>,
        reply_size: i64,
        timeout: Option<f64>,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let (py, deadline) = (data.py(), Deadline::after(timeout)?);
        let loan = loan_copy(&self.connection()?, data, reply_size, deadline)?;
        let mut pending = loan.call().or_raise()?;
        Ok(PyBytes::new(py, &collect(py, &mut pending, deadline)?))
    }

    /// Like `call`. If it is cancelled after it has found room, the call is still delivered.
    #[pyo3(signature = (data, /, *, reply_size=0))]
    fn call_async<'py>(
        &self,
        data: &Bound<'py, PyAny>,
        reply_size: i64,
    ) -> PyResult<Bound<'py, PyAny>> {
        let connection = self.connection()?;
        let loan = loan_copy_async(&connection, data, reply_size)?;
        connection.coroutine(data.py(), async {
            let reply = loan.await?.call().or_raise()?.wait_async().await.or_raise()?;
            Ok(Python::attach(|py| PyBytes::new(py, &reply).unbind()))
        })
    }

    /// Sends a copy of `data` to an elastic target, as a call that has many replies.
    ///
    /// `timeout` applies to finding room, and then to each reply of a `for` loop.
    #[pyo3(signature = (data, /, *, timeout=None))]
    fn stream(&self, data: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<Replies> {
        let connection = self.connection()?;
        let loan = loan_copy(&connection, data, 0, Deadline::after(timeout)?)?;
        Ok(Replies::new(loan.stream().or_raise()?, connection, timeout))
    }

    /// Like `stream`. If it is cancelled, nothing is sent.
    #[pyo3(signature = (data, /))]
    fn stream_async<'py>(&self, data: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let connection = self.connection()?;
        let loan = loan_copy_async(&connection, data, 0)?;
        Arc::clone(&connection).coroutine(data.py(), async {
            Ok(Replies::new(loan.await?.stream().or_raise()?, connection, None))
        })
    }

    /// Sends a copy of `data` one way, waiting for room if need be.
    #[pyo3(signature = (data, /, *, timeout=None))]
    fn post(&self, data: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<()> {
        loan_copy(&self.connection()?, data, 0, Deadline::after(timeout)?)?.post().or_raise()
    }

    /// Like `post`. If it is cancelled, nothing is sent.
    #[pyo3(signature = (data, /))]
    fn post_async<'py>(&self, data: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let connection = self.connection()?;
        let loan = loan_copy_async(&connection, data, 0)?;
        connection.coroutine(data.py(), async { loan.await?.post().or_raise().map(|()| NONE) })
    }

    /// Borrows `size` bytes of shared memory in which to build a message.
    #[pyo3(signature = (size, /, *, reply_size=0, timeout=None))]
    fn loan(
        &self,
        py: Python<'_>,
        size: i64,
        reply_size: i64,
        timeout: Option<f64>,
    ) -> PyResult<Loan> {
        let (connection, size) = (self.connection()?, size_of(integer("size", size)?, reply_size)?);
        Ok(Loan::new(loan(py, &connection, size, Deadline::after(timeout)?)?, connection))
    }

    /// Like `loan`.
    #[pyo3(signature = (size, /, *, reply_size=0))]
    fn loan_async<'py>(
        &self,
        py: Python<'py>,
        size: i64,
        reply_size: i64,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (connection, size) = (self.connection()?, size_of(integer("size", size)?, reply_size)?);
        Arc::clone(&connection).coroutine(py, async move {
            let loan = connection.handle.loan_async(size).await.or_raise()?;
            Ok(Loan::new(loan, connection))
        })
    }

    /// Waits until the target has processed every post that was sent before.
    #[pyo3(signature = (*, timeout=None))]
    fn flush(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<()> {
        let client = &self.connection()?.handle;
        let flushed = Deadline::after(timeout)?.wait(py, |slice| client.flush_timeout(slice));
        flushed.map_err(|error| match !self.elastic && error.is_instance_of::<PyTimeoutError>(py) {
            true => explained(
                py,
                error,
                "the target is busy, or its views of closed posts still hold them",
            ),
            false => error,
        })
    }

    /// Like `flush`.
    fn flush_async<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let connection = self.connection()?;
        let client = connection.handle.clone();
        connection
            .coroutine(py, async move { client.flush_async().await.or_raise().map(|()| NONE) })
    }

    /// How many posts the target has yet to process.
    #[getter]
    fn unconfirmed(&self) -> PyResult<u64> {
        self.connection()?.handle.unconfirmed().or_raise()
    }

    /// Disconnects, once its waits and messages have ended. What was sent is still delivered.
    fn close(&self) {
        let connection = self.connection.lock().take();
        drop(connection);
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        self.close();
    }

    fn __reduce__(&self) -> PyResult<()> {
        Err(PyTypeError::new_err("a client cannot go to another process; connect there instead"))
    }

    fn __repr__(&self) -> String {
        format!("<crossmem.Client of target {}>", self.id)
    }
}

fn size_of(len: usize, reply_size: i64) -> PyResult<Size> {
    Ok(Size::new(len).with_reply(integer("reply_size", reply_size)?))
}

#[inline]
fn loan(
    py: Python<'_>,
    connection: &Connection,
    size: Size,
    deadline: Deadline,
) -> PyResult<shared::Loan> {
    let Driven { handle: client, views, .. } = &**connection;
    // The GIL is kept if there is room, as a busy thread would be slow to give it back.
    // Unlike `try_loan`, one poll does not push past others who wait.
    let first_look = pin!(client.loan_async(size)).poll(&mut Context::from_waker(Waker::noop()));
    match first_look {
        Poll::Ready(Ok(loan)) => Ok(loan),
        _ => deadline.wait_beside(py, views.as_ref(), |slice| client.loan_timeout(size, slice)),
    }
}

#[inline]
fn loan_copy(
    connection: &Connection,
    data: &Bound<'_, PyAny>,
    reply_size: i64,
    deadline: Deadline,
) -> PyResult<shared::Loan> {
    with_bytes(data, |bytes| {
        let mut loan = loan(data.py(), connection, size_of(bytes.len(), reply_size)?, deadline)?;
        loan.copy_from_slice(bytes);
        Ok(loan)
    })
}

fn loan_copy_async(
    connection: &Connection,
    data: &Bound<'_, PyAny>,
    reply_size: i64,
) -> PyResult<impl Future<Output = PyResult<shared::Loan>> + use<>> {
    let size = with_bytes(data, |bytes| size_of(bytes.len(), reply_size))?;
    let (client, data) = (connection.handle.clone(), data.clone().unbind());
    Ok(async move {
        let mut loan = client.loan_async(size).await.or_raise()?;
        copy_into(&mut loan, &data).map(|()| loan)
    })
}
