//! `Client`.

use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crossmem::{Address, Error, Size, Svc, shared};
use parking_lot::Mutex;
use pyo3::exceptions::{PyTimeoutError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::batch::Messages;
use crate::blocking::Deadline;
use crate::codec::{ADVICE, Codec, if_in_place};
use crate::errors::{OrRaise, closed, explained};
use crate::loan::Loan;
use crate::operation::{Connection, Driven, NONE};
use crate::options::{self, integer, optional_integer};
use crate::pending::collect;
use crate::replies::Replies;

/// A connection to the target with this name or ID. Threads and tasks can share it.
#[pyclass(frozen, module = "crossmem")]
pub struct Client {
    connection: Mutex<Option<Connection>>,
    address: Address,
    patience: Duration,
    /// The largest request or reply that the target allows, in bytes.
    #[pyo3(get)]
    max_message: usize,
    /// Whether the target is elastic.
    #[pyo3(get)]
    elastic: bool,
}

impl Client {
    pub fn around(
        client: shared::Client,
        address: Address,
        patience: Duration,
        codec: Codec,
    ) -> Self {
        let (max_message, elastic) = (client.max_message(), client.is_elastic());
        let connection = Driven::new(client, codec, elastic, shared::Client::driver);
        Self { connection: Mutex::new(Some(connection)), address, patience, max_message, elastic }
    }

    fn connection(&self) -> PyResult<Connection> {
        self.connection.lock().clone().ok_or_else(|| closed("client"))
    }

    #[inline]
    fn borrow(
        &self,
        py: Python<'_>,
        connection: &Connection,
        size: Size,
        deadline: Deadline,
    ) -> PyResult<shared::Loan> {
        let Driven { handle: client, views, .. } = &**connection;
        // The GIL is kept if there is room, as a busy thread would be slow to give it back.
        // Unlike `try_loan`, one poll does not push past others who wait.
        let first_look =
            pin!(client.loan_async(size)).poll(&mut Context::from_waker(Waker::noop()));
        match first_look {
            Poll::Ready(Ok(loan)) => Ok(loan),
            _ => deadline.wait_for_target(py, views.as_ref(), self.patience, |slice| {
                client.loan_timeout(size, slice)
            }),
        }
    }

    #[inline]
    fn send_copy<T>(
        &self,
        connection: &Connection,
        data: &Bound<'_, PyAny>,
        size: impl Fn(usize) -> PyResult<Size>,
        deadline: Deadline,
        send: impl Fn(shared::Loan) -> crossmem::Result<T>,
    ) -> PyResult<T> {
        let (py, content) = (data.py(), connection.codec.encode(data)?);
        self.send_with(py, connection, size(content.len())?, deadline, |mut loan| {
            content.write(py, &mut loan).map(|()| send(loan))
        })
    }

    #[inline]
    fn send_with<T>(
        &self,
        py: Python<'_>,
        connection: &Connection,
        size: Size,
        deadline: Deadline,
        fill_and_send: impl Fn(shared::Loan) -> PyResult<crossmem::Result<T>>,
    ) -> PyResult<T> {
        loop {
            match fill_and_send(self.borrow(py, connection, size, deadline)?)? {
                Err(error) if connection.handle.can_send_again(&error) => {}
                sent => return sent.or_raise(),
            }
        }
    }
}

#[pymethods]
impl Client {
    #[new]
    #[pyo3(signature = (
        id, *, codec=None, r#type=None, views=false, trust_all=false, patience=None, reconnect=None, on_demand=None,
        nucid=None, job=None, wait="adaptive", out_of_band=false, directory=None, svc=249
    ))]
    #[expect(clippy::too_many_arguments, reason = "they are keyword options")]
    fn new(
        py: Python<'_>,
        id: &Bound<'_, PyAny>,
        codec: Option<&str>,
        r#type: Option<&str>,
        views: bool,
        trust_all: bool,
        patience: Option<f64>,
        reconnect: Option<bool>,
        on_demand: Option<bool>,
        nucid: Option<i64>,
        job: Option<String>,
        wait: &str,
        out_of_band: bool,
        directory: Option<PathBuf>,
        svc: i64,
    ) -> PyResult<Self> {
        let codec = Codec::choose(codec, views, trust_all)?;
        let address = options::address(id)?;
        let patience =
            patience.map(|patience| options::seconds("patience", patience)).transpose()?;
        let patience =
            patience.or(address.name().map(|_| crossmem::Client::PATIENCE)).unwrap_or_default();
        let mut options = crossmem::Client::at(&address)
            .svc(&on_demand.into_iter().fold(options::svc(directory, svc)?, Svc::on_demand))
            .patience(patience)
            .wait(options::wait(wait)?)
            .own_only(codec.is_own_only())
            .out_of_band(out_of_band);
        if let Some(message_type) = codec.message_type(r#type)? {
            options = options.message_type(message_type);
        }
        if let Some(nucid) = optional_integer("nucid", nucid)? {
            options = options.nucid(nucid);
        }
        if let Some(reconnect) = reconnect {
            options = options.reconnect(reconnect);
        }
        if let Some(job) = job {
            options = options.job(job);
        }
        let client = Deadline::after(None)?.wait_for_target(py, None, patience, |slice| {
            match options.connect_timeout(slice) {
                Err(Error::NotPermitted(why)) if codec.is_own_only() => {
                    Err(Error::NotPermitted(format!("{why}; {ADVICE}")))
                }
                client => client?.share(),
            }
        })?;
        // One that does not reconnect has nothing more to wait for.
        let reconnects = reconnect.unwrap_or(address.name().is_some());
        let patience = if reconnects { patience } else { Duration::ZERO };
        Ok(Self::around(client, address, patience, codec))
    }

    /// The target's ID, or 0 if it has a name.
    #[getter]
    fn id(&self) -> u16 {
        self.address.id()
    }

    /// The target's name, if it has one.
    #[getter]
    fn name(&self) -> Option<&str> {
        self.address.name()
    }

    /// Sends a copy of `data`, and returns a copy of the reply. With a codec, both are objects.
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
    ) -> PyResult<Bound<'py, PyAny>> {
        let (py, deadline, connection) = (data.py(), Deadline::after(timeout)?, self.connection()?);
        let size = |len| size_of(len, reply_size);
        let mut pending = self.send_copy(&connection, data, size, deadline, shared::Loan::call)?;
        let reply = collect(py, &mut pending, deadline)?;
        connection.codec.decode(py, &reply, || if_in_place(reply.keep()))
    }

    /// Like `call`. If it is cancelled after it has found room, the call is still delivered.
    #[pyo3(signature = (data, /, *, reply_size=0))]
    fn call_async<'py>(
        &self,
        data: &Bound<'py, PyAny>,
        reply_size: i64,
    ) -> PyResult<Bound<'py, PyAny>> {
        let connection = self.connection()?;
        let sent = send_copy_async(
            &connection,
            data,
            move |len| size_of(len, reply_size),
            shared::Loan::call,
        )?;
        let codec = connection.codec;
        connection.coroutine(data.py(), async move {
            let reply = sent.await?.wait_async().await.or_raise()?;
            Python::attach(|py| {
                Ok(codec.decode(py, &reply, || if_in_place(reply.keep()))?.unbind())
            })
        })
    }

    /// Sends a copy of `data` to an elastic target, as a call that has many replies.
    ///
    /// `timeout` applies to finding room, and then to each reply of a `for` loop.
    #[pyo3(signature = (data, /, *, timeout=None))]
    fn stream(&self, data: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<Replies> {
        let connection = self.connection()?;
        let replies = self.send_copy(
            &connection,
            data,
            |len| Ok(len.into()),
            Deadline::after(timeout)?,
            shared::Loan::stream,
        )?;
        Ok(Replies::new(replies, connection, timeout))
    }

    /// Like `stream`. If it is cancelled, nothing is sent.
    #[pyo3(signature = (data, /))]
    fn stream_async<'py>(&self, data: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let connection = self.connection()?;
        let sent = send_copy_async(&connection, data, |len| Ok(len.into()), shared::Loan::stream)?;
        Arc::clone(&connection)
            .coroutine(data.py(), async { Ok(Replies::new(sent.await?, connection, None)) })
    }

    /// Sends a copy of `data` one way, waiting for room if need be.
    #[pyo3(signature = (data, /, *, timeout=None))]
    fn post(&self, data: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<()> {
        self.send_copy(
            &self.connection()?,
            data,
            one_way,
            Deadline::after(timeout)?,
            shared::Loan::post,
        )
    }

    /// Like `post`. If it is cancelled, nothing is sent.
    #[pyo3(signature = (data, /))]
    fn post_async<'py>(&self, data: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let connection = self.connection()?;
        let sent = send_copy_async(&connection, data, one_way, shared::Loan::post)?;
        connection.coroutine(data.py(), async { sent.await.map(|()| NONE) })
    }

    /// Posts copies of all `messages` at once, or none. Together they take one element, and must fit one message.
    #[pyo3(signature = (messages, /, *, timeout=None))]
    fn post_batch(&self, messages: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<()> {
        let (py, deadline, connection) =
            (messages.py(), Deadline::after(timeout)?, self.connection()?);
        let messages = Messages::of(messages, connection.codec)?;
        self.send_with(py, &connection, one_way(messages.len)?, deadline, |loan| {
            Ok(messages.copy_into(loan.into_batch())?.post())
        })
    }

    /// Like `post_batch`. If it is cancelled, nothing is sent.
    #[pyo3(signature = (messages, /))]
    fn post_batch_async<'py>(&self, messages: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let (py, connection) = (messages.py(), self.connection()?);
        let messages = Messages::of(messages, connection.codec)?;
        let sent = send_async(connection.handle.clone(), one_way(messages.len)?, move |loan| {
            Ok(messages.copy_into(loan.into_batch())?.post())
        });
        connection.coroutine(py, async { sent.await.map(|()| NONE) })
    }

    /// Borrows `size` bytes of shared memory in which to build a message.
    ///
    /// With members, `one_way` takes them from the one that gets this client's posts.
    #[pyo3(signature = (size, /, *, reply_size=0, one_way=false, timeout=None))]
    fn loan(
        &self,
        py: Python<'_>,
        size: i64,
        reply_size: i64,
        one_way: bool,
        timeout: Option<f64>,
    ) -> PyResult<Loan> {
        let (connection, size) = (self.connection()?, size_of(integer("size", size)?, reply_size)?);
        let size = if one_way { size.one_way() } else { size };
        Ok(Loan::new(self.borrow(py, &connection, size, Deadline::after(timeout)?)?, connection))
    }

    /// Like `loan`.
    #[pyo3(signature = (size, /, *, reply_size=0, one_way=false))]
    fn loan_async<'py>(
        &self,
        py: Python<'py>,
        size: i64,
        reply_size: i64,
        one_way: bool,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (connection, size) = (self.connection()?, size_of(integer("size", size)?, reply_size)?);
        let size = if one_way { size.one_way() } else { size };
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
        format!("<crossmem.Client of target {}>", options::shown(&self.address))
    }
}

fn size_of(len: usize, reply_size: i64) -> PyResult<Size> {
    Ok(Size::new(len).with_reply(integer("reply_size", reply_size)?))
}

fn one_way(len: usize) -> PyResult<Size> {
    Ok(Size::new(len).one_way())
}

fn send_copy_async<T, F: FnOnce(usize) -> PyResult<Size>>(
    connection: &Connection,
    data: &Bound<'_, PyAny>,
    size: F,
    send: fn(shared::Loan) -> crossmem::Result<T>,
) -> PyResult<impl Future<Output = PyResult<T>> + use<T, F>> {
    let content = connection.codec.encode(data)?;
    Ok(send_async(connection.handle.clone(), size(content.len())?, move |mut loan| {
        content.attach_and_write(&mut loan).map(|()| send(loan))
    }))
}

async fn send_async<T>(
    client: shared::Client,
    size: Size,
    fill_and_send: impl Fn(shared::Loan) -> PyResult<crossmem::Result<T>>,
) -> PyResult<T> {
    loop {
        match fill_and_send(client.loan_async(size).await.or_raise()?)? {
            Err(error) if client.can_send_again(&error) => {}
            sent => return sent.or_raise(),
        }
    }
}
