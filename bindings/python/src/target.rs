//! `Target`.

use std::path::PathBuf;
use std::sync::Arc;

use crossmem::{Address, Stopper, Svc, shared};
use parking_lot::Mutex;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::blocking::{Deadline, look_briefly};
use crate::codec::Codec;
use crate::errors::{OrRaise, closed};
use crate::operation::{Driven, Registration, asyncio_module};
use crate::options::{self, integer, optional_integer, seconds};
use crate::reply_stream::ReplyStream;
use crate::request::{Peer, Request};

/// A server, registered under this name or ID. Threads and tasks can share it.
///
/// Iterating gives its requests until it is stopped, and closes each before the next.
#[pyclass(frozen, module = "crossmem")]
pub struct Target {
    registration: Mutex<Option<Registration>>,
    address: Address,
    /// Whether it takes messages of any size, and can stream.
    #[pyo3(get)]
    elastic: bool,
    /// "pickle", "msgpack", or None for bytes.
    #[pyo3(get)]
    codec: Option<&'static str>,
}

impl Target {
    pub fn around(target: shared::Target, address: Address, elastic: bool, codec: Codec) -> Self {
        let registration = Driven::new(target, codec, elastic, shared::Target::driver);
        Self { registration: Mutex::new(Some(registration)), address, elastic, codec: codec.name() }
    }

    fn registration(&self) -> PyResult<Registration> {
        self.registration.lock().clone().ok_or_else(|| closed("target"))
    }
}

