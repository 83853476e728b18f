//! `Subscriber` and `Sample`.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::path::PathBuf;
use std::sync::Arc;

use crossmem::{SubscriberOptions, shared};
use parking_lot::Mutex;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyMemoryView, PyTuple};

use crate::batch;
use crate::blocking::{Deadline, look_briefly};
use crate::codec::Codec;
use crate::errors::{OrRaise, closed};
use crate::operation::{Driven, asyncio_module};
use crate::options;
use crate::views::Payload;

type Subscription = Arc<Driven<shared::Subscriber>>;

/// Reads the messages of every publisher of a topic. Threads and tasks can share it.
///
/// Iterating gives its samples until it is closed.
#[pyclass(frozen, module = "crossmem")]
pub struct Subscriber {
    subscription: Mutex<Option<Subscription>>,
    /// The topic.
    #[pyo3(get)]
    name: String,
}

impl Subscriber {
    fn subscription(&self) -> PyResult<Subscription> {
        self.subscription.lock().clone().ok_or_else(|| closed("subscriber"))
    }

    /// `None` once it is closed, which another thread may do meanwhile.
    fn next(&self, py: Python<'_>, deadline: Deadline) -> PyResult<Option<Sample>> {
        let Ok(subscription) = self.subscription() else { return Ok(None) };
        if let Some(sample) = look_briefly(|| subscription.handle.try_receive())? {
            return Ok(Some(Sample::new(sample, subscription.codec)));
        }
        let receive = |slice| {
            (!self.closed()).then(|| subscription.handle.receive_timeout(slice)).transpose()
        };
        Ok(deadline.wait(py, receive)?.map(|sample| Sample::new(sample, subscription.codec)))
    }
}

#[pymethods]
impl Subscriber {
    #[new]
    #[pyo3(signature = (
        name, *, codec=None, r#type=None, views=false, trust_all=false, latest=false,
        local=false, on_demand=true, job=None, wait="adaptive", directory=None, svc=249
    ))]
    #[expect(clippy::too_many_arguments, reason = "they are keyword options")]
    fn new(
        py: Python<'_>,
        name: String,
        codec: Option<&str>,
        r#type: Option<&str>,
        views: bool,
        trust_all: bool,
        latest: bool,
        local: bool,
        on_demand: bool,
        job: Option<String>,
        wait: &str,
        directory: Option<PathBuf>,
        svc: i64,
    ) -> PyResult<Self> {
        let options = crossmem::Subscriber::options(&name)
            .svc(&options::svc(directory, svc)?.on_demand(on_demand))
            .latest(latest)
            .local(local)
            .wait(options::wait(wait)?);
        let options = job.into_iter().fold(options, SubscriberOptions::job);
        let codec = Codec::choose(codec, views, trust_all)?;
        let options =
            codec.message_type(r#type)?.into_iter().fold(options, SubscriberOptions::message_type);
        let subscriber = py.detach(|| options.create()?.share()).or_raise()?;
        Ok(Self {
            subscription: Mutex::new(Some(Driven::new(
                subscriber,
                codec,
                true,
                shared::Subscriber::driver,
            ))),
            name,
        })
    }

    /// Waits for the next message. It can go on after `Overtaken` and `HoldsTooMuch`.
    #[pyo3(signature = (*, timeout=None))]
    fn receive(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<Sample> {
        self.next(py, Deadline::after(timeout)?)?.ok_or_else(|| closed("subscriber"))
    }

    /// Like `receive`. Cancelling it loses no message.
    fn receive_async<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let subscription = self.subscription()?;
        Arc::clone(&subscription).coroutine(py, async move {
            Ok(Sample::new(
                subscription.handle.receive_async().await.or_raise()?,
                subscription.codec,
            ))
        })
    }

    /// Copies of the sample that was just received and of the messages of its publisher that wait right
    /// behind it, up to `most` in all. It never waits. They count as received.
    #[pyo3(signature = (first, /, most=None))]
    fn batch<'py>(
        &self,
        first: PyRef<'py, Sample>,
        most: Option<i64>,
    ) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let sample = first.guard.as_ref().ok_or_else(|| closed("sample"))?;
        first.codec.check_sender(sample.uid(), sample.is_remote())?;
        let batch = self.subscription()?.handle.batch(sample, batch::most(most)?);
        first.codec.decode_copies(batch::copies(first.py(), batch))
    }

    fn __iter__(this: Py<Self>) -> Py<Self> {
        this
    }

    fn __next__(&self, py: Python<'_>) -> PyResult<Option<Sample>> {
        self.next(py, Deadline::after(None)?)
    }

    fn __aiter__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        asyncio_module(this.py())?.call_method1("samples", (this,))
    }

    /// How many messages it has lost in all, as of the last receive.
    #[getter]
    fn missed(&self) -> PyResult<u64> {
        self.subscription()?.handle.missed().or_raise()
    }

    /// The descriptor for `select` or `selectors`. Do not read from it.
    fn fileno(&self) -> PyResult<RawFd> {
        Ok(self.subscription()?.handle.as_fd().as_raw_fd())
    }

    /// Call before each wait on the descriptor. That becomes readable once a receive has something to do.
    fn arm(&self) -> PyResult<()> {
        self.subscription()?.handle.arm().or_raise()
    }

    /// Leaves the topic, once its waits have ended. Its samples stay valid.
    fn close(&self) {
        let subscription = self.subscription.lock().take();
        drop(subscription);
    }

    /// Whether it has been closed.
    #[getter]
    fn closed(&self) -> bool {
        self.subscription.lock().is_none()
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
            "a subscriber cannot go to another process; create one there instead",
        ))
    }

    fn __repr__(&self) -> String {
        format!("<crossmem.Subscriber {:?}>", self.name)
    }
}

