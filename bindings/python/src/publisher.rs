//! `Publisher` and `SampleLoan`.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::path::PathBuf;
use std::sync::Arc;

use crossmem::{Error, PublisherOptions, shared};
use parking_lot::Mutex;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyMemoryView, PyTuple};

use crate::batch::Messages;
use crate::blocking::Deadline;
use crate::codec::Codec;
use crate::errors::{OrRaise, closed};
use crate::fork::Creator;
use crate::loan::size_to_send;
use crate::operation::{Driven, NONE};
use crate::options::{self, integer, optional_integer, seconds};
use crate::views::{Payload, reclaim};

type Log = Arc<Driven<shared::Publisher>>;

/// Writes each message of a topic once, for any number of subscribers. Threads and tasks can share it.
#[pyclass(frozen, module = "crossmem")]
pub struct Publisher {
    log: Mutex<Option<Log>>,
    codec: Codec,
    /// The topic.
    #[pyo3(get)]
    name: String,
}

impl Publisher {
    fn log(&self) -> PyResult<Log> {
        self.log.lock().clone().ok_or_else(|| closed("publisher"))
    }

    fn borrow(
        &self,
        py: Python<'_>,
        size: usize,
        timeout: Option<f64>,
    ) -> PyResult<shared::SampleLoan> {
        let (log, deadline) = (self.log()?, Deadline::after(timeout)?);
        // The GIL is kept if there is room, as a busy thread would be slow to give it back.
        match log.handle.try_loan(size) {
            Err(Error::Backlogged) => {
                deadline.wait(py, |slice| log.handle.loan_timeout(size, slice))
            }
            loan => loan.or_raise(),
        }
    }
}