#[pymethods]
impl Target {
    #[new]
    #[pyo3(signature = (
        id, *, codec=None, r#type=None, views=false, trust_all=false, member=false, elastic=None, memory_limit=None, on_demand=None,
        elements=200, buffers=16, max_message=None, client_timeout=None, force="no",
        nucid=0, local=true, job=None, wait="adaptive", batch_wakeups=None, directory=None, svc=249
    ))]
    #[expect(clippy::too_many_arguments, reason = "they are keyword options")]
    fn new(
        py: Python<'_>,
        id: &Bound<'_, PyAny>,
        codec: Option<&str>,
        r#type: Option<&str>,
        views: bool,
        trust_all: bool,
        member: bool,
        elastic: Option<bool>,
        memory_limit: Option<i64>,
        on_demand: Option<bool>,
        elements: i64,
        buffers: i64,
        max_message: Option<i64>,
        client_timeout: Option<f64>,
        force: &str,
        nucid: i64,
        local: bool,
        job: Option<String>,
        wait: &str,
        batch_wakeups: Option<f64>,
        directory: Option<PathBuf>,
        svc: i64,
    ) -> PyResult<Self> {
        let address = options::address(id)?;
        let codec = Codec::choose(codec, views, trust_all)?;
        let elastic = elastic.unwrap_or(address.name().is_some() || codec != Codec::Bytes);
        let mut options = crossmem::Target::at(&address)
            .svc(&on_demand.into_iter().fold(options::svc(directory, svc)?, Svc::on_demand))
            .member(member)
            .elements(integer("elements", elements)?)
            .buffers(integer("buffers", buffers)?)
            .force(options::force(force)?)
            .nucid(integer("nucid", nucid)?)
            .local(local)
            .elastic(elastic)
            .wait(options::wait(wait)?);
        if let Some(bytes) = optional_integer("max_message", max_message)? {
            options = options.max_message(bytes);
        }
        if let Some(bytes) = optional_integer("memory_limit", memory_limit)? {
            options = options.memory_limit(bytes);
        }
        if let Some(timeout) = client_timeout {
            options = options.timeout(seconds("client_timeout", timeout)?);
        }
        if let Some(interval) = batch_wakeups {
            options = options.batch_wakeups(seconds("batch_wakeups", interval)?);
        }
        if let Some(message_type) = codec.message_type(r#type)? {
            options = options.message_type(message_type);
        }
        if let Some(job) = job {
            options = options.job(job);
        }
        let target = py.detach(|| options.register()?.share()).or_raise()?;
        Ok(Self::around(target, address, elastic, codec))
    }

    /// The ID that clients connect to, or 0 if it has a name.
    #[getter]
    fn id(&self) -> u16 {
        self.address.id()
    }

    /// The name that clients connect to, if it has one.
    #[getter]
    fn name(&self) -> Option<&str> {
        self.address.name()
    }

    /// Waits for the next call or post.
    #[pyo3(signature = (*, timeout=None))]
    fn receive(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<Request> {
        let (registration, deadline) = (self.registration()?, Deadline::after(timeout)?);
        let Driven { handle: target, views, .. } = &*registration;
        let request = match look_briefly(|| target.try_receive())? {
            Some(request) => request,
            None => {
                deadline.wait_beside(py, views.as_ref(), |slice| target.receive_timeout(slice))?
            }
        };
        Ok(Request::new(request, registration))
    }

    /// The next message, or None: at once without `streams`, and else when one may have room.
    fn _receive_or_room(
        &self,
        py: Python<'_>,
        streams: Vec<Py<ReplyStream>>,
    ) -> PyResult<Option<Request>> {
        let registration = self.registration()?;
        let target = &registration.handle;
        let mut lent =
            streams.iter().map(|stream| stream.get().0.lend()).collect::<PyResult<Vec<_>>>()?;
        let streams = Vec::from_iter(lent.iter_mut().map(|lent| &lent.guard().0));
        let request = match streams.is_empty() {
            true => target.try_receive().or_raise()?,
            false => {
                Deadline::after(None)?.wait(py, |slice| target.receive_or_room(&streams, slice))?
            }
        };
        Ok(request.map(|request| Request::new(request, registration)))
    }

    /// Like `receive`. Cancelling it loses no message.
    fn receive_async<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let registration = self.registration()?;
        Arc::clone(&registration).coroutine(py, async move {
            let request = registration.handle.receive_async().await.or_raise()?;
            Ok(Request::new(request, registration))
        })
    }

    /// Calls `handler` for each request until stopped, and replies with what it returns.
    ///
    /// The handler's own arrays are gone by then, so it need not delete them. What a generator
    /// yields is streamed, and other requests are served between its items. With `catch`, the
    /// default for a name or a codec, a handler's exception is logged and fails that request alone.
    /// With a codec, the handler gets the object instead of the request.
    #[pyo3(signature = (handler, /, *, catch=None))]
    fn serve(
        this: &Bound<'_, Self>,
        handler: &Bound<'_, PyAny>,
        catch: Option<bool>,
    ) -> PyResult<()> {
        crate::exit::guard_thread();
        let catch = catch.unwrap_or(this.get().address.name().or(this.get().codec).is_some());
        this.py()
            .import("crossmem._serving")?
            .call_method1("serve", (this, handler, catch))
            .map(drop)
    }

    fn __iter__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        crate::exit::guard_thread();
        this.py().import("crossmem._serving")?.call_method1("requests", (this,))
    }

    fn __aiter__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        asyncio_module(this.py())?.call_method1("requests", (this,))
    }

    /// The clients that are connected, as of the last receive.
    fn clients(&self) -> PyResult<Vec<Peer>> {
        Ok(self.registration()?.handle.clients().or_raise()?.into_iter().map(Peer::from).collect())
    }

    /// Refuses new messages. Receiving gives those that are queued, and then `Stopped`.
    fn stop(&self) {
        let stopper = self.registration.lock().as_ref().map(|own| own.handle.stopper());
        stopper.iter().for_each(Stopper::stop);
    }

    /// Stops. Once its waits and requests or the process have ended, it frees the ID and discards its queue.
    fn close(&self) {
        let registration = self.registration.lock().take();
        registration.inspect(|own| own.handle.close());
    }

    /// Whether it has been closed.
    #[getter]
    fn closed(&self) -> bool {
        self.registration.lock().is_none()
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        self.close();
    }

    fn __reduce__(&self) -> PyResult<()> {
        Err(PyTypeError::new_err("a target cannot go to another process; register there instead"))
    }

    fn __repr__(&self) -> String {
        format!("<crossmem.Target {}>", options::shown(&self.address))
    }
}