/// A message of a topic, read in place. Its bytes stay as they are for as long as anything refers to them.
#[pyclass(module = "crossmem")]
pub struct Sample {
    guard: Option<Arc<crossmem::Sample>>,
    payload: Payload,
    codec: Codec,
    value: Option<Py<PyAny>>,
    /// How many messages its subscriber lost just before this one.
    #[pyo3(get)]
    missed: u64,
    /// Its number among its publisher's messages, from 0.
    #[pyo3(get)]
    sequence: u64,
    /// Tells its publisher from every other, and from a restart of the same.
    #[pyo3(get)]
    publisher: u64,
    /// Whether it has come through a gateway.
    #[pyo3(get)]
    remote: bool,
}

impl Sample {
    fn new(sample: crossmem::Sample, codec: Codec) -> Self {
        Self {
            codec,
            value: None,
            payload: Payload::read_only(&sample),
            missed: sample.missed(),
            sequence: sample.sequence(),
            publisher: sample.publisher(),
            remote: sample.is_remote(),
            guard: Some(Arc::new(sample)),
        }
    }
}

#[pymethods]
impl Sample {
    /// A read-only view of the bytes. Closing releases it, but not the arrays made from it.
    #[getter]
    fn data<'py>(&mut self, py: Python<'py>) -> PyResult<Bound<'py, PyMemoryView>> {
        let guard = self.guard.clone().ok_or_else(|| closed("sample"))?;
        // SAFETY: the payload was made from this guard.
        unsafe { self.payload.view(py, guard) }
    }

    fn __bytes__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        Ok(PyBytes::new(py, self.guard.as_ref().ok_or_else(|| closed("sample"))?))
    }

    /// The object, as the subscriber's codec decodes it. Without one, the bytes.
    #[getter]
    fn value<'py>(&mut self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        if let Some(value) = &self.value {
            return Ok(value.bind(py).clone());
        }
        let sample = self.guard.as_ref().ok_or_else(|| closed("sample"))?;
        self.codec.check_sender(sample.uid(), sample.is_remote())?;
        let value = self.codec.decode(py, sample, || Some(Arc::clone(sample) as _))?;
        self.value = Some(value.clone().unbind());
        Ok(value)
    }

    /// Lets go of the message, once no array or slice refers to it.
    fn close(&mut self, py: Python<'_>) {
        self.payload.release_views(py);
        (self.guard, self.value) = (None, None);
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*exception))]
    fn __exit__(&mut self, exception: &Bound<'_, PyTuple>) {
        self.close(exception.py());
    }

    fn __repr__(&self) -> String {
        format!("<crossmem.Sample {} of {} bytes>", self.sequence, self.payload.len())
    }
}