#[pymethods]
impl Publisher {
    #[new]
    #[pyo3(signature = (
        name, *, codec=None, r#type=None, retain=0, lossless=false, client_timeout=None, backlog=None, local=true,
        on_demand=true, job=None, wait="adaptive", directory=None, svc=249
    ))]
    #[expect(clippy::too_many_arguments, reason = "they are keyword options")]
    fn new(
        py: Python<'_>,
        name: String,
        codec: Option<&str>,
        r#type: Option<&str>,
        retain: i64,
        lossless: bool,
        client_timeout: Option<f64>,
        backlog: Option<i64>,
        local: bool,
        on_demand: bool,
        job: Option<String>,
        wait: &str,
        directory: Option<PathBuf>,
        svc: i64,
    ) -> PyResult<Self> {
        let options = crossmem::Publisher::options(&name)
            .svc(&options::svc(directory, svc)?.on_demand(on_demand))
            .retain(integer("retain", retain)?)
            .lossless(lossless)
            .local(local)
            .wait(options::wait(wait)?);
        let timeout =
            client_timeout.map(|timeout| seconds("client_timeout", timeout)).transpose()?;
        let options = timeout.into_iter().fold(options, PublisherOptions::timeout);
        let options = optional_integer("backlog", backlog)?
            .into_iter()
            .fold(options, PublisherOptions::backlog);
        let options = job.into_iter().fold(options, PublisherOptions::job);
        let codec = Codec::choose(codec, false, false)?;
        let options =
            codec.message_type(r#type)?.into_iter().fold(options, PublisherOptions::message_type);
        let publisher = py.detach(|| options.create()?.share()).or_raise()?;
        Ok(Self {
            log: Mutex::new(Some(Driven::new(publisher, codec, true, shared::Publisher::driver))),
            codec,
            name,
        })
    }

    /// Publishes a copy of `data`. Only a lossless publisher waits, and raises `Backlogged` after `timeout`.
    #[pyo3(signature = (data, /, *, timeout=None))]
    fn publish(&self, data: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<()> {
        let content = self.codec.encode(data)?;
        let mut loan = self.borrow(data.py(), content.len(), timeout)?;
        content.write(data.py(), &mut loan)?;
        loan.publish().or_raise()
    }

    /// Like `publish`. Cancelling it publishes nothing.
    #[pyo3(signature = (data, /))]
    fn publish_async<'py>(&self, data: Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let (py, log, content) = (data.py(), self.log()?, self.codec.encode(&data)?);
        Arc::clone(&log).coroutine(py, async move {
            let mut loan = log.handle.loan_async(content.len()).await.or_raise()?;
            content.attach_and_write(&mut loan)?;
            loan.publish().or_raise().map(|()| NONE)
        })
    }

    /// Publishes copies of all `messages` at once, or none. It waits as `publish` does.
    #[pyo3(signature = (messages, /, *, timeout=None))]
    fn publish_batch(&self, messages: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<()> {
        let (py, messages) = (messages.py(), Messages::of(messages, self.codec)?);
        messages
            .copy_into(self.borrow(py, messages.len, timeout)?.into_batch())?
            .publish()
            .or_raise()
    }

    /// Like `publish_batch`. Cancelling it publishes nothing.
    #[pyo3(signature = (messages, /))]
    fn publish_batch_async<'py>(
        &self,
        messages: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (py, log, messages) = (messages.py(), self.log()?, Messages::of(messages, self.codec)?);
        Arc::clone(&log).coroutine(py, async move {
            let loan = log.handle.loan_async(messages.len).await.or_raise()?;
            messages.copy_into(loan.into_batch())?.publish().or_raise().map(|()| NONE)
        })
    }

    /// Shared memory in which to build a message of `size` bytes. It waits as `publish` does.
    #[pyo3(signature = (size, /, *, timeout=None))]
    fn loan(&self, py: Python<'_>, size: i64, timeout: Option<f64>) -> PyResult<SampleLoan> {
        self.borrow(py, integer("size", size)?, timeout).map(SampleLoan::new)
    }

    /// Like `loan`.
    #[pyo3(signature = (size, /))]
    fn loan_async<'py>(&self, py: Python<'py>, size: i64) -> PyResult<Bound<'py, PyAny>> {
        let (log, size) = (self.log()?, integer("size", size)?);
        Arc::clone(&log).coroutine(py, async move {
            log.handle.loan_async(size).await.or_raise().map(SampleLoan::new)
        })
    }

    /// How many subscribers get its next message.
    #[getter]
    fn subscribers(&self) -> PyResult<usize> {
        self.log()?.handle.subscribers().or_raise()
    }

    /// Waits until there are at least `count` subscribers, and returns how many there are.
    #[pyo3(signature = (count=1, *, timeout=None))]
    fn wait_for_subscribers(
        &self,
        py: Python<'_>,
        count: i64,
        timeout: Option<f64>,
    ) -> PyResult<usize> {
        let (log, count) = (self.log()?, integer("count", count)?);
        Deadline::after(timeout)?
            .wait(py, |slice| log.handle.wait_for_subscribers_timeout(count, slice))
    }

    /// Like `wait_for_subscribers`.
    #[pyo3(signature = (count=1))]
    fn wait_for_subscribers_async<'py>(
        &self,
        py: Python<'py>,
        count: i64,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (log, count) = (self.log()?, integer("count", count)?);
        Arc::clone(&log).coroutine(py, async move {
            log.handle.wait_for_subscribers_async(count).await.or_raise()
        })
    }

    /// The descriptor for `select` or `selectors`. Do not read from it.
    fn fileno(&self) -> PyResult<RawFd> {
        Ok(self.log()?.handle.as_fd().as_raw_fd())
    }

    /// Call before each wait on the descriptor. That becomes readable once `subscribers` has changed, or a refused loan is worth another try.
    fn arm(&self) -> PyResult<()> {
        self.log()?.handle.arm().or_raise()
    }

    /// Leaves the topic, once its waits and loans have ended. Subscribers can still read what it has published.
    fn close(&self) {
        let log = self.log.lock().take();
        drop(log);
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        self.close();
    }

    fn __reduce__(&self) -> PyResult<()> {
        Err(PyTypeError::new_err(
            "a publisher cannot go to another process; create one there instead",
        ))
    }

    fn __repr__(&self) -> String {
        format!("<crossmem.Publisher {:?}>", self.name)
    }
}

/// Shared memory in which to build one message of a topic. It is cancelled unless it is published.
#[pyclass(module = "crossmem")]
pub struct SampleLoan {
    guard: Option<Arc<shared::SampleLoan>>,
    payload: Payload,
    creator: Creator,
}

impl SampleLoan {
    fn new(mut guard: shared::SampleLoan) -> Self {
        Self {
            payload: Payload::writable(&mut guard),
            guard: Some(Arc::new(guard)),
            creator: Creator::here(),
        }
    }
}

#[pymethods]
impl SampleLoan {
    /// A writable view of the bytes, which are not cleared. Publishing or closing releases it.
    #[getter]
    fn data<'py>(&mut self, py: Python<'py>) -> PyResult<Bound<'py, PyMemoryView>> {
        self.creator.check()?;
        let guard = self.guard.clone().ok_or_else(|| closed("loan"))?;
        // SAFETY: the payload was made from this guard.
        unsafe { self.payload.view(py, guard) }
    }

    /// Publishes the message, or its first `size` bytes. It never waits.
    #[pyo3(signature = (size=None))]
    fn publish(&mut self, py: Python<'_>, size: Option<i64>) -> PyResult<()> {
        let size = size_to_send(size, self.payload.len())?;
        self.payload.release_views(py);
        let mut guard = reclaim(&mut self.guard)?.ok_or_else(|| closed("loan"))?;
        guard.truncate(size);
        guard.publish().or_raise()
    }

    /// Cancels the loan unless it was published, once no array or slice refers to it.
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
